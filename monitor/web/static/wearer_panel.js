// Who wears a device, their limits, and the buttons that change them.

import { call } from "./api.js";
import { ask, choice, field } from "./dialogs.js";
import { el, renderOnChange, toast } from "./dom.js";
import { ABSENT, capitalised, duration, hourAndMinute } from "./format.js";
import { askToRelease, changeWearer, openEmergencyWords } from "./wearer_changes.js";

const BREAKS_MIN = [5, 10, 15, 30, 60, 120];
const RETRY_MS = 5000;
const PROFILES = [
  ["", "As configured"],
  ["rest", "Rest"],
  ["exertion", "Exertion"],
];

function wearerFields({ name, team, limits }) {
  const rate = (name) => ({ name, type: "number", step: "any", placeholder: "Default" });
  return [
    field("Name or call sign", { name: "name", maxlength: 60 }, name),
    field("Team", { name: "team", maxlength: 60, list: "team-names" }, team),
    choice("Profile", "profile", PROFILES, limits.profile ?? ""),
    field("Lowest bpm", rate("bradycardia_bpm"), limits.bradycardia_bpm),
    field("Highest bpm", rate("tachycardia_bpm"), limits.tachycardia_bpm),
  ];
}

/** The form shows three limits. Any others, which came through the API, are kept. */
function wearerBody({ name, team, ...asked }, limitsBefore) {
  const limits = { ...limitsBefore };
  for (const [key, text] of Object.entries(asked)) {
    if (text) limits[key] = key === "profile" ? text : Number(text);
    else delete limits[key];
  }
  return { name, team, limits };
}

function facts(device, { name, team, limits, limits_in_force: inForce, break_ends_at_s }) {
  const own = Object.keys(limits).some((key) => key !== "profile");
  return [
    ["Wearer", name ?? "Not named"],
    ["Team", team ?? ABSENT],
    ["Device", device],
    ["Profile", capitalised(inForce.profile)],
    [own ? "Own limits" : "Limits", `${inForce.bradycardia_bpm}–${inForce.tachycardia_bpm} bpm`],
    break_ends_at_s && ["On break", `until ${hourAndMinute(break_ends_at_s)}`],
  ].filter(Boolean);
}

export class WearerPanel {
  #device;
  #onChange;
  #wearer = null;
  #rowKey = null;
  #row;
  #reads = 0;
  #facts = el("dl");
  #buttons = el("div.row");
  node = el("section.card.wearer", { "aria-label": "Wearer", hidden: "" }, this.#facts, this.#buttons);

  constructor(device, onChange) {
    this.#device = device;
    this.#onChange = onChange;
  }

  update(row) {
    this.#row = row;
    const key = JSON.stringify(row?.wearer);
    if (key !== this.#rowKey) {
      this.#rowKey = key;
      this.#read().catch(() => setTimeout(() => (this.#rowKey = null), RETRY_MS));
    }
    this.#show();
  }

  async #read() {
    const read = ++this.#reads;
    const wearer = await call("GET", ["devices", this.#device, "wearer"]);
    if (read === this.#reads) this.#take(wearer);
  }

  async #change(wearer, method, route, body) {
    this.#take(await changeWearer(this.#device, wearer, method, route, body));
  }

  #take(wearer) {
    this.#wearer = wearer;
    this.#show();
    this.#onChange();
  }

  #show() {
    if (!this.#wearer) return;
    this.node.hidden = false;
    const lines = facts(this.#device, this.#wearer);
    const canStand = Boolean(this.#row?.activity);
    const isOnDuty = Boolean(this.#row?.on_duty);
    renderOnChange(this.#facts, JSON.stringify(lines), () =>
      lines.map(([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value))),
    );
    const isOnBreak = this.#wearer.break_ends_at_s !== null;
    const button = (words, click) => el("button", { click }, words);
    renderOnChange(this.#buttons, String([isOnBreak, canStand, isOnDuty]), () => [
      button("Edit wearer", () => this.#edit()),
      isOnBreak
        ? button("End break", () => this.#act("DELETE", "break", "The break was not ended"))
        : button("Break", () => this.#beginBreak()),
      canStand && button("Standing now", () => this.#act("POST", "standing", "That was not recorded")),
      button("Hand over", () => this.#handOver()),
      isOnDuty && button("Release", () => askToRelease(this.#row)),
    ]);
  }

  #act(method, route, failure) {
    this.#change(this.#wearer, method, route).catch((error) => toast(`${failure}: ${error.message}.`));
  }

  #edit() {
    const wearer = this.#wearer;
    const clearing = wearer.name ? " Clearing the name ends their time with this device." : "";
    ask({
      title: `The wearer of ${this.#device}`,
      text: `It applies at once, and the session goes on. For another person, use Hand over.${clearing}`,
      fields: wearerFields(wearer),
      action: "Save",
      submit: (values) => this.#change(wearer, "PATCH", "wearer", wearerBody(values, wearer.limits)),
    });
  }

  #handOver() {
    const wearer = this.#wearer;
    ask({
      title: `Hand ${this.#device} to another wearer`,
      warning: this.#row && openEmergencyWords(this.#row),
      text: "This session ends and is stored. A new one begins with the next wearer, on their own limits.",
      fields: wearerFields({ team: wearer.team, limits: {} }),
      action: "Hand over",
      submit: (values) => this.#change(wearer, "POST", "hand-over", wearerBody(values, {})),
    });
  }

  #beginBreak() {
    const wearer = this.#wearer;
    const lengths = BREAKS_MIN.map((minutes) => [60 * minutes, duration(60 * minutes)]);
    ask({
      title: `A break for ${wearer.name ?? this.#device}`,
      text: "The patch may be taken off without an alarm. While it is on, rhythm alarms and falls still sound.",
      fields: [choice("Ends by itself after", "seconds", lengths, 900)],
      action: "Begin break",
      submit: ({ seconds }) => this.#change(wearer, "POST", "break", { duration_s: Number(seconds) }),
    });
  }
}
