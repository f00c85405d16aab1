// Asking the server. A failure is an Error with the reply's status, or with none if nothing answered.
import { toQuery } from "./address.js";

const TIMEOUT_MS = 30_000;

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (text) => sessionStorage.setItem("token", text),
};

export async function get(path, parameters = {}) {
  const headers = token.get() ? { Authorization: `Bearer ${token.get()}` } : {};
  let response, body;
  try {
    response = await fetch(`v1/${path}?${toQuery(parameters)}`, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
    body = await response.json();
  } catch {
    throw new Error("The server does not answer");
  }
  if (!response.ok) throw Object.assign(new Error(body.detail), { status: response.status, code: body.code });
  return body;
}
