// The overview by team: which one is shown, and a heading over each.

import { byId, el, renderOnChange, setText, withStorage } from "./dom.js";
import { plural } from "./format.js";
import { askForTeamReport } from "./team_report.js";
import { byName, isTrouble } from "./triage.js";

const UNGROUPED_KEY = "patchwatch.ungrouped";

const select = byId("team");
const toggle = byId("group");

function heading(team) {
  const report = { click: () => askForTeamReport(team), "aria-label": `Report of team ${team}` };
  const name = el("h3", {}, team ?? "No team");
  return el("div.team", {}, name, el("span"), team && el("button.quiet", report, "Report"));
}

/** What is equal for "Red" and "red", as on the monitor. Empty without a team. */
const teamKey = (team) => (team ?? "").toUpperCase().toLowerCase();

export class Teams {
  // The filter is not stored: one that was left on yesterday must not hide anyone today.
  #chosenKey = "";
  #spellings = new Map(); // by key, the one that is shown
  #isGrouped = !withStorage((storage) => storage.getItem(UNGROUPED_KEY));
  #headings = new Map();

  constructor(onChange) {
    const choose = (team) => {
      select.value = team;
      this.#chosenKey = teamKey(team);
      select.classList.toggle("narrowed", Boolean(team));
      onChange();
    };
    toggle.ariaPressed = this.#isGrouped;
    select.addEventListener("change", () => choose(select.value));
    byId("all-teams").addEventListener("click", () => {
      choose("");
      byId("search").focus();
    });
    toggle.addEventListener("click", () => {
      toggle.ariaPressed = this.#isGrouped = !this.#isGrouped;
      withStorage((storage) => storage.setItem(UNGROUPED_KEY, this.#isGrouped ? "" : "yes"));
      onChange();
    });
  }

  offer(rows) {
    const inUse = new Set([...rows.values()].map((row) => row.wearer.team)).add(select.value);
    // Of several spellings the last in this order stays, which is one with capitals.
    const spellings = [...inUse].filter(Boolean).sort(byName);
    this.#spellings = new Map(spellings.map((team) => [teamKey(team), team]));
    const teams = [...this.#spellings.values()];
    const options = () => teams.map((team) => el("option", { value: team }, team));
    renderOnChange(byId("team-names"), JSON.stringify(teams), options);
    renderOnChange(select, JSON.stringify(teams), () => [
      el("option", { value: "" }, "All teams"),
      ...options(),
    ]);
    const chosen = this.#spellings.get(this.#chosenKey) ?? "";
    if (select.value !== chosen) select.value = chosen;
    select.hidden = toggle.hidden = !teams.length;
  }

  admits(row) {
    return !this.#chosenKey || teamKey(row.wearer.team) === this.#chosenKey;
  }

  tellOfMatchesElsewhere(count) {
    const words = `${count} ${count === 1 ? "match" : "matches"} outside team ${select.value}`;
    byId("other-teams").hidden = !count;
    setText(byId("other-teams").firstChild, count ? words : "");
  }

  /** The nodes of `tiles`, which are in order, under their headings. A team in trouble comes first. */
  grouped(tiles) {
    if (!this.#isGrouped || !tiles.some((tile) => tile.row.wearer.team))
      return tiles.map((tile) => tile.node);
    const rank = ([{ states }]) => (isTrouble(states[0].level) ? states[0].rank : Number.MAX_VALUE);
    const groups = [...Map.groupBy(tiles, ({ row }) => this.#spellings.get(teamKey(row.wearer.team)))].sort(
      ([a, ofA], [b, ofB]) => rank(ofA) - rank(ofB) || !a - !b || byName(a, b),
    );
    this.#headings = new Map(groups.map(([team]) => [team, this.#headings.get(team) ?? heading(team)]));
    return groups.flatMap(([team, members]) => {
      setText(this.#headings.get(team).querySelector("span"), plural(members.length, "wearer"));
      return [this.#headings.get(team), ...members.map((tile) => tile.node)];
    });
  }
}
