// A distribution from exact bucket counts. Its heights are logarithmic, so that one value in a million shows.
import { bar, logTicks } from "./charts.js";
import { svg } from "./dom.js";
import { percent, range, short, values } from "./format.js";
import { plot, ticks } from "./plot.js";

const MOST_BARS = 64;
// Below a count of 1, which gives that a height.
const FLOOR = Math.log10(0.5);

// Joins the buckets that `binOf` gives the same number. None is ever split, so the counts stay exact.
function join(buckets, binOf) {
  const bins = new Map();
  for (const bucket of buckets) {
    const { lower, count } = bins.get(binOf(bucket)) ?? { lower: bucket.lower, count: 0 };
    bins.set(binOf(bucket), { lower, upper: bucket.upper, count: count + bucket.count });
  }
  return [...bins].map(([bin, rest]) => ({ bin, ...rest }));
}

// Each of the two layouts gives bars that are 1 wide and start at their `bin`, and a value's place among them.
function logarithmic({ buckets, schema }) {
  const positive = buckets.filter(({ upper }) => upper > 0);
  const index = ({ upper }) => Math.round(Math.log2(upper) * 2 ** schema) - 1;
  const joined = Math.ceil((index(positive.at(-1)) - index(positive[0]) + 1) / MOST_BARS);
  const binOf = (bucket) => Math.floor(index(bucket) / joined);
  // Zero has no place on this axis, so it stands apart.
  const zero = binOf(positive[0]) - 4;
  const place = (value) => (value ? (Math.log2(value) * 2 ** schema) / joined : zero + 0.5);
  const marks = (most) => [...(buckets[0].upper ? [] : [0]), ...logTicks(positive[0].lower || Number.MIN_VALUE, positive.at(-1).upper, most)];
  return { bars: join(buckets, (bucket) => (bucket.upper ? binOf(bucket) : zero)), place, marks };
}

function linear({ buckets }) {
  const [low, high] = [buckets[0].lower, buckets.at(-1).upper];
  const widest = Math.max(...[buckets[0], buckets.at(-1)].map(({ lower, upper }) => upper - lower));
  const width = Math.max(high / MOST_BARS - low / MOST_BARS, widest) || 1;
  const place = (value) => value / width + 0.5;
  const marks = (most) => (high > low ? ticks(low, high, most) : [low]);
  return { bars: join(buckets, ({ lower, upper }) => Math.floor(place(lower / 2 + upper / 2))), place, marks };
}

// Each of `markers` is a name and a value.
export function histogramChart({ title, histogram, markers }) {
  const { buckets, count: total, guarantee } = histogram;
  const { bars, place, marks } = (buckets[0].lower >= 0 && buckets.at(-1).upper > 0 ? logarithmic : linear)(histogram);
  const spare = Math.max(0.5, (12 - (bars.at(-1).bin - bars[0].bin)) / 2);
  const x = [bars[0].bin - spare, bars.at(-1).bin + 1 + spare];
  const tallest = Math.max(1, ...bars.map(({ count }) => Math.log10(count)));
  const y = [FLOOR, tallest + (tallest - FLOOR) * 0.15];
  const yTicks = () => ticks(0, y[1], 5).filter(Number.isInteger);

  const draw = (toX, toY) => {
    let free = -Infinity;
    const marker = ([name, value]) => {
      const at = toX(place(value));
      if (!(at >= Math.max(free, toX(x[0])) && at <= toX(x[1]))) return [];
      free = at + 38;
      return [
        svg("line", { class: "marker", x1: at, x2: at, y1: toY(y[1]) + 7, y2: toY(FLOOR) }),
        svg("text", { class: "marker-name", x: at, y: toY(y[1]) + 2, "text-anchor": "middle" }, name),
      ];
    };
    return [bars.map(({ bin, count }) => bar(toX, toY, bin, bin + 1, Math.log10(count), FLOOR)), ...markers.map(marker)];
  };
  let above = total;
  const stops = bars.map(({ bin, lower, upper, count }) => {
    above -= count;
    const lines = [
      upper || lower ? range(lower, upper) : "0",
      `${values(count)}, ${percent(count / total, 3)}${guarantee.sampled ? ", sampled" : ""}`,
      `${values(above)} higher`,
    ];
    return { x: bin + 0.5, text: lines.join("\n") };
  });
  const xTicks = (most) => marks(most).map((value) => [place(value), short(value)]);
  return plot({ key: title, title, x, y, yTicks, yLabel: (power) => short(10 ** power, 1e4), xTicks, draw, stops });
}
