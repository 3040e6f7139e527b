// Heart rate, quality and HRV over a session. A line breaks where there was no value.

import { el, svg } from "./dom.js";
import { duration } from "./format.js";

// A sparse figure is worked out less often than the trend has points, so a short hole in it is no gap.
const SPARSEST_S = 60;
const CHARTS = [
  { title: "Heart rate", unit: "bpm", read: (point) => point.heart_rate_bpm },
  {
    title: "Signal quality",
    unit: "%",
    read: (point) => point.quality && 100 * point.quality,
    limits: [0, 100],
    isSparse: true,
  },
  { title: "HRV", unit: "RMSSD, ms", read: (point) => point.rmssd_ms, isSparse: true },
];

function roundLimits(values) {
  const step = 20;
  return [
    Math.max(0, Math.ceil(Math.min(...values) / step - 1) * step),
    Math.floor(Math.max(...values) / step + 1) * step,
  ];
}

function plot(points, { title, read, limits, isSparse }) {
  const known = points
    .map((point, index) => ({ index, value: read(point), seconds: point.time_s }))
    .filter(({ value }) => value !== null);
  if (!known.length) return el("p.empty", {}, "No values yet");
  const [bottom, top] = limits ?? roundLimits(known.map(({ value }) => value));
  const lastSeconds = Math.max(points.at(-1).time_s, 1);
  const steps = known.map(({ index }, n) => (n ? index - known[n - 1].index : Infinity));
  const longestStep = isSparse ? Math.min(...steps, SPARSEST_S / (lastSeconds / points.length)) + 1 : 1;
  const joins = (n) => steps[n] <= longestStep;
  const places = known.map(
    ({ value, seconds }) => `${(100 * seconds) / lastSeconds},${(100 * (top - value)) / (top - bottom)}`,
  );
  const line = places.map((place, n) => (joins(n) ? "L" : "M") + place);
  const dots = places.map((place, n) => (joins(n) || joins(n + 1) ? "" : `M${place}h0`));
  const labels = (selector, texts) => el(selector, {}, ...texts.map((text) => el("span", {}, text)));
  return el(
    "div.trend",
    {},
    svg(
      "svg",
      {
        viewBox: "0 0 100 100",
        preserveAspectRatio: "none",
        role: "img",
        "aria-label": `${title} over the session`,
      },
      svg("path", { class: "rule", d: "M0,0h100M0,50h100M0,100h100" }),
      svg("path", { class: "line", d: line.join("") }),
      svg("path", { class: "dots", d: dots.join("") }),
    ),
    labels("div.y", [top, (top + bottom) / 2, bottom]),
    labels("div.x", ["Start", duration(lastSeconds / 2), duration(lastSeconds)]),
  );
}

export function trendCards(points) {
  return CHARTS.map((chart) =>
    el(
      "section.card",
      {},
      el("header", {}, el("h2", {}, chart.title), el("span", {}, chart.unit)),
      plot(points, chart),
    ),
  );
}
