// One device on the overview.

import { deviceLink } from "./api.js";
import { el, renderOnChange, setText } from "./dom.js";
import { ABSENT, capitalised } from "./format.js";
import { batteryIcon, icon } from "./icons.js";
import { Sweep } from "./sweep.js";
import {
  breakWords,
  categoryOf,
  earlierWearers,
  isExpected,
  isOnBreak,
  isTrouble,
  linkWords,
  movement,
  nameOf,
  noiseWords,
  ownAlarms,
  triage,
  whyNoTrace,
} from "./triage.js";

/** Shows why there is no ECG, or hides itself. */
export function showMessage(node, lines) {
  node.hidden = !lines;
  renderOnChange(node, String(lines), () => (lines ? [el("b", {}, lines[0]), el("span", {}, lines[1])] : []));
}

/** At a glance, the flat line of a patch that is off looks like a stopped heart. */
function whyPatchIsOff(row) {
  if (row.alarms.some((alarm) => categoryOf(alarm) === "rhythm" && !alarm.latched)) return null;
  const loose = row.alarms.find((alarm) => alarm.kind === "lead_off");
  if (loose) return ["No ECG", capitalised(loose.detail)];
  const isOff = isOnBreak(row) && row.heart_rate_bpm === null;
  return isOff ? [breakWords(row), "Not watched: no heartbeat can be read."] : null;
}

/** What to do for the present wearer. A device's fault is always told, since it is why the numbers are gone. */
function advice(row, showsMessage) {
  const own = ownAlarms(row);
  const [worst] = own;
  const told = (alarm) =>
    alarm.kind === "device_fault" || (alarm === worst && !showsMessage && categoryOf(alarm) !== "rhythm");
  return own
    .filter(told)
    .map((alarm) => capitalised(alarm.detail))
    .join(" · ");
}

function facts(row) {
  const meter = el("i.meter");
  meter.style.setProperty("--share", `${row.quality_pct}%`);
  const battery = row.alarms.some((alarm) => alarm.kind === "low_battery") ? "span.fact.bad" : "span.fact";
  return [
    row.quality_pct !== null &&
      el("span.fact.quality", { title: "Signal quality" }, meter, `${row.quality_pct} %`),
    isOnBreak(row)
      ? el("span.pause.clip", {}, breakWords(row))
      : el("span.noise.clip", { title: noiseWords(row) }, noiseWords(row)),
    row.breathing_rate_per_min !== null &&
      el("span.fact.breathing", { title: "Breaths a minute, from the ECG" }, `${row.breathing_rate_per_min} br/min`),
    row.battery_pct !== null &&
      el(battery, { title: "Battery" }, batteryIcon(row.battery_pct), `${row.battery_pct} %`),
    row.live && !row.link_detail
      ? el("span.fact", { title: "Link: live", role: "img", "aria-label": "Link: live" }, icon("link"))
      : el(
          isExpected(row) ? "span.fact.bad" : "span.fact",
          { title: row.link_detail },
          icon(row.live ? "link" : "offline"),
          row.live ? "Check" : linkWords(row),
        ),
  ];
}

export class Tile {
  #sweep = null;
  #earlier = el("div.earlier");
  #name = el("h2");
  #aside = el("span.aside.clip");
  #status = el("span.status");
  #message = el("p.message");
  #advice = el("p.advice");
  #screen = el("div.screen", {}, this.#message);
  #movement = el("span.movement");
  #rate = el("p.rate", {}, el("b"), el("small", {}, "bpm"), this.#movement);
  #footer = el("footer");

  constructor(name) {
    const header = el("header", {}, this.#name, this.#aside, this.#status);
    const attributes = { href: deviceLink(name), "data-device": name };
    const parts = [this.#earlier, header, this.#screen, this.#rate, this.#advice, this.#footer];
    this.node = el("a.tile", attributes, ...parts);
  }

  update(row) {
    if (row === this.row) return;
    if (row.session_id !== this.row?.session_id) this.dropTrace();
    this.row = row;
    const state = (this.state = triage(row));
    const earlier = earlierWearers(row);
    // Of everyone whom the tile stands for, the most urgent first.
    this.states = [state, ...earlier].sort((a, b) => a.rank - b.rank);
    renderOnChange(this.#earlier, JSON.stringify(earlier), () =>
      earlier.map(({ level, text }) => el("p", { "data-level": level }, icon(level), text)),
    );
    this.node.dataset.level = state.level;
    this.node.classList.toggle("stale", !row.live);
    this.node.classList.toggle(
      "unacknowledged",
      ownAlarms(row).some((alarm) => alarm.state === "raised"),
    );
    setText(this.#name, nameOf(row));
    setText(this.#aside, row.wearer.team ?? "");
    this.#name.title = [row.wearer.name, row.wearer.team, row.device].filter(Boolean).join(" · ");
    renderOnChange(this.#status, state.text, () => [icon(state.icon), el("span", {}, state.text)]);
    setText(this.#rate.firstChild, String(row.heart_rate_bpm ?? ABSENT));
    this.#rate.classList.toggle("absent", row.heart_rate_bpm === null);
    const [figure, words] = movement(row) ?? [];
    this.#movement.dataset.posture = row.posture;
    renderOnChange(this.#movement, `${figure} ${words}`, () => [
      figure && icon(figure),
      words && el("span.clip", {}, words),
    ]);

    showMessage(this.#message, whyNoTrace(row) ?? whyPatchIsOff(row));
    if (!this.#message.hidden) this.dropTrace();
    setText(this.#advice, advice(row, !this.#message.hidden));
    this.#advice.hidden = !this.#advice.textContent;
    const { quality_pct, noise, battery_pct, live, link, link_detail, alarms } = row;
    const key = String([
      quality_pct,
      noise,
      battery_pct,
      live,
      link,
      link_detail,
      row.on_duty,
      row.breathing_rate_per_min,
      row.wearer.break_ends_at_s,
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
    const calm = this.row.usable === false ? "--muted" : "--trace";
    this.#sweep?.draw(nowMs, isTrouble(this.state.level) ? "--text" : calm);
  }
}
