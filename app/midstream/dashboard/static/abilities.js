// What a sketch can be asked, going by its description.
import { milliseconds } from "./format.js";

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

// A window of about `length` milliseconds and at least so many slots, as far as the sketch keeps them.
export const windowOf = ({ window }, length, slots) =>
  window && `${Math.min(milliseconds(window.keep), Math.max(length, slots * milliseconds(window.slot)))}ms`;
