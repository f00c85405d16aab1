// A quantile over time with its band, counts for each step, and a distribution estimated from quantiles.
import { html, svg } from "./dom.js";
import { lengthOf, number, short, span, time, values } from "./format.js";
import { counted, interval } from "./guarantees.js";
import { plot, ticks } from "./plot.js";

const STEPS = [1, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 43200, 86400, 604800, 2592000, 31536000];
const BINS = 36;

export const nothing = () => html("p", { class: "quiet" }, "No values in this time.");

// What the two charts over time share. `chosen` is the window that the page's figures are for.
function timeline(points, slot, chosen) {
  // A point is one slot or several, and the slot that is still open is drawn whole.
  const edges = (point) => [Date.parse(point.from), Date.parse(point.from) + slot * Math.max(1, Math.ceil(lengthOf(point) / slot))];
  const x = [edges(points[0])[0], edges(points.at(-1))[1]];
  const xTicks = (most) => {
    const step = 1000 * (STEPS.find((seconds) => seconds * 1000 * most >= x[1] - x[0]) ?? STEPS.at(-1));
    const zone = new Date(x[0]).getTimezoneOffset() * 60_000;
    const marks = [];
    for (let at = Math.ceil((x[0] - zone) / step) * step + zone; at <= x[1]; at += step) marks.push([at, time(at, step)]);
    return marks;
  };
  const start = chosen && Date.parse(chosen.from);
  const shade = (toX, toY, y) => start > x[0] &&
    svg("rect", { class: "chosen", x: toX(start), width: toX(x[1]) - toX(start), y: toY(y[1]), height: toY(y[0]) - toY(y[1]) });
  const stepped = points.some((point) => lengthOf(point) > slot);
  const when = (point) => (stepped ? span(point, true) : time(point.from, slot));
  return { x, xTicks, shade, edges, when, middle: (point) => (edges(point)[0] + edges(point)[1]) / 2 };
}

export function quantileChart({ title, tone, points, index, slot, chosen }) {
  const { x, xTicks, shade, middle, when } = timeline(points, slot, chosen);
  const of = (point) => point.quantiles[index];
  const filled = points.filter((point) => point.count);
  if (!filled.length) return nothing();
  const low = Math.min(...filled.map((point) => of(point).lower));
  const high = Math.max(...filled.map((point) => of(point).upper));
  const room = (high - low) * 0.1 || Math.abs(high) * 0.1 || 1;
  const y = [Math.max(low >= 0 ? 0 : -Number.MAX_VALUE, low - room), Math.min(Number.MAX_VALUE, high + room)];
  // An empty slot is a gap in the line.
  const runs = [[]];
  for (const point of points) point.count ? runs.at(-1).push(point) : runs.push([]);
  const draw = (toX, toY) => {
    const path = (run, field) => run.map((point) => `${toX(middle(point))},${toY(of(point)[field])}`).join(" ");
    const shapes = (run) => {
      if (run.length > 1) {
        const outline = `${path(run, "upper")} ${path([...run].reverse(), "lower")}`;
        return [svg("polygon", { class: "band", points: outline }), svg("polyline", { class: "trace", points: path(run, "value") })];
      }
      const [at, { value, lower, upper }] = [toX(middle(run[0])), of(run[0])];
      const band = svg("rect", { class: "band", x: at - 4, width: 8, y: toY(upper), height: toY(lower) - toY(upper) });
      return [band, svg("circle", { class: "mark", cx: at, cy: toY(value), r: 2.5 })];
    };
    return [shade(toX, toY, y), ...runs.filter((run) => run.length).map(shapes)];
  };
  const stops = filled.map((point) => ({
    x: middle(point),
    text: `${when(point)}   ${number(of(point).value)}\n${interval(of(point), point.guarantee)}\n${values(point.count)}`,
  }));
  return plot({ key: title, title, tone, x, y, xTicks, draw, stops });
}

export function bar(toX, toY, from, to, height, floor = 0) {
  const width = toX(to) - toX(from);
  const gap = Math.min(1, width / 6);
  return svg("rect", { class: "bar", x: toX(from) + gap, width: width - 2 * gap, y: toY(height), height: toY(floor) - toY(height), rx: gap * 1.5 });
}

export function countChart({ title, points, slot, chosen }) {
  const { x, xTicks, shade, edges, middle, when } = timeline(points, slot, chosen);
  const y = [0, Math.max(5, ...points.map((point) => point.count)) * 1.05];
  const draw = (toX, toY) => [
    shade(toX, toY, y),
    points.map((point) => point.count > 0 && bar(toX, toY, ...edges(point), point.count)),
  ];
  const stops = points.map((point) => ({
    x: middle(point),
    text: `${when(point)}   ${number(counted(point).value)}\n${interval(counted(point), point.guarantee)}`,
  }));
  return plot({ key: title, title, x, y, xTicks, draw, stops });
}

// Round values for a logarithmic axis.
export function logTicks(low, high, most) {
  if (high / low < 8) return ticks(low, high, most);
  const [first, last] = [Math.floor(Math.log10(low)), Math.ceil(Math.log10(high))];
  const sizes = Math.log10(high / low) * 3 <= most + 1 ? [1, 2, 5] : Math.log10(high / low) * 2 <= most + 1 ? [1, 3] : [1];
  const marks = Array.from({ length: last - first + 1 }, (_, n) => sizes.map((size) => Number(`${size}e${first + n}`)))
    .flat().filter((mark) => mark >= low && mark <= high);
  return marks.filter((_, n) => n % Math.ceil(marks.length / (most + 1)) === 0);
}

// The values are evenly spaced quantiles in order, so each stands for the same share.
export function distributionChart({ title, evenlySpaced }) {
  if (evenlySpaced[0] == null) return nothing();
  const logarithmic = evenlySpaced[0] > 0 && evenlySpaced.at(-1) / evenlySpaced[0] > 30;
  const [place, unplace] = logarithmic ? [Math.log10, (at) => 10 ** at] : [Number, Number];
  const [low, high] = [place(evenlySpaced[0]), place(evenlySpaced.at(-1))];
  const x = high > low ? [low, high] : [low - (Math.abs(low) || 1), high + (Math.abs(high) || 1)];
  const width = x[1] / BINS - x[0] / BINS;
  const shares = Array(BINS).fill(0);
  for (const value of evenlySpaced) shares[Math.min(BINS - 1, Math.floor(place(value) / width - x[0] / width))] += 100 / evenlySpaced.length;
  const edge = (bin) => x[0] * (1 - bin / BINS) + x[1] * (bin / BINS);
  const xTicks = (most) => (logarithmic ? logTicks(evenlySpaced[0], evenlySpaced.at(-1), most) : ticks(...x, most)).map((mark) => [place(mark), short(mark)]);
  const draw = (toX, toY) => shares.map((share, bin) => share && bar(toX, toY, edge(bin), edge(bin + 1), share));
  const stops = shares.map((share, bin) => ({
    x: edge(bin + 0.5),
    text: `${number(unplace(edge(bin)))} to ${number(unplace(edge(bin + 1)))}\nabout ${share.toFixed(1)}% of values`,
  }));
  return plot({ key: title, title, x, y: [0, Math.max(...shares) * 1.05], yLabel: (share) => `${share}%`, xTicks, draw, stops });
}
