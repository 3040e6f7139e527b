// Where the reader was in each list, so that coming back to it does not begin at the top.

import { byId } from "./dom.js";

const MOST_PLACES = 20;

const places = new Map();
let current = null;

history.scrollRestoration = "manual";

/**
 * Notes where the reader is, and gives the place that was kept under `key`. A null `key` is never kept.
 * Its `isReturn` says whether they came by Back or Forward.
 */
export function changePlace(key) {
  if (current) Object.assign(current, { top: scrollY, focused: document.activeElement });
  current = places.get(key) ?? { top: 0 };
  current.isReturn = history.state === "visited";
  history.replaceState("visited", "");
  places.delete(key);
  if (key !== null) places.set(key, current);
  if (places.size > MOST_PLACES) places.delete(places.keys().next().value);
  return current;
}

export function restore({ top, focused }) {
  scrollTo(0, top);
  if (focused?.closest("main")) focused.focus({ preventScroll: true });
}

// What the keyboard moves to must not be scrolled under the alarm bar.
new ResizeObserver(([{ target }]) => {
  document.documentElement.style.setProperty("--top-height", `${target.offsetHeight}px`);
}).observe(byId("top"));
