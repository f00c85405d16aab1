// The page of one sketch.
import { LIFETIME } from "./abilities.js";
import { linkTo } from "./address.js";
import { countChart, distributionChart, nothing, quantileChart } from "./charts.js";
import { html, quiet } from "./dom.js";
import { bytes, milliseconds, number, short, span } from "./format.js";
import { bareCaption, briefInterval, counted, countSentences, interval, intervalsCaption, quantileSentences } from "./guarantees.js";
import { histogramChart } from "./histogram.js";
import { howToSend } from "./welcome.js";

const MOST_ROWS = 50;
const LEAST_SLOTS = 15;
const NAMES = { 0.5: "Median", 0.9: "p90", 0.99: "p99", 0.999: "p99.9" };

const caption = (...parts) => quiet(parts.filter(Boolean).join(" · "));

const tile = (title, figure, note) =>
  html("section", { class: "card tile" }, html("h2", {}, title), html("p", { class: "figure" }, figure), quiet(note));

const card = (title, aside, body) =>
  html("section", { class: "card" }, html("div", { class: "spread" }, html("h2", {}, title), aside), body);

const choices = (field, title, options, chosen) =>
  html("div", { class: "choices", role: "group", "aria-label": title }, options.map((option) =>
    html("a", { href: linkTo({ [field]: option }), "aria-current": option === chosen && "true", "data-key": `${field} ${option}` }, option)));

export function sketchPage(data, view) {
  const { sketch } = data;
  const slots = sketch.window ? `${sketch.window.slot} slots kept for ${sketch.window.keep}` : "lifetime only";
  return [
    html("div", { class: "spread" },
      html("div", {},
        html("a", { class: "back", href: linkTo({ sketch: null, by: null, label: [] }), "data-key": "back" }, "‹ All sketches"),
        html("h1", {}, sketch.name),
        quiet([sketch.algorithm, `${number(sketch.series)} series`, bytes(sketch.bytes), slots].join(" · "))),
      choices("window", "Window", data.windows, data.window)),
    view.label.length > 0 && html("div", { class: "filters" }, view.label.map((label) => html("a", {
      href: linkTo({ label: view.label.filter((other) => other !== label) }), "aria-label": `Remove the filter ${label}`, "data-key": label,
    }, `${label} ×`))),
    sketch.series ? [data.lifetime ? counterParts(data) : quantileParts(data), data.by && labelTable(data, view)] : howToSend(sketch),
  ];
}

function overTime({ history: { points }, sketch, answer }) {
  // The empty slots before a young sketch's first value would squeeze its line into a corner.
  const start = Math.max(0, Math.min(points.findIndex(({ count }) => count), points.length - LEAST_SLOTS));
  return { points: points.slice(start), slot: milliseconds(sketch.window.slot), chosen: answer.window };
}

const statement = ([first, ...rest], doubtful) =>
  html("div", { class: doubtful ? "guarantee doubtful" : "guarantee" }, html("p", {}, first), rest.length > 0 && html("p", {}, rest.join(" ")));

function quantileParts(data) {
  const answer = data.distribution ? data.answer : data.median;
  if (!answer) return statement([`${data.sketch.algorithm} answers for one series at a time. Choose one below.`]);
  const { count, guarantee } = answer;
  const chart = (title, index, tone) =>
    card(title, caption("window shaded", intervalsCaption(data.history.points)), quantileChart({ title, index, tone, ...overTime(data) }));
  return [
    html("div", { class: "tiles" },
      answer.quantiles.map((one) => tile(NAMES[one.q], number(one.value), interval(one, guarantee))),
      tile("Values", count < 1e8 ? number(count) : short(count), `${span(answer.window)}${guarantee.sampled ? ", sampled" : ""}`)),
    statement(quantileSentences(answer), guarantee.sampled || guarantee.worst_case_epsilon > 0),
    data.history && html("div", { class: "pair" }, chart("Median over time", 0, ""), chart("p99 over time", 1, "tail")),
    data.distribution && distributionCard(data.distribution, answer),
  ];
}

function distributionCard({ histogram, evenlySpaced }, { window, quantiles }) {
  const title = "Distribution";
  if (!histogram) return card(title, caption(span(window), "estimated from quantiles, without the far tail"), distributionChart({ title, evenlySpaced }));
  if (!histogram.count) return card(title, null, nothing());
  const markers = quantiles.filter(({ q, value }) => q !== 0.9 && value != null).map(({ q, value }) => [NAMES[q], value]);
  const aside = caption(span(histogram.window), histogram.guarantee.sampled && "sampled", "counts on a log scale");
  return card(title, aside, histogramChart({ title, histogram, markers }));
}

function counterParts(data) {
  const { answer, lifetime, sketch } = data;
  const title = `Count for each ${sketch.window?.slot}`;
  const windowed = data.window !== LIFETIME;
  const countTile = (name, one) => tile(name, number(counted(one).value),
    [interval(counted(one), one.guarantee), one.window && span(one.window)].filter(Boolean).join(", "));
  return [
    html("div", { class: "tiles" }, countTile("Total", lifetime), windowed && countTile(`Last ${data.window}`, answer)),
    statement(countSentences(windowed ? [lifetime, answer] : [lifetime]), lifetime.guarantee.sampled),
    data.history && card(title, caption(intervalsCaption(data.history.points)), countChart({ title, ...overTime(data) })),
  ];
}

function labelTable({ answer, by, labels, lifetime }, view) {
  const groups = [...answer.groups].sort((one, other) => other.count - one.count);
  const estimate = (one, { guarantee }) => html("td", {}, number(one.value), quiet(briefInterval(one, guarantee)));
  const row = (group) => {
    const value = Object.hasOwn(group.labels, by) ? group.labels[by] : "";
    const label = [...view.label.filter((one) => !one.startsWith(`${by}=`)), `${by}=${value}`];
    return html("tr", {},
      html("th", { scope: "row" }, html("a", { href: linkTo({ label, by: null }), "data-key": `row ${value}` }, value || "(none)")),
      group.quantiles?.map((one) => estimate(one, group)),
      lifetime ? estimate(counted(group), group) : html("td", {}, number(group.count), group.guarantee.sampled && quiet("sampled")));
  };
  const titles = [by, ...(answer.quantiles ?? []).map(({ q }) => NAMES[q]), lifetime ? "Count" : "Values"];
  return card("By label", choices("by", "Label", labels.map(({ name }) => name), by), [
    html("div", { class: "scroll" }, html("table", {},
      html("thead", {}, html("tr", {}, titles.map((title) => html("th", { scope: "col" }, title)))),
      html("tbody", {}, groups.slice(0, MOST_ROWS).map(row)))),
    caption(groups.length > MOST_ROWS && `The ${MOST_ROWS} busiest of ${number(groups.length)}`, intervalsCaption(groups), bareCaption(groups)),
  ]);
}
