// All devices, the most urgent first. Only tiles in view are streamed and drawn.

import { arrange, byId, el, renderOnChange, setText } from "./dom.js";
import { searchable } from "./format.js";
import { icon } from "./icons.js";
import { Teams } from "./teams.js";
import { Tile } from "./tile.js";
import { byName, movement, nameOf, noiseWords } from "./triage.js";

const MOST_TRACES = 200;

const byUrgency = (a, b) => a.states[0].rank - b.states[0].rank || byName(nameOf(a.row), nameOf(b.row));

function searchText({ row, states }) {
  const { name, team } = row.wearer;
  const texts = states.map((state) => state.text);
  return searchable([row.device, name, team, ...texts, noiseWords(row), movement(row)?.[1]].join("\n"));
}

export class Overview {
  #tiles = new Map();
  #inView = new Set();
  #observer;
  #teams = new Teams(() => this.#arrange());

  constructor(onViewChange) {
    this.#observer = new IntersectionObserver(
      (entries) => {
        for (const { target, isIntersecting } of entries) {
          const tile = this.#tiles.get(target.dataset.device);
          if (tile?.node !== target) continue;
          if (isIntersecting) this.#inView.add(tile);
          else if (this.#inView.delete(tile)) tile.dropTrace();
        }
        onViewChange();
      },
      { rootMargin: "100px" },
    );
    byId("search").addEventListener("input", () => this.#arrange());
  }

  get namesInView() {
    return [...this.#inView]
      .sort(byUrgency)
      .slice(0, MOST_TRACES)
      .map((tile) => tile.row.device);
  }

  update(rows, frame) {
    for (const [name, tile] of this.#tiles) {
      if (rows.has(name)) continue;
      this.#observer.unobserve(tile.node);
      this.#inView.delete(tile);
      this.#tiles.delete(name);
      tile.dropTrace();
    }
    for (const [name, row] of rows) {
      if (!this.#tiles.has(name)) {
        this.#tiles.set(name, new Tile(name));
        this.#observer.observe(this.#tiles.get(name).node);
      }
      this.#tiles.get(name).update(row);
    }
    for (const piece of frame.traces) {
      const tile = this.#tiles.get(piece.device);
      if (!piece.for_page && this.#inView.has(tile)) tile.addTrace(piece);
    }
    this.#teams.offer(rows);
    this.#count();
    this.#arrange();
  }

  draw(nowMs) {
    for (const tile of this.#inView) tile.draw(nowMs);
  }

  #count() {
    const counts = { emergency: 0, warning: 0, technical: 0, advice: 0, break: 0, off_duty: 0, none: 0 };
    for (const tile of this.#tiles.values()) for (const { level } of tile.states) counts[level]++;
    const chip = (count, level, words) =>
      el("p.count", { "data-level": count ? level : "none" }, icon(level), el("b", {}, count), ` ${words}`);
    renderOnChange(byId("counts"), JSON.stringify(counts), () => [
      chip(
        counts.emergency + counts.warning,
        counts.warning && !counts.emergency ? "warning" : "emergency",
        "in trouble",
      ),
      chip(counts.technical, "technical", counts.technical === 1 ? "patch to check" : "patches to check"),
      counts.advice && chip(counts.advice, "advice", "with advice"),
      counts.break && chip(counts.break, "break", "on break"),
      counts.off_duty && chip(counts.off_duty, "off_duty", "off duty"),
      chip(counts.none, "none", "no alarm"),
    ]);
  }

  #arrange() {
    const query = byId("search").value.trim();
    const sought = searchable(query);
    const matches = (tile) => !sought || searchText(tile).includes(sought);
    const ofTeam = [...this.#tiles.values()].filter((tile) => this.#teams.admits(tile.row));
    const shown = ofTeam.filter(matches).sort(byUrgency);
    const elsewhere = sought ? [...this.#tiles.values()].filter(matches).length - shown.length : 0;
    this.#teams.tellOfMatchesElsewhere(elsewhere);
    const nodes = this.#teams.grouped(shown);
    const isGrouped = nodes.length > shown.length;
    byId("tiles").classList.toggle("grouped", isGrouped);
    byId("tiles").classList.toggle("many", ofTeam.length > 12);
    byId("tiles").classList.toggle("few", ofTeam.length <= 9 && !isGrouped);
    arrange(byId("tiles"), nodes);
    byId("no-tiles").hidden = shown.length + elsewhere > 0;
    const waiting = "No devices. Each appears here when it sends data; to try it, run “patchwatch simulate”.";
    const none = ofTeam.length ? `No device matches “${query}”.` : "Nobody of this team is being watched.";
    setText(byId("no-tiles"), this.#tiles.size ? none : waiting);
  }
}
