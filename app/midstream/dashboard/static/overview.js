// The table of sketches. It asks only about the rows on screen, a few at a time, and rests when answers are slow.
import { html, isSelected, quiet, refill } from "./dom.js";
import { COLUMNS, heading, knownCells, loadCells, remark } from "./overview-row.js";
import { pauseAfter } from "./server.js";

const AT_ONCE = 2;
// Rows that only pass by in a scroll are not asked about.
const SETTLE_MS = 150;
const TICK_MS = 1000;

const body = html("tbody");
const footer = html("p", { class: "quiet" });
const table = html("table", {},
  html("thead", {}, html("tr", {}, ["Sketch", ...COLUMNS].map((title) => html("th", { scope: "col" }, title)))), body);
const legend = quiet("Accuracy is that of the median and p99, or of a counter's count. " +
  "A bound on rank is for the figure before rounding, and does not say how far off its value is.");

export const overview = html("section", { class: "card overview" }, html("h1", {}, "Sketches"), legend, table, footer);

let rows = new Map();
let asking = 0;
let timer;

const watcher = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) {
    const row = rows.get(target.dataset.name);
    if (row?.element === target) row.onScreen = isIntersecting;
  }
  wakeIn(SETTLE_MS);
});

function wakeIn(delay) {
  clearTimeout(timer);
  timer = setTimeout(askWhatIsDue, delay);
}

function askWhatIsDue() {
  if (document.hidden || !overview.isConnected) return;
  const shown = [...rows.values()].filter((row) => row.onScreen && !knownCells(row.sketch));
  // One pause for all of them, because it is their sum that the server pays.
  const pause = pauseAfter(shown.reduce((sum, row) => sum + row.took, 0));
  const due = shown.filter((row) => !row.busy && performance.now() - row.answered >= pause);
  due.sort((one, other) => one.answered - other.answered || 0).slice(0, AT_ONCE - asking).forEach(update);
  wakeIn(TICK_MS);
}

async function update(row) {
  const started = performance.now();
  row.busy = true;
  asking++;
  const cells = await loadCells(row.sketch).catch((error) => (error.hidden ? null : remark(error.message, "bad")));
  row.busy = false;
  asking--;
  if (cells) {
    Object.assign(row, { answered: performance.now(), took: performance.now() - started });
    if (!isSelected(row.element)) fill(row, knownCells(row.sketch) ?? cells);
  }
  askWhatIsDue();
}

// The heading stays where it is, so that its link keeps the focus.
function fill({ element, head }, cells) {
  while (head.nextSibling) head.nextSibling.remove();
  element.append(...cells);
}

function newRow({ name }) {
  const head = html("th", { scope: "row" });
  const element = html("tr", { "data-name": name }, head, remark("…"));
  watcher.observe(element);
  return { element, head, onScreen: false, busy: false, took: 0, answered: -Infinity };
}

// Rows outlive a refresh of the list, and a visit to a sketch, with their answers.
export function listInOverview(sketches, note) {
  const before = rows;
  rows = new Map(sketches.map((sketch) => [sketch.name, Object.assign(before.get(sketch.name) ?? newRow(sketch), { sketch })]));
  for (const [name, { element }] of before) if (!rows.has(name)) watcher.unobserve(element);
  for (const row of rows.values()) {
    const [head, known] = [html("th", { scope: "row" }, heading(row.sketch)), knownCells(row.sketch)];
    if (!head.isEqualNode(row.head)) refill(row.head, [...head.childNodes]);
    if (known) fill(Object.assign(row, { answered: -Infinity }), known);
  }
  const elements = [...rows.values()].map(({ element }) => element);
  if (elements.length !== body.children.length || elements.some((element, n) => element !== body.children[n])) refill(body, elements);
  table.hidden = legend.hidden = !rows.size;
  footer.hidden = !note;
  refill(footer, note);
  wakeIn(SETTLE_MS);
}
