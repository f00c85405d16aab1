// The frame that all charts share: axes, and a readout that follows the pointer or the arrow keys.
import { html, svg } from "./dom.js";
import { short } from "./format.js";

const HEIGHT = 200;
const MARGIN = { left: 46, right: 8, top: 8, bottom: 22 };
// Where each chart's readout is, so that it stays there when the page refreshes.
const cursors = new Map();

export function ticks(low, high, most) {
  const rough = high / most - low / most;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((size) => size * power).find((size) => size >= rough);
  const first = Math.ceil(low / step);
  const length = Math.min(most + 1, Math.floor(high / step + 1e-9) - first + 1) || 0;
  return Array.from({ length }, (_, n) => Number(((first + n) * step).toPrecision(12)) + 0).filter(Number.isFinite);
}

// `x` and `y` are the ranges shown. `draw` and `xTicks` get the scales. Each of `stops` is an x and its readout.
export function plot({ key, title, tone = "", x, y, yTicks = () => ticks(...y, 5), yLabel = short, xTicks, draw, stops }) {
  const readout = html("div", { class: "readout", "aria-live": "polite" });
  const canvas = svg("svg", { "aria-hidden": "true", height: HEIGHT });
  const cursor = svg("line", { class: "cursor", y1: MARGIN.top, y2: HEIGHT - MARGIN.bottom, visibility: "hidden" });
  let toX, width;

  function point(index) {
    const stop = stops[index];
    if (stop) cursors.set(key, index);
    else cursors.delete(key);
    readout.textContent = stop ? stop.text : "";
    cursor.setAttribute("visibility", stop ? "visible" : "hidden");
    if (!stop || !toX) return;
    const at = toX(stop.x);
    for (const end of ["x1", "x2"]) cursor.setAttribute(end, at);
    readout.style.left = `${Math.max(0, at < width / 2 ? at + 10 : at - 10 - readout.offsetWidth)}px`;
  }

  function render() {
    width = frame.clientWidth;
    if (width <= MARGIN.left + MARGIN.right) return;
    const scale = ([low, high], from, to) => (value) => from + ((value / 2 - low / 2) / (high / 2 - low / 2)) * (to - from);
    toX = scale(x, MARGIN.left, width - MARGIN.right);
    const toY = scale(y, HEIGHT - MARGIN.bottom, MARGIN.top);
    canvas.setAttribute("width", width);
    canvas.replaceChildren(
      ...yTicks().flatMap((value) => [
        svg("line", { class: "grid", x1: MARGIN.left, x2: width - MARGIN.right, y1: toY(value), y2: toY(value) }),
        svg("text", { x: MARGIN.left - 7, y: toY(value) + 4, "text-anchor": "end" }, yLabel(value, Math.max(...y.map(Math.abs)))),
      ]),
      ...xTicks(Math.max(2, Math.floor(width / 85))).map(([value, text]) =>
        svg("text", { x: toX(value), y: HEIGHT - 5, "text-anchor": toX(value) > width - 24 ? "end" : "middle" }, text)),
      ...draw(toX, toY).flat().filter(Boolean),
      cursor,
    );
    point(cursors.get(key));
  }

  function follow(event) {
    const at = event.clientX - frame.getBoundingClientRect().left;
    const distances = stops.map((stop) => Math.abs(toX(stop.x) - at));
    point(distances.indexOf(Math.min(...distances)));
  }

  function step(event) {
    const now = cursors.get(key) ?? stops.length;
    const next = { ArrowLeft: now - 1, ArrowRight: now + 1, Home: 0, End: stops.length }[event.key];
    if (event.key === "Escape") point(null);
    if (next == null) return;
    event.preventDefault();
    point(Math.max(0, Math.min(stops.length - 1, next)));
  }

  const frame = html("div", {
    class: `chart ${tone}`, tabindex: 0, role: "group", "data-key": key, "aria-label": `${title}. The arrow keys read its points.`,
    pointermove: follow, pointerdown: follow, pointerleave: () => point(null), keydown: step,
    blur: () => queueMicrotask(() => frame.isConnected && point(null)),
  }, canvas, readout);
  const observer = new ResizeObserver(() => (frame.isConnected ? render() : observer.disconnect()));
  observer.observe(frame);
  return frame;
}
