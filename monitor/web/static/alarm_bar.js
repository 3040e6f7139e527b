// The alarms of all devices, on every page. Search and navigation never hide them.

import { call, deviceLink } from "./api.js";
import { arrange, byId, el, renderOnChange, setText, toast } from "./dom.js";
import { capitalised, duration, plural } from "./format.js";
import { icon } from "./icons.js";
import { ALARM_NAMES } from "./names.js";
import { levelOf, urgency } from "./triage.js";

const CARD_WIDTH_PX = 370;
const MOST_CARDS = 120;
const MOST_ENDED = 100;
const STATES = ["raised", "cleared", "acknowledged"];

const bar = byId("alarm-bar");
const more = byId("more-alarms");
const acknowledgeTechnical = byId("acknowledge-technical");
let cards = new Map();
let active = new Map();
// A rhythm alarm that ends before anyone has acknowledged it stays until someone has seen it here.
const ended = new Map();
let nowSeconds = 0;

async function acknowledge(alarm) {
  try {
    if (ended.delete(alarm.id)) render();
    else await call("POST", ["alarms", alarm.id, "acknowledge"]);
    return true;
  } catch (error) {
    toast(`The alarm was not acknowledged: ${error.message}.`);
    return false;
  }
}

function makeCard(alarm) {
  const level = levelOf(alarm);
  const title = `${alarm.device} · ${ALARM_NAMES[alarm.kind]}`;
  const action = alarm.state === "cleared" ? "Dismiss" : "Acknowledge";
  // The second half of a double click could land on the next alarm, which nobody has read yet.
  const click = (event) => event.detail < 2 && acknowledge(alarm);
  const button = { click, "aria-label": `${action} ${title}` };
  return el(
    "li.alarm",
    { "data-level": level, "data-state": alarm.state },
    icon(level),
    el(
      "a",
      { href: deviceLink(alarm.device), title: `${title}\n${alarm.detail}` },
      el("b.clip", {}, title),
      el("span.clip", { "aria-live": "off" }),
    ),
    alarm.state !== "acknowledged" && el("button", button, icon("check"), el("span", {}, action)),
  );
}

function subtitle(alarm) {
  if (alarm.state === "cleared")
    return `Ended ${duration(nowSeconds - alarm.cleared_at_s)} ago, unacknowledged`;
  const state = alarm.state === "acknowledged" && "Acknowledged";
  return [state, duration(nowSeconds - alarm.raised_at_s), capitalised(alarm.detail)]
    .filter(Boolean)
    .join(" · ");
}

const waiting = () => [...active.values()].filter((alarm) => alarm.state === "raised").sort(byPriority);
const waitingTechnical = () => waiting().filter((alarm) => levelOf(alarm) === "technical");

/** What is sounding comes first, so that the button which stops the sound is always in reach. */
const byState = (a, b) => STATES.indexOf(a.state) - STATES.indexOf(b.state);
const byPriority = (a, b) => byState(a, b) || urgency(a) - urgency(b) || a.raised_at_s - b.raised_at_s;

/** Each device's first alarm before anyone's second, so that one wearer does not fill the bar. */
function inTurn(alarms) {
  const seen = new Set();
  const seconds = new Set();
  for (const alarm of alarms.sort(byPriority)) {
    if (seen.has(`${alarm.state} ${alarm.device}`)) seconds.add(alarm);
    seen.add(`${alarm.state} ${alarm.device}`);
  }
  return alarms.sort((a, b) => byState(a, b) || seconds.has(a) - seconds.has(b));
}

function render() {
  const alarms = inTurn([...active.values(), ...ended.values()]);
  const columns = Math.max(1, Math.floor((innerWidth - 130) / CARD_WIDTH_PX));
  if (alarms.length <= columns) bar.classList.remove("expanded");
  const expanded = bar.classList.contains("expanded");
  const before = cards;
  cards = new Map();
  for (const alarm of alarms.slice(0, expanded ? MOST_CARDS : columns)) {
    const key = `${alarm.state} ${alarm.id}`;
    cards.set(key, before.get(key) ?? makeCard(alarm));
    setText(cards.get(key).querySelector("a span"), subtitle(alarm));
  }
  bar.style.setProperty("--columns", columns);
  arrange(byId("alarm-list"), [...cards.values()]);
  byId("no-alarms").hidden = alarms.length > 0;
  renderOnChange(byId("no-alarms"), "", () => [icon("none"), "No alarms"]);
  more.hidden = alarms.length <= columns;
  more.ariaExpanded = expanded;
  setText(more, expanded ? "Show fewer" : `+${alarms.length - columns} more`);
  const technical = waitingTechnical().length;
  acknowledgeTechnical.hidden = !expanded || technical < 2;
  setText(acknowledgeTechnical, `Acknowledge ${plural(technical, "technical alarm")}`);
}

/** Returns the alarms that wait for an acknowledgement, most urgent first, and whether one is new. */
export function showAlarms(rows, now) {
  const before = active;
  nowSeconds = now;
  active = new Map([...rows.values()].flatMap((row) => row.alarms.map((alarm) => [alarm.id, alarm])));
  for (const [id, alarm] of before) {
    if (active.has(id) || alarm.state !== "raised" || levelOf(alarm) === "technical") continue;
    ended.set(id, { ...alarm, state: "cleared", cleared_at_s: now });
  }
  // The latest of each kind speaks for a device, so one that hovers at a limit does not fill the bar.
  const latest = new Map([...ended.values(), ...active.values()].map((a) => [`${a.kind} ${a.device}`, a.id]));
  for (const [id, { kind, device }] of ended) {
    if (active.has(id) || latest.get(`${kind} ${device}`) !== id || ended.size > MOST_ENDED) ended.delete(id);
  }
  render();
  const alarms = waiting();
  return { alarms, isNew: alarms.some((alarm) => !before.has(alarm.id)) };
}

more.addEventListener("click", () => {
  bar.classList.toggle("expanded");
  render();
});
acknowledgeTechnical.addEventListener("click", async () => {
  for (const alarm of waitingTechnical()) if (!(await acknowledge(alarm))) break;
});
