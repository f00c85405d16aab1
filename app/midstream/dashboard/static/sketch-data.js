// Everything that the page of one sketch shows, fetched together.
import { milliseconds } from "./format.js";
import { get } from "./server.js";

const WINDOWS = ["1m", "5m", "15m", "1h", "6h", "1d", "7d"];
const MEDIAN_ONLY = ["remedian", "munro-paterson"];
const LEAST_SLOTS_CHARTED = 60;
const EVENLY_SPACED = Array.from({ length: 400 }, (_, n) => ((n + 0.5) / 400).toFixed(5));

export const LIFETIME = "lifetime";

function windowsOf({ window }) {
  if (!window) return [LIFETIME];
  const fits = (text) => milliseconds(text) >= milliseconds(window.slot) && milliseconds(text) < milliseconds(window.keep);
  return [...WINDOWS.filter(fits), window.keep, LIFETIME];
}

function chartedWindow(sketch, chosen) {
  const keep = milliseconds(sketch.window.keep);
  const least = LEAST_SLOTS_CHARTED * milliseconds(sketch.window.slot);
  return `${Math.min(keep, Math.max(least, chosen === LIFETIME ? keep : milliseconds(chosen)))}ms`;
}

export async function loadSketch(view) {
  const path = `sketches/${encodeURIComponent(view.sketch)}`;
  const [sketch, { labels }] = await Promise.all([get(path), get(`${path}/labels`)]);
  const isCounter = sketch.kind === "counter";
  const medianOnly = MEDIAN_ONLY.includes(sketch.algorithm);
  const windows = windowsOf(sketch);
  const window = [view.window, "5m", windows[0]].find((one) => windows.includes(one));
  // A label that is filtered on, or that has one value, would make a table of one row.
  const telling = labels.filter(({ name, values }) => values > 1 && !view.label.some((one) => one.startsWith(`${name}=`)));
  const by = (labels.find(({ name }) => name === view.by) ?? telling[0] ?? labels[0])?.name;
  const selection = { label: view.label, window: window === LIFETIME ? null : window };
  const ask = (question, more) => get(`${path}/${question}`, { ...selection, ...more });

  const [answer, history, extra] = await Promise.all([
    isCounter || medianOnly ? ask("count", { by }) : ask("quantiles", { by, q: [0.5, 0.9, 0.99] }),
    sketch.window && ask("history", { q: [0.5, 0.99], window: chartedWindow(sketch, window) }),
    isCounter ? ask("count", { window: null })
      : medianOnly ? ask("quantiles", { q: 0.5 }).catch((error) => (error.code === "unsupported" ? null : Promise.reject(error)))
      : ask("quantiles", { q: EVENLY_SPACED }),
  ]);
  const shared = { sketch, labels, by, windows, window, answer, history };
  if (isCounter) return { ...shared, lifetime: extra };
  return medianOnly ? { ...shared, median: extra } : { ...shared, distribution: extra.quantiles.map(({ value }) => value) };
}
