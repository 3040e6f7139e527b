// Which alarms share a line of the alarm bar, which of them leads it, and in what order the lines come.

import { byName, byUrgency, isOpenEmergency, isSounding, isTrouble, levelOf, whoHad } from "./triage.js";

const isEnded = (alarm) => alarm.state === "cleared";

/** The first test that an alarm passes gives its place. Advice passes none, and comes last. */
const placeBy = (tests) => (alarm) => [...tests, () => true].findIndex((test) => test(alarm));

const WITHIN_A_LINE = [
  isSounding,
  (alarm) => isTrouble(levelOf(alarm)) && !isEnded(alarm),
  isEnded,
  (alarm) => levelOf(alarm) === "technical",
];
const AMONG_LINES = [
  (alarm) => isOpenEmergency(alarm) && isSounding(alarm),
  isOpenEmergency,
  ...WITHIN_A_LINE,
];

function orderBy(tests) {
  const place = placeBy(tests);
  return (a, b) =>
    place(a) - place(b) || byUrgency(a, b) || a.raised_at_s - b.raised_at_s || byName(whoHad(a), whoHad(b));
}

const withinALine = orderBy(WITHIN_A_LINE);
const amongLines = orderBy(AMONG_LINES);

/**
 * One group for each person with an alarm, those with an emergency first. Its `alarms` begin with what sounds.
 * After a hand-over a device has two, since an alarm stays with the person who had it.
 */
export function groupAlarms(rows) {
  const alarms = [...rows.values()].flatMap((row) => [...row.alarms, ...row.unseen_alarms]).sort(amongLines);
  const byPerson = Map.groupBy(alarms, (alarm) => JSON.stringify([alarm.device, alarm.wearer]));
  return [...byPerson].map(([key, own]) => ({
    key,
    row: rows.get(own[0].device),
    alarms: own.sort(withinALine),
    emergencies: own.filter(isOpenEmergency),
    sounds: own.some(isSounding),
  }));
}

/** The alarms of `groups` that sound, the most urgent first. */
export const soundingIn = (groups) =>
  groups.flatMap((group) => group.alarms.filter(isSounding)).sort(withinALine);
