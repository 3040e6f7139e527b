// A device's alarms, newest first. Each opens to the ECG that caused it.

import { sentTo } from "./alarm_recipients.js";
import { call } from "./api.js";
import { arrange, el, renderOnChange, setText } from "./dom.js";
import { capitalised, dateAndTime, duration, plural } from "./format.js";
import { icon } from "./icons.js";
import { MM_PER_S, drawPaper, fittingGain, laneHeight, scaleWords } from "./paper.js";
import { Signal } from "./signal.js";
import { Surface, colour } from "./surface.js";
import { isUnwatched, labelOf, levelOf } from "./triage.js";

const PAGE = 15;
const MOST = 1000;

const ENDINGS = {
  superseded: "gave way to a worse one",
  removed: "device removed",
  break: "ended by a break",
  closed: "closed by a person",
};

function outcome(alarm) {
  const seconds = alarm.end_s === null ? alarm.cleared_at_s - alarm.raised_at_s : alarm.end_s - alarm.start_s;
  return [
    alarm.state === "cleared" ? duration(seconds) : isUnwatched(alarm) ? "Unwatched" : "Active",
    alarm.late && "found in late data",
    alarm.repeat && `sounded again ${plural(alarm.repeat, "time")}`,
    ENDINGS[alarm.reason],
    alarm.acknowledged_at_s ? "acknowledged" : !alarm.repeat && "not acknowledged",
  ]
    .filter(Boolean)
    .join(", ");
}

function stripSurface(alarm, trace, caption) {
  const { sample_rate_hz: rate_hz, samples } = trace;
  const seconds = samples[0].length / rate_hz;
  const first = Math.round(trace.start_s * rate_hz);
  const signal = new Signal({ ...trace, rate_hz, first, channels: samples.length }, seconds + 1);
  signal.append(first, samples);
  const surface = new Surface("The ECG that caused this alarm", () => {
    const pixelsPerSecond = surface.width / Math.max(seconds, 10);
    const pixelsPerMm = pixelsPerSecond / MM_PER_S;
    const gain = fittingGain(signal, first, signal.end, laneHeight(surface, samples.length) / pixelsPerMm);
    const scale = { pixelsPerSecond, pixelsPerMm, pixelsPerUnit: gain * pixelsPerMm };
    drawPaper(surface, signal, trace, { ...scale, end: signal.end, channels: [...samples.keys()] });
    surface.context.fillStyle = colour("--text");
    const x = surface.width - (signal.end / rate_hz - alarm.start_s) * pixelsPerSecond;
    for (let y = 0; y < surface.height; y += 8)
      surface.context.fillRect(Math.min(x, surface.width - 2), y, 1.5, 4);
    setText(caption, `${scaleWords(signal, gain)} · the dashed line is the moment of the alarm`);
  });
  return surface;
}

class Entry {
  #summary = el("summary");
  #strip = el("div.strip");
  #surface = null;
  node = el("details", { toggle: () => this.#toggle() }, this.#summary, this.#strip);

  update(alarm) {
    this.alarm = alarm;
    renderOnChange(this.#summary, JSON.stringify(alarm), () => [
      el("span.badge", { "data-level": levelOf(alarm) }, icon(levelOf(alarm)), labelOf(alarm)),
      el("time", {}, dateAndTime(alarm.raised_at_s)),
      el("span", {}, outcome(alarm)),
      el(
        "span.muted",
        {},
        alarm.wearer && el("b", {}, `${alarm.wearer}: `),
        capitalised(alarm.detail),
        sentTo(alarm) && el("div", {}, sentTo(alarm)),
      ),
      icon("back"),
    ]);
    return this;
  }

  redraw() {
    this.#surface?.resize(this.#surface);
  }

  dispose() {
    this.#surface?.dispose();
    this.#surface = null;
  }

  async #toggle() {
    this.dispose();
    this.#strip.replaceChildren();
    if (!this.node.open) return;
    const caption = el("p");
    try {
      const trace = await call("GET", ["alarms", this.alarm.id, "strip"]);
      if (!trace.samples[0]?.length) throw new Error("no ECG was stored with this alarm");
      this.dispose();
      this.#surface = stripSurface(this.alarm, trace, caption);
      this.#strip.style.setProperty("--channels", trace.samples.length);
      this.#strip.replaceChildren(el("div.screen.paper", {}, this.#surface.canvas), caption);
      this.#strip.scrollLeft = 0.8 * this.#strip.scrollWidth - this.#strip.clientWidth; // where the alarm is
    } catch (error) {
      this.#strip.replaceChildren(el("p", {}, `${capitalised(error.message)}.`));
    }
  }
}

export class AlarmHistory {
  #device;
  #limit = PAGE;
  #entries = new Map();
  #list = el("div");
  #note = el("p.empty");
  #more = el("button", { hidden: "", click: () => this.refresh(PAGE) }, "Show older");
  node = el(
    "section.card.history",
    {},
    el("header", {}, el("h2", {}, "Alarm history")),
    this.#list,
    this.#note,
    this.#more,
  );

  constructor(device) {
    this.#device = device;
  }

  async refresh(extra = 0) {
    this.#limit = Math.min(MOST, this.#limit + extra);
    try {
      const { alarms, next } = await call("GET", ["alarms"], { device: this.#device, limit: this.#limit });
      const before = this.#entries;
      this.#entries = new Map(
        alarms.map((alarm) => [alarm.id, (before.get(alarm.id) ?? new Entry()).update(alarm)]),
      );
      for (const [id, entry] of before) if (!this.#entries.has(id)) entry.dispose();
      arrange(
        this.#list,
        [...this.#entries.values()].map((entry) => entry.node),
      );
      this.#more.hidden = !next || this.#limit === MOST;
      setText(this.#note, alarms.length ? "" : "No alarms");
    } catch (error) {
      setText(this.#note, `The history could not be read: ${error.message}.`);
    }
    this.#note.hidden = !this.#note.textContent;
  }

  redraw() {
    for (const entry of this.#entries.values()) entry.redraw();
  }

  dispose() {
    for (const entry of this.#entries.values()) entry.dispose();
  }
}
