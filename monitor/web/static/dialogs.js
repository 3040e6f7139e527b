// Questions and small forms. Unlike window.confirm, they leave alarms and traces running while they wait.

import { el, setText, toast } from "./dom.js";
import { capitalised } from "./format.js";
import { PressGuard } from "./press_guard.js";

export const field = (label, attributes, value = "") =>
  el("label", {}, label, el("input", { ...attributes, value: value ?? "", autocomplete: "off" }));

/** `options` are pairs of a value and its words. */
export function choice(label, name, options, value) {
  const select = el("select", { name }, ...options.map(([value, words]) => el("option", { value }, words)));
  select.value = value;
  return el("label", {}, label, select);
}

/** `submit` gets the fields by name. If it throws, the form stays open and says why. True once it is done. */
export function ask({ title, text, warning, fields = [], action, submit }) {
  const fault = el("p.error", { role: "alert", hidden: "" });
  const button = el("button.primary", {}, action);
  // A bare question could be answered by the second half of the double tap that opened it.
  if (!fields.length) new PressGuard(button).restart();
  async function send(event) {
    event.preventDefault();
    button.disabled = true;
    try {
      await submit?.(Object.fromEntries(new FormData(event.target)));
      dialog.close("done");
    } catch (error) {
      setText(fault, `${capitalised(error.message)}.`);
      fault.hidden = button.disabled = false;
      if (!dialog.open) toast(fault.textContent);
    }
  }
  const cancel = el("button", { type: "button", click: () => dialog.close() }, "Cancel");
  const heading = el("h2", {}, title);
  const caution = warning && el("p.caution", { "data-level": "emergency" }, warning);
  const parts = [heading, caution, el("p", {}, text), el("div.fields", {}, ...fields), fault];
  const form = el("form", { submit: send }, ...parts, el("div.row", {}, cancel, button));
  const dialog = document.body.appendChild(el("dialog.card", { "aria-label": title }, form));
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "done");
    });
  });
}

export function closeDialogs() {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
}

export const confirmed = (title, text, action) => ask({ title, text, action });
