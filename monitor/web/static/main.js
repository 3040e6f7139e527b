// Joins the feed to the pages.

import { showAlarms } from "./alarm_bar.js";
import { DevicePage } from "./device_page.js";
import { closeDialogs } from "./dialogs.js";
import { byId } from "./dom.js";
import { showHealth, showLost } from "./faults.js";
import { Feed } from "./feed.js";
import { icon } from "./icons.js";
import { Overview } from "./overview.js";
import { changePlace, restore } from "./places.js";
import { SessionsPage } from "./sessions_page.js";
import { sound } from "./sound.js";
import { followTheme } from "./theme.js";
import { labelOf, levelOf, whoHad } from "./triage.js";

const FRAME_MS = 30;

const rows = new Map();
const overview = new Overview(watch);
const feed = new Feed(showFrame, showLost);
let page = null; // null on the overview
let drawnAtMs = 0;

function watch() {
  if (document.hidden) feed.watch([], null);
  else feed.watch(page ? [] : overview.namesInView, page?.device ?? null);
}

function showFrame(frame, isFirst) {
  if (isFirst) rows.clear();
  for (const name of frame.gone) rows.delete(name);
  for (const row of frame.rows) rows.set(row.device, row);
  const { alarms, isNew } = showAlarms(rows, frame.now_s);
  overview.update(rows, frame);
  page?.update?.(rows, frame);
  const faultSounds = showHealth(frame);
  const [first] = alarms;
  const level = first ? levelOf(first) : null;
  sound(faultSounds && level !== "emergency" ? "warning" : level, isNew);
  const news = first ? `(${alarms.length}) ${whoHad(first)}: ${labelOf(first)} · ` : "";
  document.title = `${news}${frame.problems.length ? "FAULT · " : ""}patchwatch`;
}

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function navigate() {
  const [, section, name = ""] = location.hash.split("/").map(decoded);
  closeDialogs();
  page?.dispose?.();
  const isDevice = section === "devices" && name;
  const isSessions = section === "sessions";
  const place = changePlace(isDevice ? null : isSessions ? `sessions/${name}` : "overview");
  // A list that someone comes back to is as they left it, with the older sessions that they had loaded.
  if (isSessions) page = place.page = (place.isReturn && place.page) || new SessionsPage(name);
  else page = isDevice ? new DevicePage(name) : null;
  byId("page").replaceChildren(...(page?.nodes ?? []));
  byId("page").hidden = !page;
  byId("overview").hidden = Boolean(page);
  byId("sessions-tab").ariaCurrent = isSessions ? "page" : null;
  byId("live-tab").ariaCurrent = isSessions ? null : "page";
  if (!page || place.isReturn) restore(place);
  else scrollTo(0, 0);
  watch();
}

function animate(nowMs) {
  requestAnimationFrame(animate);
  feed.checkAge();
  if (nowMs - drawnAtMs < FRAME_MS || !byId("cover").hidden) return;
  drawnAtMs = nowMs;
  (page ?? overview).draw?.(nowMs);
}

/** A screen that has gone to sleep shows no alarm. Browsers allow this on HTTPS and localhost only. */
function keepAwake() {
  if (!document.hidden) navigator.wakeLock?.request().catch(() => {});
}

for (const node of document.querySelectorAll("[data-icon]")) node.prepend(icon(node.dataset.icon));
followTheme(() => page?.redraw?.());
addEventListener("hashchange", navigate);
for (const handler of [watch, keepAwake]) document.addEventListener("visibilitychange", handler);
navigate();
keepAwake();
requestAnimationFrame(animate);
