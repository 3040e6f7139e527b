import { svg } from "./dom.js";

const RING = "M12 3a9 9 0 1 0 0 18a9 9 0 0 0 0-18";
const SPEAKER = "M3 9.5v5h4l5 4.5V5L7 9.5z";
const BATTERY = "M2.5 7.5h16v9h-16zM21.5 11v2";
const head = (x, y) => `M${x} ${y - 1.6}a1.6 1.6 0 1 0 0 3.2a1.6 1.6 0 0 0 0-3.2`;
const PATHS = {
  emergency: "M8 2.5h8L21.5 8v8L16 21.5H8L2.5 16V8zM12 7.5V13M12 16.5v.1",
  warning: "M12 3l10 17.5H2zM12 10v4M12 17.3v.1",
  technical: "M9 2.5V7M15 2.5V7M6 7h12v4a6 6 0 0 1-12 0zM12 17v4.5",
  none: `${RING}M8 12.3l2.8 2.7L16 9.5`,
  advice: `${RING}M12 11v5.5M12 7.5v.1`,
  break: "M4 9h13v6a5 5 0 0 1-5 5H9a5 5 0 0 1-5-5zM17 10.5h1.5a2.7 2.7 0 0 1 0 5.4H17M8 3v2.5M13 3v2.5",
  off_duty: `${RING}M8 12h8`,
  upright: `${head(12, 4)}M12 8.5V15l-2.5 6.5M12 15l2.5 6.5M8 14l1-5h6l1 5`,
  walking: `${head(13, 4)}M12.5 8.5L11 14l3.5 3 .5 4.5M11 14l-3.5 7.5M7 12.5L9 9l3.5-.5 2 3.5 3 1`,
  running: `${head(16, 4)}M14 8l-3 6 4 2.5-1.5 5M11 14l-2.5 4H4M6.5 10L10 7l4 1 2.5 4H20`,
  lying: `${head(4, 14)}M8.5 15H14l3.5-3.5L22 16M2 20h20`,
  teams: "M4 4.5h9M4 8.5h6v3H4zM14 8.5h6v3h-6zM4 16h9M4 20h16",
  waiting: `${RING}M12 7.5V12l3 2`,
  noisy: "M2 12l3-5 3 10 4-13 3.5 16L19 8l3 4",
  check: "M4.5 12.5l5 5 10-11",
  battery: BATTERY,
  link: "M5 19v-3M12 19v-8M19 19V5",
  offline:
    "M3 3l18 18M2.5 9.5a15 15 0 0 1 3-2.2M11 5.6a15 15 0 0 1 10.5 3.9M6 13.3a9.5 9.5 0 0 1 4-2.2M16.5 12.2l1.5 1.1M9.5 16.7a4.5 4.5 0 0 1 5 0M12 20v.1",
  fault: "M3 4h18v12.5H3zM8 20.5h8M12 7.3v3.2M12 13.3v.1",
  sound: `${SPEAKER}M16 9a4.5 4.5 0 0 1 0 6M19 6a9 9 0 0 1 0 12`,
  muted: `${SPEAKER}M16.5 9.5l5 5M21.5 9.5l-5 5`,
  theme: `${RING}v18M12 8h8M12 12h9M12 16h8`,
  search: "M10.5 4a6.5 6.5 0 1 0 0 13a6.5 6.5 0 0 0 0-13M15.5 15.5l5 5",
  back: "M14.5 5.5L8 12l6.5 6.5",
  download: "M12 4v11M7 10.5l5 5 5-5M5 20h14",
  log_out: "M10 4H4.5v16H10M10 12h11M16.5 7.5L21 12l-4.5 4.5",
};

export function icon(name, extraPath = "") {
  const attributes = { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" };
  return svg("svg", attributes, svg("path", { d: PATHS[name] + extraPath }));
}

export function batteryIcon(percent) {
  const bars = [6, 9, 12, 15].slice(0, Math.round(percent / 25));
  return icon("battery", bars.map((x) => `M${x} 11v2`).join(""));
}
