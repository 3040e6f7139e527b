// Which destinations have taken an alarm's message, and when.

import { timeOfDay } from "./format.js";

/** It says "sent" and not "heard": a broker takes a message even if nobody listens. */
export function sentTo(alarm) {
  const parts = (alarm.told ?? []).map(({ destination, at_s }) => `${destination} at ${timeOfDay(at_s)}`);
  return parts.length ? `Sent to ${parts.join(", ")}` : "";
}
