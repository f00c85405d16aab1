// Asking the server. A failure is an Error with the reply's status, or with none if nothing answered.
import { toQuery } from "./address.js";

const TIMEOUT_MS = 30_000;
const LEAST_PAUSE_MS = 5000;
const MOST_PAUSE_MS = 120_000;
const PAUSE_FOR_EACH_MS = 10;

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (text) => sessionStorage.setItem("token", text),
};

// A slow answer is asked for less often, so that an open page never keeps the server busy.
export const pauseAfter = (took) => Math.max(LEAST_PAUSE_MS, Math.min(MOST_PAUSE_MS, PAUSE_FOR_EACH_MS * took));

export const pathOf = (name) => `sketches/${encodeURIComponent(name)}`;

// A count may have more digits than a Number holds.
function keepDigits(key, value, context) {
  if (key === "count" && /^\d{16,}$/.test(context?.source)) this.wholeCount = BigInt(context.source);
  return value;
}

// From a hidden tab it asks nothing, and fails with `hidden`.
export async function get(path, parameters = {}) {
  if (document.hidden) throw Object.assign(new Error("The tab is hidden"), { hidden: true });
  const headers = token.get() ? { Authorization: `Bearer ${token.get()}` } : {};
  let response, body;
  try {
    response = await fetch(`v1/${path}?${toQuery(parameters)}`, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
    const text = await response.text();
    body = JSON.parse(text, /"count":\d{16}/.test(text) ? keepDigits : undefined);
  } catch {
    throw new Error("The server does not answer");
  }
  if (!response.ok) throw Object.assign(new Error(body.detail), { status: response.status, code: body.code });
  return body;
}

// For a question that some sketches have no answer to: null if it is refused with one of `codes`.
export const unless = (codes, asking) => asking.catch((error) => (codes.includes(error.code) ? null : Promise.reject(error)));
