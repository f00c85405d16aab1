// Numbers and times as text.

const UNITS = { ms: 1, s: 1e3, m: 6e4, h: 36e5, d: 864e5, w: 6048e5, y: 31536e6 };
const DIGITS = 5;

// The most that `number` moves a value, relatively, when it rounds to the nearest.
export const ROUNDING = 5 / 10 ** DIGITS;

export const milliseconds = (duration) =>
  [...duration.matchAll(/(\d+)(ms|[smhdwy])/g)].reduce((sum, [, digits, unit]) => sum + digits * UNITS[unit], 0);

const notationFor = (size) => (size >= 1e15 || (size && size < 1e-4) ? "scientific" : "standard");

export function number(value, roundingMode = "halfExpand") {
  if (value == null) return "–";
  const size = Math.abs(Number(value));
  const digits = size >= 10 ** DIGITS && size < 1e15 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: DIGITS };
  return value.toLocaleString("en", { notation: notationFor(size), ...digits, roundingMode });
}

export const allDigits = (value) =>
  value.toLocaleString("en", typeof value === "bigint" ? {} : { notation: notationFor(Math.abs(value)), maximumSignificantDigits: 17 });

// Rounded outwards, so that it still holds.
export const range = (lower, upper) =>
  upper == null ? `at least ${number(lower, "floor")}` : `${number(lower, "floor")} to ${number(upper, "ceil")}`;

// Marks on one axis pass the same `largest`, so that they are written alike.
export const short = (value, largest = Math.abs(value)) =>
  largest >= 1e4 && largest < 1e15
    ? value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 4 })
    : number(value);

export const percent = (share, digits, roundingMode) =>
  share.toLocaleString("en", { style: "percent", maximumSignificantDigits: digits, roundingMode });

export const values = (count) => `${number(count)} ${count === 1 ? "value" : "values"}`;

export const bytes = (count) =>
  count < 1e3 ? `${count} B` : count < 1e6 ? `${(count / 1e3).toFixed(0)} KB` : `${(count / 1e6).toFixed(1)} MB`;

// As exactly as marks that are `step` milliseconds apart need.
export function time(moment, step) {
  const day = { month: "short", day: "numeric" };
  const clock = { hour: "2-digit", minute: "2-digit", hourCycle: "h23", second: step < UNITS.m ? "2-digit" : undefined };
  return new Date(moment).toLocaleString("en", step >= UNITS.d ? day : step >= 6 * UNITS.h ? { ...day, ...clock } : clock);
}

export const lengthOf = ({ from, to }) => Date.parse(to) - Date.parse(from);

// With its day and the reader's time zone, so that it can be told to someone else.
export const fullTime = (moment) => new Date(moment).toLocaleString("en", {
  month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", hourCycle: "h23", timeZoneName: "short",
  second: new Date(moment) % UNITS.m ? "2-digit" : undefined,
});

// What an answer's `window` covers, which is whole slots and so more than was asked for. `ended` if it may stop before now.
export function span(window, ended = false) {
  if (!window) return "over its lifetime";
  const step = lengthOf(window) >= 12 * UNITS.h ? 6 * UNITS.h : Date.parse(window.from) % UNITS.m ? UNITS.s : UNITS.m;
  if (!ended) return `since ${time(window.from, step)}`;
  return `${time(window.from, step)} to ${time(window.to, Date.parse(window.to) % UNITS.m ? Math.min(step, UNITS.s) : step)}`;
}
