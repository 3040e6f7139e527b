// A canvas that is sharp at any size, and the theme's colours for drawing on it.

import { el } from "./dom.js";

const surfaces = new WeakMap();
const sizes = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) surfaces.get(target).resize(contentRect);
});
let colours = new Map();

export function forgetColours() {
  colours = new Map();
}

/** A custom property such as `--trace`, resolved for the present theme. */
export function colour(name) {
  if (!colours.has(name)) {
    const probe = document.body.appendChild(el("i"));
    probe.style.color = `var(${name})`;
    colours.set(name, getComputedStyle(probe).color);
    probe.remove();
  }
  return colours.get(name);
}

export class Surface {
  width = 0;
  height = 0;
  #onResize;

  /** A resize wipes the canvas, so `onResize` should draw it again. */
  constructor(label, onResize) {
    this.canvas = el("canvas", { role: "img", "aria-label": label });
    this.context = this.canvas.getContext("2d");
    this.#onResize = onResize;
    surfaces.set(this.canvas, this);
    sizes.observe(this.canvas);
  }

  resize({ width, height }) {
    Object.assign(this, { width, height, density: Math.min(devicePixelRatio, 2) });
    this.canvas.width = Math.round(width * this.density);
    this.canvas.height = Math.round(height * this.density);
    this.context.scale(this.density, this.density);
    this.context.lineJoin = "round";
    if (width && height) this.#onResize();
  }

  /** The nearest edge between the screen's pixels. */
  snap(position) {
    return Math.round(position * this.density) / this.density;
  }

  dispose() {
    sizes.unobserve(this.canvas);
    this.canvas.remove();
  }
}
