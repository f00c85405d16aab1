// What a sketch can be asked, going by its description.
import { milliseconds } from "./format.js";

const STEPS = ["10s", "1m", "5m", "15m", "1h", "6h", "1d"];
const WINDOWS = ["1m", "5m", "15m", "1h", "6h", "1d", "7d"];
// The cost of a history grows with series times slots.
const MANY_SERIES = 1000;

export const LIFETIME = "lifetime";

export const isCounter = ({ kind }) => kind === "counter";
export const isMedianOnly = ({ algorithm }) => ["remedian", "munro-paterson"].includes(algorithm);
export const hasBuckets = ({ algorithm }) => ["kll", "log-histogram"].includes(algorithm);
export const isLarge = ({ series }) => series > MANY_SERIES;

export function windowsOf({ window }) {
  if (!window) return [LIFETIME];
  const fits = (text) => milliseconds(text) >= milliseconds(window.slot) && milliseconds(text) < milliseconds(window.keep);
  return [...WINDOWS.filter(fits), window.keep, LIFETIME];
}

// The steps that its history can take, shortest first. An address may ask for one that is not usually offered.
export function stepsOf({ window }, asked) {
  const fits = (length) => length > milliseconds(window.slot) && length % milliseconds(window.slot) === 0 && length < milliseconds(window.keep);
  const unusual = /^\d+[smhd]$/.test(asked) ? [asked] : [];
  const longer = [...new Set([...STEPS, ...unusual])].filter((step) => fits(milliseconds(step)));
  return [window.slot, ...longer.sort((one, other) => milliseconds(one) - milliseconds(other))];
}

// A window of about `length` milliseconds and at least so many slots, as far as the sketch keeps them.
export const windowOf = ({ window }, length, slots) =>
  window && `${Math.min(milliseconds(window.keep), Math.max(length, slots * milliseconds(window.slot)))}ms`;
