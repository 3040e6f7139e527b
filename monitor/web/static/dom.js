// Builds the page. Text only ever becomes a text node, so no name or message can turn into markup.

const SVG = "http://www.w3.org/2000/svg";

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.filter((child) => child || child === 0));
  return node;
}

/** `el("a.button", { href, click: handler }, "Text")`. Absent children are left out. */
export function el(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  if (classes.length) node.className = classes.join(" ");
  return fill(node, attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS(SVG, tag), attributes, children);
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export const hasFocus = (node) => node.contains(document.activeElement);

/** Makes `nodes` the children of `parent`. Few are moved, and never the focused one, which would lose it. */
export function arrange(parent, nodes) {
  const wanted = new Set(nodes);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  let next = parent.firstElementChild;
  for (const node of nodes) {
    if (node === next || hasFocus(node)) next = node.nextElementSibling;
    else parent.insertBefore(node, next);
  }
}

const shownKeys = new WeakMap();
const controlsIn = (node) => [...node.querySelectorAll("a, button")];

/** Replaces the children only when `key` has changed. The focus goes to the control in the same place. */
export function renderOnChange(node, key, build) {
  if (shownKeys.get(node) === key) return;
  shownKeys.set(node, key);
  const focused = hasFocus(node) ? controlsIn(node).indexOf(document.activeElement) : -1;
  node.replaceChildren(...build().filter(Boolean));
  if (focused >= 0) controlsIn(node)[focused]?.focus({ preventScroll: true });
}

/** A browser that blocks storage throws at its very mention. */
export function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

let toastTimer;

export function toast(text) {
  const node = byId("toast");
  node.textContent = text;
  node.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (node.hidden = true), 8000);
}
