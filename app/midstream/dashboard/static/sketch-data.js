// Everything that the page of one sketch shows, fetched together.
import { hasBuckets, isCounter, isLarge, isMedianOnly, LIFETIME, windowOf, windowsOf } from "./abilities.js";
import { milliseconds } from "./format.js";
import { get, pathOf, unless } from "./server.js";

const EVENLY_SPACED = Array.from({ length: 400 }, (_, n) => ((n + 0.5) / 400).toFixed(5));
// A narrow distribution needs the finest grid, and the chart joins the buckets of a wide one.
const FINEST_SCHEMA = 8;

async function loadDistribution(sketch, ask) {
  const histogram = hasBuckets(sketch) && await unless(["unsupported", "answer_limit"], ask("histogram", { schema: FINEST_SCHEMA }));
  return histogram ? { histogram } : { evenlySpaced: (await ask("quantiles", { q: EVENLY_SPACED })).quantiles.map(({ value }) => value) };
}

export async function loadSketch(view) {
  const path = pathOf(view.sketch);
  const [sketch, { labels }] = await Promise.all([get(path), get(`${path}/labels`)]);
  const windows = windowsOf(sketch);
  const window = [view.window, "5m", windows[0]].find((one) => windows.includes(one));
  // A label that is filtered on, or that has one value, would make a table of one row.
  const telling = labels.filter(({ name, values }) => values > 1 && !view.label.some((one) => one.startsWith(`${name}=`)));
  const by = (labels.find(({ name }) => name === view.by) ?? telling[0] ?? labels[0])?.name;
  const selection = { label: view.label, window: window === LIFETIME ? null : window };
  const ask = (question, more) => get(`${path}/${question}`, { ...selection, ...more });
  const charted = windowOf(sketch, window === LIFETIME ? Infinity : milliseconds(window), isLarge(sketch) ? 15 : 60);

  const [answer, history, extra] = await Promise.all([
    isCounter(sketch) || isMedianOnly(sketch) ? ask("count", { by }) : ask("quantiles", { by, q: [0.5, 0.9, 0.99, 0.999] }),
    charted && ask("history", { q: [0.5, 0.99], window: charted }),
    isCounter(sketch) ? ask("count", { window: null })
      : isMedianOnly(sketch) ? unless(["unsupported"], ask("quantiles", { q: 0.5 }))
      : loadDistribution(sketch, ask),
  ]);
  const shared = { sketch, labels, by, windows, window, answer, history };
  if (isCounter(sketch)) return { ...shared, lifetime: extra };
  return isMedianOnly(sketch) ? { ...shared, median: extra } : { ...shared, distribution: extra };
}
