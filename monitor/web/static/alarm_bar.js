// The alarms of all wearers, one line each, on every page. Search and navigation never hide them.
// The monitor keeps them all, so that every screen shows the same, also after a reload.
//
// 1. Every open emergency has a line, ahead of all others. One that is scrolled out of sight is named below.
// 2. While anything sounds, a line that sounds is shown, so that the button which stops it is in reach.
// 3. While someone points at the bar or touches it, its lines keep their places, and new ones come last.
// 4. A line that is new, has moved, or whose button would do something else, cannot be pressed for a moment.

import { AlarmLine, acknowledge } from "./alarm_line.js";
import { groupAlarms, soundingIn } from "./alarm_order.js";
import { arrange, byId, el, hasFocus, renderOnChange, setText } from "./dom.js";
import { plural } from "./format.js";
import { icon } from "./icons.js";
import { PressGuard } from "./press_guard.js";
import { labelOf, levelOf, whoHad } from "./triage.js";

const LINE_WIDTH_PX = 400;
const MARGINS_PX = 130;
const MOST_LINES = 120;
const ROOMY_ROWS = 3;
// A mouse is often left where it last clicked, which must not keep the order wrong for ever.
const HOLD_MS = 4000;

const bar = byId("alarm-bar");
const list = byId("alarm-list");
const more = byId("more-alarms");
const acknowledgeTechnical = byId("acknowledge-technical");
const technicalGuard = new PressGuard(acknowledgeTechnical);
let groups = [];
let lines = new Map(); // by the key of their group, in the order shown
let nowSeconds = 0;
let isExpanded = false;
let heldUntilMs = 0;

const soundKey = (alarm) => `${alarm.id} ${alarm.repeat}`;
const inEmergency = (group) => group.emergencies.length > 0;
const technicalShown = () =>
  soundingIn(groups.filter(({ key }) => lines.has(key))).filter((alarm) => levelOf(alarm) === "technical");

/** The groups that get a line while the bar is not expanded: whole rows, and as few as will do. */
function foremost(columns) {
  const needed = Math.max(groups.filter(inEmergency).length, groups.findIndex(({ sounds }) => sounds) + 1, 1);
  return groups.slice(0, columns * Math.ceil(needed / columns));
}

function placeLines(wanted, isHeld) {
  const keys = isHeld
    ? [...lines.keys(), ...wanted.filter((group) => inEmergency(group) || group.sounds).map(({ key }) => key)]
    : wanted.map(({ key }) => key);
  for (const line of lines.values()) line.holdHeight(isHeld);
  const focused = [...lines].find(([, line]) => hasFocus(line.node));
  const byKey = new Map(groups.map((group) => [group.key, group]));
  lines = new Map([...new Set(keys)].map((key) => [key, lines.get(key) ?? new AlarmLine()]));
  // The focus never passes to another person's button, where the next key would acknowledge it unread.
  if (focused && !(lines.has(focused[0]) && byKey.has(focused[0]))) bar.focus({ preventScroll: true });
  for (const [key, line] of lines) {
    if (byKey.has(key)) line.show(byKey.get(key), nowSeconds);
    else line.vacate();
  }
  arrange(
    list,
    [...lines.values()].map((line) => line.node),
  );
}

function showActions(canFold) {
  const folded = groups.filter(({ key }) => !lines.has(key));
  more.hidden = isExpanded ? !canFold : !folded.length;
  more.ariaExpanded = isExpanded;
  const [loudest] = soundingIn(folded);
  more.dataset.level = loudest ? levelOf(loudest) : "none";
  setText(more, isExpanded ? "Show fewer" : `+${folded.length} more`);
  const technical = technicalShown().length;
  acknowledgeTechnical.hidden = !isExpanded || technical < 2;
  setText(acknowledgeTechnical, `Acknowledge ${plural(technical, "technical alarm")}`);
}

function nameEmergenciesOutOfSight() {
  const frame = list.getBoundingClientRect();
  const isInSight = ({ key }) => {
    const box = lines.get(key)?.node.getBoundingClientRect();
    return box && box.top > frame.top - 1 && box.bottom < frame.bottom + 1;
  };
  const hidden = groups.filter((group) => inEmergency(group) && !isInSight(group));
  const byLabel = Map.groupBy(
    hidden.flatMap((group) => group.emergencies),
    labelOf,
  );
  const rolls = [...byLabel].map(([label, alarms]) => [label, alarms.map(whoHad)]);
  byId("more-emergencies").hidden = !hidden.length;
  renderOnChange(byId("more-emergencies"), JSON.stringify(rolls), () => [
    el("b", {}, `Scroll the list for ${hidden.length} more in an emergency`),
    ...rolls.map(([label, names]) =>
      el("span", {}, el("b", {}, `${label}:`), ...names.map((name) => el("span", {}, name))),
    ),
  ]);
}

function render(isHeld) {
  const columns = Math.max(1, Math.floor((innerWidth - MARGINS_PX) / LINE_WIDTH_PX));
  const always = foremost(columns);
  const canFold = always.length < groups.length;
  isExpanded &&= canFold;
  placeLines((isExpanded ? groups : always).slice(0, MOST_LINES), isHeld && groups.length > 0);
  bar.style.setProperty("--columns", columns);
  bar.classList.toggle("crowded", groups.filter(inEmergency).length > ROOMY_ROWS * columns);
  byId("no-alarms").hidden = groups.length > 0;
  showActions(canFold);
  nameEmergenciesOutOfSight();
  for (const line of lines.values()) line.guardPresses();
  technicalGuard.watch(String(technicalShown().map(soundKey)), acknowledgeTechnical);
}

/** Returns the alarms that sound, most urgent first, and whether one has just begun to. */
export function showAlarms(rows, now) {
  const before = new Set(soundingIn(groups).map(soundKey));
  nowSeconds = now;
  groups = groupAlarms(rows);
  render(performance.now() < heldUntilMs || list.matches(":active"));
  const alarms = soundingIn(groups);
  return { alarms, isNew: alarms.some((alarm) => !before.has(soundKey(alarm))) };
}

byId("no-alarms").append(icon("none"), "No alarms");
for (const type of ["pointermove", "pointerdown", "pointerup", "wheel"])
  list.addEventListener(type, () => (heldUntilMs = performance.now() + HOLD_MS), { passive: true });
// A finger leaves after each tap, and may be on its way to the next.
list.addEventListener("pointerleave", ({ pointerType }) => pointerType === "mouse" && (heldUntilMs = 0));
list.addEventListener("scroll", nameEmergenciesOutOfSight);
// A dialog can lie over the lines, where the second half of a double tap on its button would land.
document.addEventListener("close", () => lines.forEach((line) => line.guard.restart()), { capture: true });
more.addEventListener("click", () => {
  isExpanded = !isExpanded;
  render(false);
});
acknowledgeTechnical.addEventListener("click", () => acknowledge(technicalShown()));
