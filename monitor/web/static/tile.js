// One device on the overview.

import { deviceLink } from "./api.js";
import { el, renderOnChange, setText } from "./dom.js";
import { ABSENT, capitalised } from "./format.js";
import { batteryIcon, icon } from "./icons.js";
import { Sweep } from "./sweep.js";
import { levelOf, linkWords, noiseWords, triage, urgency, whyNoTrace } from "./triage.js";

/** Shows why there is no ECG, or hides itself. */
export function showMessage(node, lines) {
  node.hidden = !lines;
  renderOnChange(node, String(lines), () => (lines ? [el("b", {}, lines[0]), el("span", {}, lines[1])] : []));
}

function facts(row) {
  const meter = el("i.meter");
  meter.style.setProperty("--share", `${row.quality_pct}%`);
  const battery = row.alarms.some((alarm) => alarm.kind === "low_battery") ? "span.fact.bad" : "span.fact";
  return [
    row.quality_pct !== null &&
      el("span.fact.quality", { title: "Signal quality" }, meter, `${row.quality_pct} %`),
    el("span.noise.clip", { title: noiseWords(row) }, noiseWords(row)),
    row.battery_pct !== null &&
      el(battery, { title: "Battery" }, batteryIcon(row.battery_pct), `${row.battery_pct} %`),
    row.live && !row.link_detail
      ? el("span.fact", { title: "Link: live", role: "img", "aria-label": "Link: live" }, icon("link"))
      : el(
          "span.fact.bad",
          { title: row.link_detail },
          icon(row.live ? "link" : "offline"),
          row.live ? "Check" : linkWords(row),
        ),
  ];
}

export class Tile {
  #sweep = null;
  #status = el("span.status");
  #message = el("p.message");
  #advice = el("p.advice", {}, el("span"));
  #screen = el("div.screen", {}, this.#message);
  #rate = el("p.rate", {}, el("b"), el("small", {}, "bpm"));
  #footer = el("footer");

  constructor(name) {
    const header = el("header", {}, el("h2.clip", { title: name }, name), this.#status);
    const attributes = { href: deviceLink(name), "data-device": name };
    this.node = el("a.tile", attributes, header, this.#screen, this.#rate, this.#advice, this.#footer);
  }

  update(row) {
    if (row === this.row) return;
    if (row.session_id !== this.row?.session_id) this.dropTrace();
    this.row = row;
    const state = (this.state = triage(row));
    this.node.dataset.level = state.level;
    this.node.classList.toggle("stale", !row.live);
    this.node.classList.toggle(
      "unacknowledged",
      row.alarms.some((alarm) => alarm.state === "raised"),
    );
    renderOnChange(this.#status, state.text, () => [icon(state.icon), state.text]);
    setText(this.#rate.firstChild, String(row.heart_rate_bpm ?? ABSENT));
    this.#rate.classList.toggle("absent", row.heart_rate_bpm === null);

    const [worst] = row.alarms.toSorted((a, b) => urgency(a) - urgency(b));
    // At a glance, the flat line of a loose patch looks like a stopped heart.
    const loose = worst?.kind === "lead_off" ? ["No ECG", capitalised(worst.detail)] : null;
    showMessage(this.#message, whyNoTrace(row) ?? loose);
    if (!this.#message.hidden) this.dropTrace();
    const hasAdvice = this.#message.hidden && worst && levelOf(worst) === "technical";
    this.#advice.title = hasAdvice ? capitalised(worst.detail) : "";
    setText(this.#advice.firstChild, this.#advice.title);
    this.#advice.hidden = !this.#advice.textContent;
    const { quality_pct, noise, battery_pct, live, link, link_detail, alarms } = row;
    const key = String([
      quality_pct,
      noise,
      battery_pct,
      live,
      link,
      link_detail,
      alarms.map((alarm) => alarm.kind),
    ]);
    renderOnChange(this.#footer, key, () => facts(row));
  }

  addTrace(piece) {
    if (!this.#message.hidden) return;
    if (!this.#sweep) {
      this.#sweep = new Sweep();
      this.#screen.prepend(this.#sweep.canvas);
    }
    this.#sweep.add(piece, this.row);
  }

  /** A tile out of view holds no canvas, and comes back with no old ECG on it. */
  dropTrace() {
    this.#sweep?.dispose();
    this.#sweep = null;
  }

  draw(nowMs) {
    if (this.#sweep?.isStalled) this.dropTrace();
    const inTrouble = this.state.level === "critical" || this.state.level === "warning";
    this.#sweep?.draw(nowMs, inTrouble ? "--text" : this.row.usable === false ? "--muted" : "--trace");
  }
}
