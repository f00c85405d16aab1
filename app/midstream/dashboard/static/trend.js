// A history in a thumbnail: the median as a line, or a counter's counts as bars.
import { svg } from "./dom.js";

const [WIDTH, HEIGHT, MARGIN] = [120, 26, 2];
// The height stands for at least this share of the level, so that a steady median looks steady.
const LEAST_RANGE = 0.3;

function bars(points) {
  const [most, width] = [Math.max(...points.map(({ count }) => count)), WIDTH / points.length];
  return points.map(({ count }, n) => {
    const height = Math.max(1, (count / most) * HEIGHT);
    return count > 0 && svg("rect", { x: n * width, width: width - 1.5, y: HEIGHT - height, height });
  });
}

function line(points) {
  // Halves, whose differences cannot overflow.
  const halves = points.map(({ count, quantiles }) => (count ? quantiles[0].value / 2 : null));
  const known = halves.filter((half) => half != null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const middle = low / 2 + high / 2;
  const range = Math.max(high - low, Math.abs(middle) * LEAST_RANGE) || 1;
  const at = (half, n) => `${((n + 0.5) / points.length) * WIDTH},${HEIGHT / 2 - ((half - middle) / range) * (HEIGHT - 2 * MARGIN)}`;
  // An empty slot is a gap. A stroke of no length draws a dot, for a slot between two gaps.
  const steps = halves.map((half, n) => (half == null ? "" : halves[n - 1] == null ? `M${at(half, n)}h0` : `L${at(half, n)}`));
  return svg("path", { d: steps.join("") });
}

export const trend = (points) =>
  svg("svg", { class: "trend", width: WIDTH, height: HEIGHT, "aria-hidden": "true" }, points[0].quantiles ? line(points) : bars(points));
