import { LIMIT_NAMES } from "./names.js";

export const ABSENT = "– –";

/** The two largest units: 45 s, 3 min 20 s, 2 d 5 h. */
export function duration(seconds) {
  let rest = Math.max(0, Math.round(seconds));
  const parts = [];
  for (const [size, unit] of [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
    [1, "s"],
  ]) {
    const amount = Math.floor(rest / size);
    rest %= size;
    if (amount || parts.length) parts.push([amount, unit]);
  }
  const shown = parts.slice(0, 2).filter(([amount]) => amount);
  return shown.map((part) => part.join(" ")).join(" ") || "0 s";
}

const TIME = { hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" };

export const timeOfDay = (unixSeconds) => new Date(unixSeconds * 1000).toLocaleTimeString([], TIME);

export const hourAndMinute = (unixSeconds) =>
  new Date(unixSeconds * 1000).toLocaleTimeString([], { ...TIME, second: undefined });

export function dateAndTime(unixSeconds) {
  const date = new Date(unixSeconds * 1000);
  const year = date.getFullYear() === new Date().getFullYear() ? undefined : "numeric";
  return date.toLocaleString([], { year, month: "short", day: "numeric", ...TIME });
}

export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** The monitor's own `text`, with the key of each limit put in words. */
export const withLimitNames = (text) => text.replace(/[a-z]+(_[a-z]+)+/g, (key) => LIMIT_NAMES[key] ?? key);

// Unicode takes no accent off these letters.
const PLAIN_LETTERS = { ø: "o", ł: "l", đ: "d", ð: "d", ħ: "h", ı: "i", ß: "ss", æ: "ae", œ: "oe", þ: "th" };

/** `text` without case or accents, as it is typed in a hurry. */
export const searchable = (text) =>
  text
    .normalize("NFKD")
    .toLowerCase()
    .replace(/\p{Mn}/gu, "")
    .replace(/[^ -~]/g, (letter) => PLAIN_LETTERS[letter] ?? letter);
