// Addresses are relative, so that a proxy may serve the monitor under any path.

import { withLimitNames } from "./format.js";

const TIMEOUT_MS = 60_000;

export function apiUrl(path, query = {}) {
  const search = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  return `api/v1/${path.map(encodeURIComponent).join("/")}${search.size ? `?${search}` : ""}`;
}

/** The API's errors speak to programmers, of tokens, routes and the keys of limits. */
function plainError(status, body) {
  if (status === 401) return "you are logged out";
  if (!body?.error) return `the monitor answered ${status}`;
  return withLimitNames(body.error.replace(/; \/api\/.*/, ""));
}

/**
 * `values` are a GET's query, or else the body.
 * Throws an Error whose message can be shown as it is, with the `status` of the answer if there was one.
 */
export async function call(method, path, values) {
  const [query, sent] = method === "GET" ? [values] : [{}, JSON.stringify(values)];
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  let response;
  try {
    response = await fetch(apiUrl(path, query), { method, body: sent, signal });
  } catch {
    throw new Error("the monitor did not answer");
  }
  const body = await response.json().catch(() => null);
  if (response.ok) return body;
  throw Object.assign(new Error(plainError(response.status, body)), { status: response.status });
}

export const deviceLink = (name) => `#/devices/${encodeURIComponent(name)}`;
