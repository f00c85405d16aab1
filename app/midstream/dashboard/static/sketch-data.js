// Everything that the page of one sketch shows, fetched together.
import { hasBuckets, isCounter, isLarge, isMedianOnly, LIFETIME, stepsOf, windowOf, windowsOf } from "./abilities.js";
import { hasSpan } from "./address.js";
import { milliseconds } from "./format.js";
import { get, pathOf, unless } from "./server.js";

const EVENLY_SPACED = Array.from({ length: 400 }, (_, n) => ((n + 0.5) / 400).toFixed(5));
// A narrow distribution needs the finest grid, and the chart joins the buckets of a wide one.
const FINEST_SCHEMA = 8;
// Keeps the URL short, however many label names a sketch has.
const MOST_SELECTORS = 16;

async function loadDistribution(sketch, ask) {
  const histogram = hasBuckets(sketch) && await unless(["unsupported", "answer_limit"], ask("histogram", { schema: FINEST_SCHEMA }));
  return histogram ? { histogram } : { evenlySpaced: (await ask("quantiles", { q: EVENLY_SPACED })).quantiles.map(({ value }) => value) };
}

// The count of the overflow series, which has no other label: a sender may have one called overflow too.
async function loadOverflow(labels, ask) {
  const others = labels.filter(({ name }) => name !== "overflow");
  if (others.length === labels.length) return null;
  return ask("count", { label: ["overflow=true", ...others.slice(0, MOST_SELECTORS - 1).map(({ name }) => `${name}=`)] });
}

// The time that the figures are for, and that of the charts: a span if the sketch has slots, or else a window.
function chooseTimes(sketch, view) {
  const windows = windowsOf(sketch);
  if (sketch.window && hasSpan(view)) {
    const [asked, steps] = [{ from: view.from, to: view.to }, stepsOf(sketch, view.step)];
    const step = steps.includes(view.step) ? view.step : steps[0];
    return { windows, spanned: true, steps, step, asked, charted: { step } };
  }
  const window = [view.window, "5m", windows[0]].find((one) => windows.includes(one));
  const longer = windowOf(sketch, window === LIFETIME ? Infinity : milliseconds(window), isLarge(sketch) ? 15 : 60);
  const asked = { window: window === LIFETIME ? null : window };
  return { windows, window, spanned: false, step: sketch.window?.slot, asked, charted: longer && { window: longer } };
}

export async function loadSketch(view) {
  const path = pathOf(view.sketch);
  const [sketch, { labels }] = await Promise.all([get(path), get(`${path}/labels`)]);
  const { asked, charted, ...times } = chooseTimes(sketch, view);
  // A label that is filtered on, or that has one value, would make a table of one row.
  const telling = labels.filter(({ name, values }) => values > 1 && !view.label.some((one) => one.startsWith(`${name}=`)));
  const by = (labels.find(({ name }) => name === view.by) ?? telling[0] ?? labels[0])?.name;
  const ask = (question, more) => get(`${path}/${question}`, { label: view.label, ...asked, ...more });

  const [answer, history, extra, overflow] = await Promise.all([
    isCounter(sketch) || isMedianOnly(sketch) ? ask("count", { by }) : ask("quantiles", { by, q: [0.5, 0.9, 0.99, 0.999] }),
    charted && ask("history", { q: [0.5, 0.99], ...charted }),
    isCounter(sketch) ? ask("count", { window: null, from: null, to: null })
      : isMedianOnly(sketch) ? unless(["unsupported"], ask("quantiles", { q: 0.5 }))
      : loadDistribution(sketch, ask),
    loadOverflow(labels, ask),
  ]);
  const shared = { sketch, labels, by, ...times, answer, history, overflow };
  if (isCounter(sketch)) return { ...shared, lifetime: extra };
  return isMedianOnly(sketch) ? { ...shared, median: extra } : { ...shared, distribution: extra };
}
