// What is wrong with the monitor itself: a banner for its faults, and a cover when this screen has no feed.

import { closeDialogs } from "./dialogs.js";
import { byId, el, renderOnChange, setText } from "./dom.js";
import { capitalised, timeOfDay } from "./format.js";
import { icon } from "./icons.js";
import { sound } from "./sound.js";

const ACCESS_EVERY_MS = 3_600_000;

let lastFrameSeconds = null;
let isChecking = false;
let isLoggedOut = false;
let coverSilenced = false;
let silenced = new Set();

/** The figures in a fault's text change as it goes on, which does not make it another. */
const faultKey = (problem) => problem.replace(/\b\d+(\.\d+)?(?= )/g, "");

/** Also renews the login, so that it does not run out in mid-watch. */
async function checkAccess() {
  if (isChecking) return;
  isChecking = true;
  try {
    const response = await fetch("dashboard/access", { signal: AbortSignal.timeout(30_000) });
    isLoggedOut = response.status === 401;
    if (response.ok) byId("log-out").hidden = !(await response.json()).logged_in;
  } catch {
    // The monitor cannot be reached, which the cover says already.
  }
  isChecking = false;
  if (byId("app").inert) showCover();
}

function showCover() {
  const since = lastFrameSeconds === null ? "" : ` since ${timeOfDay(lastFrameSeconds)}`;
  const cure = isLoggedOut ? "" : " It keeps trying, and comes back by itself.";
  byId("app").inert = true;
  byId("app").hidden = isLoggedOut;
  byId("cover").hidden = false;
  byId("cover").classList.add("lost");
  setText(byId("cover-title"), isLoggedOut ? "Logged out" : "No connection to the monitor");
  setText(byId("cover-text"), `Nobody has been watched from this screen${since}.${cure}`);
  byId("cover-login").hidden = !isLoggedOut;
  byId("cover-login").href = `login${location.hash}`;
  byId("cover-silence").hidden = coverSilenced;
  document.title = `${isLoggedOut ? "LOGGED OUT" : "NO CONNECTION"} · patchwatch`;
}

export function showLost() {
  closeDialogs();
  showCover();
  sound(coverSilenced ? null : "warning");
  checkAccess();
}

/** Lifts the cover and shows the monitor's faults. Returns whether one should sound. */
export function showHealth({ now_s, ready, problems, sources_down }) {
  lastFrameSeconds = now_s;
  coverSilenced = isLoggedOut = false;
  byId("cover").hidden = true;
  byId("app").inert = byId("app").hidden = false;
  setText(byId("clock"), timeOfDay(now_s));

  // A source that is down makes no sound of its own, as each of its devices will.
  const lines = [
    ...problems,
    ...sources_down.map((name) => `Not connected to ${name}; its devices cannot be heard.`),
  ];
  if (!ready && !lines.length) lines.push("Not ready to take and analyse data.");
  const faults = problems.map(faultKey);
  silenced = new Set(faults.filter((fault) => silenced.has(fault)));
  const sounds = faults.some((fault) => !silenced.has(fault));
  byId("problems").hidden = !lines.length;
  renderOnChange(byId("problems"), String([sounds, lines]), () => [
    icon("fault"),
    el("ul", {}, ...lines.map((line) => el("li", {}, el("b", {}, "Monitor: "), capitalised(line)))),
    sounds && el("button", { click: () => (silenced = new Set(faults)) }, "Silence"),
  ]);
  return sounds;
}

byId("cover-silence").addEventListener("click", () => {
  coverSilenced = true;
  byId("cover-silence").hidden = true;
  sound(null);
});
checkAccess();
setInterval(checkAccess, ACCESS_EVERY_MS);
