// One sketch in the overview: what to ask about it, and the cells that show the answers.
import { linkTo } from "./address.js";
import { isCounter, isLarge, isMedianOnly, windowOf } from "./abilities.js";
import { html, quiet } from "./dom.js";
import { lengthOf, number, span, values } from "./format.js";
import { accuracy, counted } from "./guarantees.js";
import { get, pathOf } from "./server.js";
import { trend } from "./trend.js";

const WINDOW_MS = 300_000;

export const COLUMNS = ["Median", "p99", "Count", "Per second", "Trend", "Accuracy"];

export const heading = ({ name, algorithm, series, damaged }) => [
  html("a", { href: linkTo({ sketch: name, by: null, label: [] }), "data-key": name }, name),
  !damaged && quiet(`${algorithm} · ${number(series)} series`),
];

export const remark = (text, tone = "") => [html("td", { class: `remark ${tone}`, colspan: COLUMNS.length }, text)];

// The cells of a sketch that there is nothing to ask about.
export function knownCells({ damaged, series }) {
  if (damaged) return remark("Damaged: its stored state failed its checks.", "bad");
  return series ? null : remark("No data yet.");
}

export async function loadCells(sketch) {
  const ask = (question, more) => get(`${pathOf(sketch.name)}/${question}`, { window: windowOf(sketch, WINDOW_MS, 1), ...more });
  if (isMedianOnly(sketch) && sketch.series > 1) {
    const { count, guarantee } = await ask("count");
    return remark(`${values(count)}${guarantee.sampled ? ", sampled" : ""}. Each series has its own median; open it to choose one.`);
  }
  const answer = await (isCounter(sketch) ? ask("count") : ask("quantiles", { q: isMedianOnly(sketch) ? 0.5 : [0.5, 0.99] }));
  if (!answer.count) return remark(`Nothing ${span(answer.window)}.`);
  const history = sketch.window && await ask("history", { window: windowOf(sketch, 0, isLarge(sketch) ? 5 : 15) });
  return cells(answer, history);
}

function cells(answer, history) {
  const { quantiles, count, window, guarantee } = answer;
  const seconds = window && lengthOf(window) / 1000;
  const [bound, note] = accuracy(quantiles ?? [counted(answer)], guarantee);
  const contents = [
    quantiles && number(quantiles[0].value),
    quantiles?.[1] && number(quantiles[1].value),
    [number(counted(answer).value), quiet(span(window))],
    seconds > 0 && number(Number((count / seconds).toPrecision(3))),
    history && [trend(history.points), quiet(`${quantiles ? "median " : ""}${span(history.window)}`)],
    [bound, note && quiet(note)],
  ];
  return contents.map((content, column) => html("td", { "data-title": COLUMNS[column], class: !content && "none" }, content || "–"));
}
