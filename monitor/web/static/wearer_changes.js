// Changes that concern one person, and so must never reach whoever has their device next.

import { call } from "./api.js";
import { ask } from "./dialogs.js";
import { isOpenEmergency, labelOf, whoHad } from "./triage.js";

/**
 * Sends a change about `wearer`, who had the device when the form was opened, and gives the wearer after it.
 * If the device has changed hands since, the error has the `wearerNow`.
 */
export async function changeWearer(device, wearer, method, route, body = {}) {
  try {
    return await call(method, ["devices", device, route], { ...body, wearer_id: wearer.id });
  } catch (error) {
    if (error.status !== 409) throw error;
    const wearerNow = await call("GET", ["devices", device, "wearer"]).catch(() => wearer);
    if (wearerNow.id === wearer.id) throw error;
    const who = wearerNow.name ? `is now worn by ${wearerNow.name}` : "has no named wearer now";
    const message = `nothing was saved, because ${device} changed hands meanwhile and ${who}`;
    throw Object.assign(new Error(message), { wearerNow });
  }
}

/** A warning for whoever takes a wearer off the device; null without an open emergency. */
export function openEmergencyWords(row) {
  const open = row.alarms.filter(isOpenEmergency).map((alarm) => `${whoHad(alarm)} · ${labelOf(alarm)}`);
  if (!open.length) return null;
  return `An emergency is open: ${open.join(", ")}. It stays, unwatched, until someone closes it.`;
}

export function askToRelease(row) {
  const { device, wearer } = row;
  ask({
    title: wearer.name ? `Release ${wearer.name} from ${device}?` : `Release ${device}?`,
    warning: openEmergencyWords(row),
    text: "The device goes off duty and has no wearer, so its silence raises no alarm. A hand-over puts it on duty again.",
    action: "Release",
    submit: () => changeWearer(device, wearer, "POST", "release"),
  });
}

export function askToClose(alarm) {
  const who = whoHad(alarm);
  ask({
    title: `Close the ${labelOf(alarm).toLowerCase()} alarm of ${who}?`,
    text: `The monitor cannot tell whether it is over. Close it only if you know that ${who} is safe or in someone's care. It then leaves every screen, and does not remind again.`,
    action: "Close alarm",
    submit: () => call("POST", ["alarms", alarm.id, "close"]),
  });
}
