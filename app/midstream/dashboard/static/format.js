// Numbers, times and guarantees in words.

const UNITS = { ms: 1, s: 1e3, m: 6e4, h: 36e5, d: 864e5, w: 6048e5, y: 31536e6 };

export const milliseconds = (duration) =>
  [...duration.matchAll(/(\d+)(ms|[smhdwy])/g)].reduce((sum, [, digits, unit]) => sum + digits * UNITS[unit], 0);

// An interval is rounded outwards, so that it still holds.
export function number(value, roundingMode = "halfExpand") {
  if (value == null) return "–";
  const size = Math.abs(value);
  const options = size >= 1e15 || (size && size < 1e-4)
    ? { notation: "scientific", maximumSignificantDigits: 4 }
    : size >= 1e4 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: size >= 1000 ? 5 : 4 };
  return value.toLocaleString("en", { ...options, roundingMode });
}

// Marks on one axis pass the same `largest`, so that they are written alike.
export const short = (value, largest = Math.abs(value)) =>
  largest >= 1e4 && largest < 1e15
    ? value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 4 })
    : number(value);

export function interval({ lower, upper }, guarantee) {
  if (lower == null) return "no values";
  if (!guarantee.epsilon) return "exact";
  if (lower === upper) return "± 0";
  return upper == null ? `at least ${number(lower, "floor")}` : `${number(lower, "floor")} to ${number(upper, "ceil")}`;
}

export const bytes = (count) =>
  count < 1e3 ? `${count} B` : count < 1e6 ? `${(count / 1e3).toFixed(0)} KB` : `${(count / 1e6).toFixed(1)} MB`;

// As exactly as marks that are `step` milliseconds apart need.
export function time(moment, step) {
  const day = { month: "short", day: "numeric" };
  const clock = { hour: "2-digit", minute: "2-digit", hourCycle: "h23", second: step < UNITS.m ? "2-digit" : undefined };
  return new Date(moment).toLocaleString("en", step >= UNITS.d ? day : step >= 6 * UNITS.h ? { ...day, ...clock } : clock);
}

const percent = (share, roundingMode, digits) =>
  share.toLocaleString("en", { style: "percent", maximumSignificantDigits: digits, roundingMode });

export function guaranteeSentence({ count, guarantee }, isCounter) {
  const { error, epsilon, delta, assumes } = guarantee;
  if (!count) return "Nothing has arrived in this window.";
  if (!epsilon) return isCounter ? "This count is exact." : "These figures are exact.";
  const sure = delta ? `With ${percent(Math.min(1 - delta + 1e-12, 0.999999), "floor", 6)} confidence` : "With certainty";
  const within = percent(epsilon, "ceil", 2);
  if (isCounter) return `${sure}, each count is within ${within} of the true one.`;
  if (error === "relative") return `${sure}, each quantile is within ${within} of its true value.`;
  const [low, high] = [Math.max(0, Math.floor((0.5 - epsilon) * 1e4) / 100), Math.min(100, Math.ceil((0.5 + epsilon) * 1e4) / 100)];
  const caveat = assumes === "random_order" ? " That holds only if the values came in random order, as latencies seldom do." : "";
  return `${sure}, the median shown lies between the true p${low} and p${high}, and each interval holds its true value.${caveat}`;
}
