// How urgent a device is, and what to call its state.

import { capitalised, duration } from "./format.js";
import { ALARM_NAMES, NOISE_NAMES } from "./names.js";

const KINDS = Object.keys(ALARM_NAMES); // most urgent first
const LEVELS = {
  asystole: "critical",
  ventricular_rhythm: "critical",
  bradycardia: "warning",
  tachycardia: "warning",
};
const LINK_NAMES = {
  searching: "Searching",
  connecting: "Connecting",
  starting: "Starting",
  down: "Link down",
};

export const levelOf = (alarm) => LEVELS[alarm.kind] ?? "technical";
export const urgency = (alarm) => KINDS.indexOf(alarm.kind);
export const byName = new Intl.Collator(undefined, { numeric: true }).compare;

/** One unreadable window does not move a tile, or the tiles would never keep still. */
export function triage(row) {
  const [alarm, ...others] = row.alarms.toSorted((a, b) => urgency(a) - urgency(b));
  if (!row.live && (!alarm || urgency(alarm) > KINDS.indexOf("no_data"))) {
    return { rank: KINDS.indexOf("no_data"), level: "technical", icon: "technical", text: "Not live" };
  }
  if (alarm) {
    const text = ALARM_NAMES[alarm.kind] + (others.length ? ` +${others.length}` : "");
    return { rank: urgency(alarm), level: levelOf(alarm), icon: levelOf(alarm), text };
  }
  const calm = { rank: KINDS.length, level: "none" };
  if (row.usable === false) return { ...calm, icon: "noisy", text: "Unreadable" };
  if (row.heart_rate_bpm === null) return { ...calm, icon: "waiting", text: "No rate" };
  return { ...calm, icon: "none", text: "No alarm" };
}

export const noiseWords = (row) =>
  capitalised(
    row.noise
      .map((kind) => NOISE_NAMES[kind])
      .join(", ")
      .toLowerCase(),
  );

export const linkWords = (row) => (row.live ? "Live" : (LINK_NAMES[row.link] ?? "Not live"));

/** A headline and a line of detail to show in place of the ECG; null when there is an ECG to show. */
export function whyNoTrace(row) {
  if (row.live) return row.has_waveform ? null : ["Heart rate only", "This device sends no ECG to judge."];
  const headline = row.age_s === null ? "No data yet" : `No live data for ${duration(row.age_s)}`;
  return [headline, capitalised(row.link_detail)];
}
