// The open session's notes and changes, newest first, and the place to add a note.

import { call } from "./api.js";
import { el, renderOnChange, setText } from "./dom.js";
import { capitalised, dateAndTime, timeOfDay, withLimitNames } from "./format.js";
import { changeWearer } from "./wearer_changes.js";

const REFRESH_MS = 5000;

const isToday = (unixSeconds) => new Date(unixSeconds * 1000).toDateString() === new Date().toDateString();

function line({ kind, made_at_s, text }) {
  const when = (isToday(made_at_s) ? timeOfDay : dateAndTime)(made_at_s);
  const words = kind === "limits" ? withLimitNames(text) : text;
  return el("li", { "data-kind": kind }, el("time", {}, when), el("span", {}, words));
}

export class Timeline {
  #device;
  #sessionId = null;
  #wearer = null;
  #noteAbout = null; // the wearer when the note's first letter was typed
  #nextAtMs = 0;
  #reads = 0;
  #list = el("ul");
  #remark = el("p.empty");
  #input = el("input", { required: "", maxlength: 300, placeholder: "What happened", "aria-label": "Note" });
  #add = el("button", {}, "Add note");
  #form = el("form", { submit: (event) => this.#submit(event) }, this.#input, this.#add);
  #refusal = el("p.row.error", { role: "alert", hidden: "" });
  node = el(
    "section.card.timeline",
    { hidden: "" },
    el("header", {}, el("h2", {}, "Timeline"), this.#form),
    this.#refusal,
    this.#list,
    this.#remark,
  );

  constructor(device) {
    this.#device = device;
    this.#input.addEventListener("input", () => {
      if (this.#input.value) this.#noteAbout ??= this.#wearer;
      else this.#clearNote();
    });
  }

  update(row) {
    const sessionId = row?.session_id ?? null;
    const isDue = sessionId !== this.#sessionId || (!document.hidden && performance.now() > this.#nextAtMs);
    this.#sessionId = sessionId;
    this.#wearer = row?.wearer ?? this.#wearer;
    // A hand-over ends the session, and must not take a half-written note out of sight.
    this.node.hidden = !sessionId && !this.#input.value;
    this.#list.hidden = !sessionId;
    if (isDue) this.refresh();
  }

  async refresh() {
    if (!this.#sessionId) return;
    const read = ++this.#reads;
    this.#nextAtMs = Infinity;
    let entries = [];
    let remark = "No notes or changes in this session";
    try {
      entries = (await call("GET", ["sessions", this.#sessionId, "timeline"])).timeline;
    } catch (error) {
      remark = `The timeline could not be read: ${error.message}.`;
    }
    if (read !== this.#reads) return;
    this.#nextAtMs = performance.now() + REFRESH_MS;
    renderOnChange(this.#list, JSON.stringify(entries), () => entries.toReversed().map(line));
    setText(this.#remark, remark);
    this.#remark.hidden = entries.length > 0;
  }

  #submit(event) {
    event.preventDefault();
    this.#addNote(this.#noteAbout ?? this.#wearer);
  }

  async #addNote(wearer) {
    if (this.#add.disabled) return;
    this.#add.disabled = true;
    try {
      await changeWearer(this.#device, wearer, "POST", "notes", { text: this.#input.value });
      this.#clearNote();
      this.refresh();
    } catch ({ message, wearerNow }) {
      const words = wearerNow ? `${capitalised(message)}.` : `The note was not added: ${message}.`;
      this.#refusal.replaceChildren(words);
      if (wearerNow) {
        const click = () => this.#addNote(wearerNow);
        this.#refusal.append(el("button", { click }, `Add it for ${wearerNow.name ?? "the new wearer"}`));
      }
      this.#refusal.hidden = false;
    }
    this.#add.disabled = false;
  }

  #clearNote() {
    this.#form.reset();
    this.#noteAbout = null;
    this.#refusal.hidden = true;
  }
}
