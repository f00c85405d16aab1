// Guarantees in words. Each must be true of the numbers as they are shown, so every bound is rounded to the weaker side.
import { allDigits, number, percent, range, ROUNDING } from "./format.js";

const SAMPLED = [
  "Sampled: the truth may be further off than any bound here.",
  "Some of this may come from StatsD lines with a sample rate or a fractional count.",
  "The bounds cover only what was stored, not what the sender left out or how weights were rounded.",
];

const FROM_BUCKETS = "Some of this came as a sender's own buckets: the bounds are as coarse as those, and assume that they are right.";

const trustsSender = ({ assumes }) => assumes === "sender_buckets";
const isExact = (guarantee) => !guarantee.epsilon && !guarantee.sampled && !trustsSender(guarantee);
const isRounded = (value) => number(value) !== allDigits(value);
const needsRandomOrder = ({ epsilon, assumes }) => epsilon > 0 && assumes === "random_order";

// The small term undoes binary rounding, which would make 98.9999% of 1 − 0.01.
const confidence = ({ delta }) => `${percent(Math.min(1 - delta + 1e-12, 0.999999), 6, "floor")} confidence`;
const surely = (guarantee) => (guarantee.delta ? `with ${confidence(guarantee)}` : "always");

// A figure is rounded after its bound was worked out, which adds to its error.
const within = (epsilon) => `within ${percent(epsilon + ROUNDING * (1 + epsilon), 2, "ceil")}`;

// A rank bound allows the value just after rank (½ + ε)n, so the upper end is strictly above that.
function percentiles(epsilon) {
  const steps = Math.min(5000, Math.floor(epsilon * 1e4 + 1e-6) + 1);
  return `p${(5000 - steps) / 100} and p${(5000 + steps) / 100}`;
}

// The bound on a figure's distance from the truth, and how sure it is. None where only the rank is bounded.
function valueBound(guarantee) {
  if (guarantee.value_epsilon != null) return [within(guarantee.value_epsilon), "always"];
  return guarantee.error === "relative" ? [within(guarantee.epsilon), surely(guarantee)] : null;
}

// A count as an estimate. Beyond 2^53 only its text has all the digits, and not every browser gives that.
export const counted = ({ count, wholeCount, lower, upper }) => ({ value: wholeCount ?? count, lower, upper, blurred: count >= 2 ** 53 && !wholeCount });

// What goes under a figure.
export function interval({ value, lower, upper, blurred }, guarantee) {
  if (lower == null) return "no values";
  if (guarantee.sampled) return guarantee.epsilon ? `${range(lower, upper)}, sampled` : "sampled";
  if (trustsSender(guarantee) && !guarantee.epsilon) return "as the sender states";
  if (isExact(guarantee)) return blurred ? "rounded" : isRounded(value) ? `exactly ${allDigits(value)}` : "exact";
  return `${range(lower, upper)}${needsRandomOrder(guarantee) ? ", if in random order" : ""}`;
}

// The same for a table, where 17 digits under each figure would drown the rest.
export const briefInterval = (estimate, guarantee) => (isExact(guarantee) ? "" : interval(estimate, guarantee));

export const bareCaption = (answers) =>
  answers.some(({ count, guarantee }) => count && isExact(guarantee)) ? "a figure with nothing beneath it has no error but rounding" : null;

// For the intervals of many answers of one sketch.
export function intervalsCaption(answers) {
  const doubtful = answers.find(({ guarantee }) => guarantee.epsilon && guarantee.delta);
  return doubtful ? `each interval alone has ${confidence(doubtful.guarantee)}` : null;
}

function exactSentence(subject, estimates, guarantee) {
  if (!isExact(guarantee)) return "The sketch has added no error to what was stored.";
  if (estimates.some(({ blurred }) => blurred)) return "The only error above is from rounding.";
  return `${subject} above is exact${estimates.some(({ value }) => isRounded(value)) ? "; a rounded one has all its digits beneath it" : ""}.`;
}

function rankSentences(guarantee, several) {
  const truth = guarantee.sampled ? "stored" : "true";
  const between = (epsilon) => `between the ${truth} ${percentiles(epsilon)}`;
  const median = `the median, before rounding, lies ${between(guarantee.epsilon)}`;
  if (needsRandomOrder(guarantee)) {
    return [
      `In any order of the values, the median, before rounding, lies ${between(guarantee.worst_case_epsilon)}.`,
      `Only if they came in random order, as latencies seldom do, does it lie ${between(guarantee.epsilon)},`,
      `and the interval hold the ${truth} median: each alone ${surely(guarantee)}.`,
    ];
  }
  if (!guarantee.delta) return [`With certainty, ${median}, and the interval holds the ${truth} median.`];
  return [
    several
      ? `Taken one at a time, each interval holds its ${truth} value with ${confidence(guarantee)}; that all hold at once is less sure.`
      : `The interval holds the ${truth} median with ${confidence(guarantee)}.`,
    `With the same confidence, ${median}.`,
  ];
}

// The first sentence is the one that matters most.
export function quantileSentences({ count, quantiles, guarantee }) {
  if (!count) return ["Nothing has arrived in this window."];
  const several = quantiles.length > 1;
  if (!guarantee.epsilon) return warned([exactSentence(several ? "Each quantile" : "The median", quantiles, guarantee)], guarantee);
  const truth = guarantee.sampled ? "stored" : "true";
  const bound = valueBound(guarantee);
  const ofValue = bound ? [`Each quantile above is ${bound[0]} of its ${truth} value, ${bound[1]}.`] : [];
  if (guarantee.error === "relative") return warned([...ofValue, `Each interval holds its ${truth} value, ${surely(guarantee)}.`], guarantee);
  const cause = guarantee.value_epsilon === null ? "An earlier release compacted some of this data, so only" : "Only";
  const unbounded = bound ? [] : [`${cause} the rank is bounded: how far off a value may be shows in its interval alone.`];
  return warned([...ofValue, ...rankSentences(guarantee, several), ...unbounded], guarantee);
}

// For counts of one counter, by the weakest of their guarantees.
export function countSentences(answers) {
  const weakest = answers.reduce((one, other) => (other.guarantee.epsilon > one.guarantee.epsilon ? other : one)).guarantee;
  const guarantee = { ...weakest, sampled: answers.some((one) => one.guarantee.sampled) };
  if (!guarantee.epsilon) return warned([exactSentence("Each count", answers.map(counted), guarantee)], guarantee);
  const truth = guarantee.sampled ? "what was stored" : "the true one";
  return warned([`Taken one at a time, each count above is ${within(guarantee.epsilon)} of ${truth} ${surely(guarantee)}.`], guarantee);
}

const warned = (sentences, guarantee) => [...(guarantee.sampled ? SAMPLED : []), ...sentences, ...(trustsSender(guarantee) ? [FROM_BUCKETS] : [])];

// In a few words, and a note, for these figures of one answer.
export function accuracy(estimates, guarantee) {
  const { epsilon, sampled, worst_case_epsilon: worst } = guarantee;
  const rank = (share) => `±${percent(share, 2, "ceil")}`;
  const assumption = needsRandomOrder(guarantee) && `${surely(guarantee)}, if in random order; ${rank(worst)} in any order`;
  if (sampled) return ["sampled", "no bound covers what the sender left out"];
  if (trustsSender(guarantee)) return [within(epsilon), "if the sender's buckets are right"];
  if (!epsilon) return estimates.some(({ value, blurred }) => blurred || isRounded(value)) ? [within(0), "only rounded"] : ["exact"];
  const [bound, sureness] = valueBound(guarantee) ?? [`rank ${rank(epsilon)}`, surely(guarantee)];
  return [bound, assumption || (estimates.length > 1 && sureness !== "always" ? `each alone ${sureness}` : sureness)];
}
