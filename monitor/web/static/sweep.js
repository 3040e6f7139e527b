// A tile's ECG. It sweeps like a bedside monitor, so a frame draws only the few new pixels.

import { Signal, strokeSamples } from "./signal.js";
import { Surface, colour } from "./surface.js";

const KEPT_S = 12;
const PIXELS_PER_S = 56;
const ERASER_PX = 12;

export class Sweep {
  #signal = null;
  #drawnTo = null;
  #colour = "";
  #range = null;
  #surface = new Surface("Live ECG", () => (this.#drawnTo = null));

  get canvas() {
    return this.#surface.canvas;
  }

  get isStalled() {
    return this.#signal.isStalled;
  }

  add(piece, row) {
    const signal = Signal.extend(this.#signal, piece, KEPT_S);
    if (signal !== this.#signal) this.#range = null;
    this.#signal = signal;
    const shown = (Math.max(this.#surface.width / PIXELS_PER_S, 4) + 1) * signal.rateHz;
    const [low, high] = signal.range(0, signal.end - shown, signal.end);
    const span = 1.2 * Math.max(high - low, signal.smallestRange(row, high - low), 1e-9);
    const middle = (low + high) / 2;
    const now = this.#range;
    if (
      !now ||
      Math.abs(Math.log(span / now.span)) > 0.3 ||
      Math.abs(middle - now.middle) > 0.15 * now.span
    ) {
      this.#range = { span, middle };
      this.#drawnTo = null;
    }
  }

  draw(nowMs, colourName) {
    const { context, width, height } = this.#surface;
    const signal = this.#signal;
    if (!signal || !width) return;
    const head = signal.advance(nowMs);
    const perSweep = Math.round(Math.min(width / PIXELS_PER_S, KEPT_S - 3) * signal.rateHz);
    const step = width / perSweep;
    const eraser = Math.ceil(ERASER_PX / step);
    let from = this.#drawnTo;
    if (
      from === null ||
      head - from > perSweep - eraser ||
      head < from ||
      this.#colour !== colour(colourName)
    ) {
      this.#colour = colour(colourName);
      from = head - perSweep + eraser;
    } else if (from === head) return;
    this.#drawnTo = head;

    const { span, middle } = this.#range;
    const yOf = (value) => Math.max(1, Math.min(height - 1, height * (0.5 - (value - middle) / span)));
    const overlap = Math.ceil(2 / step);
    context.strokeStyle = this.#colour;
    context.lineWidth = 1.5;
    for (let origin = Math.floor(from / perSweep) * perSweep; origin <= head + eraser; origin += perSweep) {
      const xOf = (index) => (index - origin) * step;
      const left = this.#surface.snap(xOf(from) - 1);
      const size = this.#surface.snap(xOf(head + eraser)) - left;
      context.save();
      context.beginPath();
      context.rect(left, 0, size, height);
      context.clip();
      context.clearRect(left, 0, size, height);
      const last = Math.min(head, origin + perSweep);
      strokeSamples(context, signal, 0, Math.max(from, origin) - overlap, last, xOf, yOf);
      context.restore();
    }
  }

  dispose() {
    this.#surface.dispose();
  }
}
