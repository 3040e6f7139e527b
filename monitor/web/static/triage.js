// How urgent a device is, and what to call its state.

import { capitalised, duration, hourAndMinute } from "./format.js";
import { ALARM_KINDS, NOISE_NAMES } from "./names.js";

const CALM_RANK = Object.keys(ALARM_KINDS).length;
const HIDING_THE_WEARER = new Set(["lead_off", "poor_signal", "no_data", "device_fault"]);
const LINK_NAMES = {
  searching: "Searching",
  connecting: "Connecting",
  starting: "Starting",
  down: "Link down",
};

export const labelOf = (alarm) => ALARM_KINDS[alarm.kind].label;
export const levelOf = (alarm) => ALARM_KINDS[alarm.kind].level;
export const categoryOf = (alarm) => ALARM_KINDS[alarm.kind].category;
export const byUrgency = (a, b) => ALARM_KINDS[a.kind].rank - ALARM_KINDS[b.kind].rank;
export const isTrouble = (level) => level === "emergency" || level === "warning";
export const byName = new Intl.Collator(undefined, { numeric: true }).compare;
export const nameOf = (row) => row.wearer.name ?? row.device;
export const isOnBreak = (row) => row.wearer.break_ends_at_s !== null;
/** Whether data should be coming from the device. */
export const isExpected = (row) => row.on_duty && !isOnBreak(row);
export const breakWords = (row) => `On break until ${hourAndMinute(row.wearer.break_ends_at_s)}`;

/** Whose alarm it is, which after a hand-over is not the device's wearer. */
export const whoHad = (alarm) => alarm.wearer ?? alarm.device;
export const isOpenEmergency = (alarm) => levelOf(alarm) === "emergency" && alarm.state !== "cleared";
export const isUnwatched = (alarm) => alarm.latched && alarm.end_s === null && alarm.state !== "cleared";
export const isSounding = (alarm) => alarm.state === "raised" && levelOf(alarm) !== "advice";

/** Whether the monitor would let a person close it, and someone has acknowledged it first. */
export function canClose(row, alarm) {
  const isOutOfSight = isUnwatched(alarm) || row.alarms.some(({ kind }) => HIDING_THE_WEARER.has(kind));
  return isOpenEmergency(alarm) && alarm.state === "acknowledged" && isOutOfSight;
}

/** Whether an earlier wearer had it. What is still being watched is the present one's, under whatever name. */
function isAnothers(row, alarm) {
  const isWatched = alarm.state !== "cleared" && !alarm.latched;
  if (isWatched || alarm.wearer === row.wearer.name) return false;
  const wasNamedSince = alarm.wearer === null && alarm.session_id === row.session_id && !isUnwatched(alarm);
  return !wasNamedSince;
}

/** Whether this alarm is the usual sign that a device was put away without being released. */
export const suggestsRelease = (row, alarm) =>
  alarm.kind === "no_data" && alarm.state === "acknowledged" && row.on_duty;

/** An alarm's name beside the device's wearer, for whose it must not pass if it is another's. */
export function labelOn(row, alarm) {
  const label = labelOf(alarm) + (isUnwatched(alarm) ? ", unwatched" : "");
  if (alarm.wearer !== null && alarm.wearer !== row.wearer.name) return `${alarm.wearer}: ${label}`;
  return isAnothers(row, alarm) ? `Earlier wearer: ${label}` : label;
}

/** The present wearer's alarms, the most urgent first. */
export const ownAlarms = (row) => row.alarms.filter((alarm) => !isAnothers(row, alarm)).sort(byUrgency);

/** A state, as from `triage`, for each earlier wearer of the device whose alarm is still open. */
export function earlierWearers(row) {
  const left = row.alarms.filter((alarm) => isAnothers(row, alarm)).sort(byUrgency);
  return [...Map.groupBy(left, whoHad).values()].map((alarms) => alarmedState(row, alarms));
}

function alarmedState(row, [alarm, ...others]) {
  const { rank, level } = ALARM_KINDS[alarm.kind];
  return {
    rank,
    level,
    icon: level,
    text: labelOn(row, alarm) + (others.length ? ` +${others.length}` : ""),
  };
}

/** The present wearer's state. One unreadable window does not move a tile, or tiles would never keep still. */
export function triage(row) {
  const alarms = ownAlarms(row);
  const rank = ALARM_KINDS[alarms[0]?.kind]?.rank ?? CALM_RANK;
  if (!row.live && isExpected(row) && rank > ALARM_KINDS.no_data.rank) {
    return { rank: ALARM_KINDS.no_data.rank, level: "technical", icon: "technical", text: "Not live" };
  }
  if (alarms.length) return alarmedState(row, alarms);
  if (!row.on_duty) return { rank: CALM_RANK + 2, level: "off_duty", icon: "off_duty", text: "Off duty" };
  if (isOnBreak(row)) return { rank: CALM_RANK + 1, level: "break", icon: "break", text: "On break" };
  const calm = { rank, level: "none" };
  const [unseen] = row.unseen_alarms.filter((alarm) => !isAnothers(row, alarm)).sort(byUrgency);
  if (unseen) return { ...calm, icon: levelOf(unseen), text: `${labelOn(row, unseen)}, ended` };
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

/** An icon's name and a few words; null without an accelerometer. */
export function movement({ activity, posture }) {
  if (!activity) return null;
  if (activity === "walking" || activity === "running") return [activity, capitalised(activity)];
  if (posture === "lying") return [posture, activity === "still" ? "Lying still" : "Lying"];
  return [posture, capitalised(activity)];
}

export const linkWords = (row) => (row.live ? "Live" : (LINK_NAMES[row.link] ?? "Not live"));

/** A headline and a line of detail to show in place of the ECG; null when there is an ECG to show. */
export function whyNoTrace(row) {
  if (row.live) return row.has_waveform ? null : ["Heart rate only", "This device sends no ECG to judge."];
  if (!row.on_duty) return ["Off duty", "Not watched. Hand it over to put it on duty again."];
  if (isOnBreak(row)) return [breakWords(row), "Not watched: there is no live data."];
  const fault = ownAlarms(row).find((alarm) => alarm.kind === "device_fault");
  if (fault?.detail === row.link_detail) return ["Its data cannot be believed", ""];
  const headline = row.age_s === null ? "No data yet" : `No live data for ${duration(row.age_s)}`;
  return [headline, capitalised(row.link_detail)];
}
