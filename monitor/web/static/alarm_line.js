// One person's line in the alarm bar. It names all their alarms, and its button covers none that it does not.

import { call, deviceLink } from "./api.js";
import { sentTo } from "./alarm_recipients.js";
import { el, hasFocus, renderOnChange, setText, toast } from "./dom.js";
import { capitalised, duration } from "./format.js";
import { icon } from "./icons.js";
import { PressGuard } from "./press_guard.js";
import {
  canClose,
  isOpenEmergency,
  isSounding,
  isUnwatched,
  labelOf,
  levelOf,
  suggestsRelease,
  whoHad,
} from "./triage.js";
import { askToClose, askToRelease } from "./wearer_changes.js";

/** Each is sent whatever becomes of the others. */
export async function acknowledge(alarms) {
  const calls = alarms.map((alarm) => call("POST", ["alarms", alarm.id, "acknowledge"]));
  const failure = (await Promise.allSettled(calls)).find(({ status }) => status === "rejected");
  if (failure) toast(`The alarm was not acknowledged: ${failure.reason.message}.`);
}

/** What can be done about `alarm`: a verb, the alarms that it covers, and how. Null if there is nothing. */
function actionFor(alarm, { row, alarms }) {
  const acknowledging = (verb, covered) => ({ verb, covered, run: () => acknowledge(covered) });
  const inTheSameState = alarms.filter((other) => other.state === alarm.state);
  if (alarm.state === "raised") return acknowledging("Acknowledge", inTheSameState);
  if (alarm.state === "cleared") return acknowledging("Dismiss", inTheSameState);
  if (canClose(row, alarm)) return { verb: "Close", covered: [alarm], run: () => askToClose(alarm) };
  if (suggestsRelease(row, alarm)) return { verb: "Release", covered: [alarm], run: () => askToRelease(row) };
  return null;
}

function marks(alarm) {
  const isOver = alarm.state === "cleared" || (alarm.latched && !isUnwatched(alarm));
  return [
    alarm.late && "Late",
    isOver && "Ended",
    isUnwatched(alarm) && "Unwatched",
    isSounding(alarm) && alarm.repeat > 0 && "Again",
  ].filter(Boolean);
}

function story(alarm, nowSeconds) {
  if (alarm.state === "cleared") return `${duration(nowSeconds - alarm.cleared_at_s)} ago, unacknowledged`;
  return (alarm.state === "acknowledged" ? "Acknowledged · " : "") + duration(nowSeconds - alarm.raised_at_s);
}

/** The alarms behind the one that leads. An emergency among them keeps its colour. */
function companions(alarms) {
  const emergencies = alarms.filter(isOpenEmergency).map((alarm) => {
    const notes = [alarm.state === "acknowledged" && "acknowledged", ...marks(alarm)].filter(Boolean);
    return [labelOf(alarm), ...notes.map((note) => note.toLowerCase())].join(", ");
  });
  const lesser = alarms
    .filter((alarm) => !isOpenEmergency(alarm))
    .map((alarm) => labelOf(alarm).toLowerCase() + (alarm.state === "cleared" ? " (ended)" : ""));
  return { emergencies, lesser: [...new Set(lesser)].join(", ") };
}

/** A line is changed in place, so that the focus and a press under way stay with its person. */
export class AlarmLine {
  #action = null;
  #icon = el("span.level");
  #heading = el("b");
  #emergencies = el("span.emergencies");
  #marks = el("span");
  #story = el("span", { "aria-live": "off" });
  #lesser = el("span");
  #detail = el("span.detail", { "aria-live": "off" });
  #sent = el("span.detail", { "aria-live": "off" });
  #small = el("span", {}, this.#marks, this.#story, this.#lesser, this.#detail, this.#sent);
  #link = el("a", {}, this.#heading, this.#emergencies, this.#small);
  #button = el("button", { click: () => this.#action?.run() });
  node = el("li.alarm", {}, this.#icon, this.#link, this.#button);
  guard = new PressGuard(this.#button, this.node);

  show(group, nowSeconds) {
    const [lead, ...others] = group.alarms;
    const level = levelOf(lead);
    this.node.className = "alarm";
    this.node.classList.toggle("in-emergency", group.emergencies.length > 0);
    Object.assign(this.node.dataset, { level, state: lead.state });
    this.#link.href = deviceLink(lead.device);
    renderOnChange(this.#icon, level, () => [icon(level)]);
    renderOnChange(this.#heading, lead.kind, () => [
      el("span", {}, `${whoHad(lead)} · `),
      el("span", {}, labelOf(lead)),
    ]);
    renderOnChange(this.#marks, String(marks(lead)), () => marks(lead).map((mark) => el("strong", {}, mark)));
    const { emergencies, lesser } = companions(others);
    renderOnChange(this.#emergencies, String(emergencies), () =>
      emergencies.map((words) => el("em", { "data-level": "emergency" }, words)),
    );
    setText(this.#story, story(lead, nowSeconds));
    setText(this.#lesser, lesser && ` · also ${lesser}`);
    setText(this.#detail, lead.detail && ` · ${capitalised(lead.detail)}`);
    setText(this.#sent, sentTo(lead) && ` · ${sentTo(lead)}`);
    this.#offer(group.alarms.map((alarm) => actionFor(alarm, group)).find(Boolean) ?? null, lead);
  }

  /** Leaves a gap of the line's size. */
  vacate() {
    this.node.className = "vacant";
    this.#action = null;
  }

  /** While it is held, a line that loses words or its button does not pull up those below. */
  holdHeight(isHeld) {
    if (!isHeld) this.node.style.minHeight = "";
    else this.node.style.minHeight ||= `${this.node.getBoundingClientRect().height}px`;
  }

  /** Call once all lines are in their places. */
  guardPresses() {
    const covered = this.#action?.covered.map(({ id, repeat }) => [id, repeat]);
    this.guard.watch(JSON.stringify([this.#action?.verb, covered]), this.node);
  }

  #offer(action, lead) {
    this.#action = action;
    if (!action && hasFocus(this.#button)) this.#link.focus({ preventScroll: true });
    this.#button.hidden = !action;
    if (!action) return;
    const { verb, covered } = action;
    const labels = [...new Set(covered.map(labelOf))].join(", ");
    // A bare verb would be read as being about the alarm that leads.
    const words = covered[0] === lead || verb === "Release" ? verb : `${verb} ${labels.toLowerCase()}`;
    this.#button.ariaLabel = `${verb} ${whoHad(lead)} · ${labels}`;
    renderOnChange(this.#button, words, () => [
      words === "Acknowledge" && icon("check"),
      el("span", {}, words),
    ]);
  }
}
