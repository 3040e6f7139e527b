// One device: its wearer, figures, ECG, trends, timeline and alarms.

import { AlarmHistory } from "./alarm_history.js";
import { apiUrl, call } from "./api.js";
import { confirmed } from "./dialogs.js";
import { el, renderOnChange, setText, toast } from "./dom.js";
import { EcgPanel } from "./ecg_panel.js";
import { ABSENT, capitalised, duration, plural } from "./format.js";
import { icon } from "./icons.js";
import { Timeline } from "./timeline.js";
import { trendCards } from "./trends.js";
import {
  canClose,
  labelOn,
  levelOf,
  linkWords,
  nameOf,
  noiseWords,
  suggestsRelease,
  triage,
} from "./triage.js";
import { askToClose, askToRelease } from "./wearer_changes.js";
import { WearerPanel } from "./wearer_panel.js";

const REFRESH_MS = 10_000;
const LONGEST_REFRESH_MS = 300_000;
const TREND_POINTS = 240;
const RHYTHM_NAMES = {
  sinus: "Sinus",
  atrial_fibrillation: "Atrial fibrillation",
  paced: "Paced",
  ventricular: "Ventricular",
  asystole: "Asystole",
  other: "Other",
};
const WHY_NO_HRV = {
  atrial_fibrillation: "None in atrial fibrillation",
  paced: "None while paced",
  too_few_beats: "Too few normal beats",
};

function vitals(row, status) {
  const withUnit = (value, unit) =>
    value === null || value === undefined ? ABSENT : `${Math.round(value)} ${unit}`;
  const hrv = row.live ? status.hrv : null;
  const verdict =
    row.usable === null ? "" : noiseWords(row) || (row.usable ? "No noise found" : "Unreadable");
  const format = `${Number(status.sample_rate_hz?.toFixed(1))} Hz, ${plural(status.channels, "channel")}`;
  const rhythmNote = row.rhythm ? "As it looks: no diagnosis" : row.live ? "Cannot be told" : "";
  const lost = status.samples_lost_total
    ? `${plural(status.samples_lost_total, "sample")} lost`
    : "No samples lost";
  return [
    [
      "Heart rate",
      withUnit(row.heart_rate_bpm, "bpm"),
      row.live && row.heart_rate_bpm === null ? "None to trust" : "",
    ],
    row.has_waveform && ["Breathing", withUnit(row.breathing_rate_per_min, "/min"), "Estimated from the ECG"],
    row.has_waveform && ["Rhythm", RHYTHM_NAMES[row.rhythm] ?? ABSENT, rhythmNote],
    row.activity && [
      "Movement",
      capitalised(row.activity),
      capitalised(row.posture ?? "posture not known yet"),
    ],
    ["Signal quality", withUnit(row.quality_pct, "%"), row.has_waveform ? verdict : "No ECG to judge"],
    [
      "HRV (RMSSD, 5 min)",
      withUnit(hrv?.rmssd_ms, "ms"),
      hrv ? (WHY_NO_HRV[hrv.reason] ?? `From ${Math.round(100 * hrv.beat_share)} % of beats`) : "",
    ],
    ["Battery", withUnit(row.battery_pct, "%"), row.battery_pct === null ? "Not reported" : ""],
    ["Link", linkWords(row), status.channels ? format : ""],
    ["Session", row.session_id ? duration(status.duration_s) : ABSENT, row.session_id ? lost : ""],
  ].filter(Boolean);
}

/** Each has a level, a name, a detail, and perhaps the words of a button and the alarm that it is for. */
function notices(row) {
  const lines = row.alarms.map((alarm) => {
    const action = canClose(row, alarm) ? "Close" : suggestsRelease(row, alarm) ? "Release" : null;
    return [levelOf(alarm), labelOn(row, alarm), alarm.detail, action, alarm.id];
  });
  if (row.live && row.link_detail) lines.push(["technical", "Link", row.link_detail]);
  return lines;
}

export class DevicePage {
  #ecg = new EcgPanel();
  #history;
  #timeline;
  #wearer;
  #name = el("h1");
  #badge = el("span");
  #actions = el("div.row");
  #notices = el("div.notices");
  #vitals = el("dl.card.vitals");
  #trends = el("div.trends");
  #row;
  #alarmsKey;
  #trendsRead = { sessionId: null, nextAtMs: 0 };

  constructor(device) {
    this.device = device;
    this.#history = new AlarmHistory(device);
    this.#timeline = new Timeline(device);
    this.#wearer = new WearerPanel(device, () => this.#timeline.refresh());
    setText(this.#name, device);
    const back = el("a.button", { href: "#/", "aria-label": "All devices" }, icon("back"));
    const heading = el("div.toolbar", {}, el("div.row", {}, back, this.#name, this.#badge), this.#actions);
    const records = [this.#trends, this.#timeline.node, this.#history.node];
    this.nodes = [heading, this.#notices, this.#wearer.node, this.#vitals, this.#ecg.node, ...records];
  }

  update(rows, frame) {
    const row = (this.#row = rows.get(this.device));
    const status = frame.page?.device === this.device ? frame.page : null;
    const sessionId = row?.session_id ?? null;
    const state = row ? triage(row) : { level: "none", icon: "offline", text: "Not connected" };
    setText(this.#name, row ? nameOf(row) : this.device);
    this.#wearer.update(row);
    this.#timeline.update(row);
    renderOnChange(this.#badge, state.text, () => [
      el("span.badge", { "data-level": state.level }, icon(state.icon), state.text),
    ]);
    renderOnChange(this.#actions, sessionId, () => this.#buttons(sessionId));
    const lines = row ? notices(row) : [];
    this.#notices.hidden = !lines.length;
    renderOnChange(this.#notices, String(lines), () => lines.map((line) => this.#notice(...line)));
    const figures = row && status ? vitals(row, status) : [];
    this.#vitals.hidden = !figures.length;
    renderOnChange(this.#vitals, String(figures), () =>
      figures.map(([name, value, note]) =>
        el(
          "div",
          {},
          el("dt", {}, name),
          el(
            "dd",
            {},
            el(/^(\d+ (bpm|%|ms)|– –)$/.test(value) ? "b" : "b.words", {}, value),
            el("small", {}, note),
          ),
        ),
      ),
    );
    this.#ecg.update(
      row,
      frame.traces.find((piece) => piece.for_page && piece.device === this.device),
    );

    const alarmsKey = JSON.stringify([row?.alarms, row?.unseen_alarms]);
    const isDue = !document.hidden && performance.now() > this.#trendsRead.nextAtMs;
    if (alarmsKey !== this.#alarmsKey || isDue) this.#history.refresh();
    this.#alarmsKey = alarmsKey;
    if (sessionId !== this.#trendsRead.sessionId || isDue) this.#readTrends(sessionId);
  }

  draw(nowMs) {
    this.#ecg.draw(nowMs);
  }

  redraw() {
    this.#history.redraw();
  }

  dispose() {
    this.#ecg.dispose();
    this.#history.dispose();
  }

  async #readTrends(sessionId) {
    const read = (this.#trendsRead = { sessionId, nextAtMs: Infinity });
    const startMs = performance.now();
    let cards = [];
    try {
      if (sessionId)
        cards = trendCards(
          (await call("GET", ["sessions", sessionId, "trend"], { points: TREND_POINTS })).trend,
        );
    } catch (error) {
      cards = [el("p.card.empty", {}, `The trends could not be read: ${error.message}.`)];
    }
    // The trend of a session of days is costly for the monitor and hardly changes, so it is read seldom.
    read.nextAtMs =
      startMs + Math.min(Math.max(REFRESH_MS, 50 * (performance.now() - startMs)), LONGEST_REFRESH_MS);
    if (read !== this.#trendsRead) return;
    this.#trends.replaceChildren(...cards);
    this.#trends.hidden = !cards.length;
  }

  #notice(level, name, detail, action, alarmId) {
    const click = () =>
      action === "Close"
        ? askToClose(this.#row.alarms.find((alarm) => alarm.id === alarmId))
        : askToRelease(this.#row);
    const words = el("span", {}, el("b", {}, `${name}. `), capitalised(detail));
    return el("p.card.notice", { "data-level": level }, words, action && el("button", { click }, action));
  }

  #buttons(sessionId) {
    return [
      el("a.button", { href: `#/sessions/${encodeURIComponent(this.device)}` }, "Past sessions"),
      sessionId &&
        el(
          "a.button",
          { href: apiUrl(["sessions", sessionId, "report"]), target: "_blank" },
          "Report so far",
        ),
      sessionId && el("button", { click: () => this.#end(sessionId) }, "End session"),
    ];
  }

  async #end(sessionId) {
    const consequence = "It is graded and stored. If the device goes on sending, a new session begins.";
    if (!(await confirmed(`End the session of ${this.#name.textContent}?`, consequence, "End session")))
      return;
    try {
      await call("POST", ["sessions", sessionId, "end"]);
      location.hash = `#/sessions/${encodeURIComponent(this.device)}`;
    } catch (error) {
      toast(`The session was not ended: ${error.message}.`);
    }
  }
}
