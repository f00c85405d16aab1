// Choosing a span in the reader's time zone, and saying what an answer covers of it.
import { hasSpan, linkTo } from "./address.js";
import { html } from "./dom.js";
import { fullTime, milliseconds } from "./format.js";

const MINUTE = 60_000;

// An address holds a time as the API takes it: RFC 3339, whose + may have become a space, or Unix seconds.
const momentOf = (text) => (text == null ? NaN : isNaN(text) ? Date.parse(text.replace(/ (?=\d\d:\d\d$)/, "+")) : text * 1000);
const inUtc = (moment) => new Date(moment).toISOString().replace(".000", "");
const inOwnZone = (moment) => new Date(moment - new Date(moment).getTimezoneOffset() * MINUTE).toJSON()?.slice(0, 19) ?? "";

const field = (name) => html("input", { type: "datetime-local", name, max: "9999-12-31T23:59" });
const [from, to] = [field("from"), field("to")];
// For each field, what the address says and how that was shown.
const filled = new Map();

// A field that was left alone keeps its text, because an hour comes twice when the clocks go back.
const entered = (input) => (input.value === filled.get(input).shown ? filled.get(input).text : input.value && inUtc(input.value));

function submit(event) {
  event.preventDefault();
  const chosen = { from: entered(from) || null, to: entered(to) || null };
  to.setCustomValidity(momentOf(chosen.to) <= momentOf(chosen.from) ? "Choose a time after From, or leave it empty." : "");
  if (form.reportValidity()) location.hash = linkTo(chosen);
}

// There is only one, so that what is being typed outlives a refresh.
const form = html("form", { class: "span", "aria-label": "Span", submit, input: () => to.setCustomValidity("") },
  html("label", {}, "From", from), html("label", {}, "To", to), html("button", {}, "Show"),
  html("span", { class: "quiet" }, `In your time zone, ${Intl.DateTimeFormat().resolvedOptions().timeZone}. An empty To means now.`));

export function spanForm(view, sketch) {
  if (!hasSpan(view)) return null;
  for (const input of [from, to]) {
    const [text, moment] = [view[input.name], momentOf(view[input.name])];
    if (form.isConnected && filled.get(input).text === text) continue;
    input.step = moment % MINUTE || (sketch && milliseconds(sketch.window.slot) % MINUTE) ? 1 : 60;
    input.value = inOwnZone(moment);
    filled.set(input, { text, shown: input.value });
    to.setCustomValidity("");
  }
  return form;
}

// The span to begin with: an answer's `window`, to the end of the slot that is still open.
export function spanOf(window, sketch) {
  const slot = milliseconds(sketch.window.slot);
  return { from: window.from, to: inUtc(Math.floor(Date.parse(window.to) / slot + 1) * slot) };
}

// What the figures cover, and why that is not what was asked for.
export function coverage({ sketch, answer: { window }, history }, view) {
  const { slot, keep } = sketch.window;
  const [start, end, askedStart, askedEnd] = [window.from, window.to, view.from, view.to].map(momentOf);
  if (!history.points.length) {
    return askedEnd <= start ? `This span is no longer kept. The sketch keeps ${keep}, back to ${fullTime(start)}.` : "This span has not begun.";
  }
  return [
    `Covers ${fullTime(start)} to ${fullTime(end)}.`,
    (start < askedStart || end > askedEnd) && `It is widened to whole slots of ${slot}.`,
    start > askedStart && `The earlier part is no longer kept: the sketch keeps ${keep}.`,
    !(end >= askedEnd) && "That is up to now.",
  ].filter(Boolean).join(" ");
}
