// The page of one sketch.
import { linkTo } from "./address.js";
import { countChart, distributionChart, quantileChart } from "./charts.js";
import { html } from "./dom.js";
import { bytes, guaranteeSentence, interval, milliseconds, number, short, time } from "./format.js";
import { LIFETIME } from "./sketch-data.js";
import { howToSend } from "./welcome.js";

const MOST_ROWS = 50;
const NAMES = { 0.5: "Median", 0.9: "p90", 0.99: "p99" };

const quiet = (text) => html("span", { class: "quiet" }, text);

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

const spanOf = ({ answer, sketch }) =>
  answer.window ? `since ${time(answer.window.from, Math.min(milliseconds(sketch.window.slot), 36e5))}` : "over its lifetime";

const overTime = ({ history, sketch, answer }) =>
  ({ points: history.points, slot: milliseconds(sketch.window.slot), chosen: answer.window });

const sentence = (text) => html("p", { class: "guarantee" }, text);

function quantileParts(data) {
  const answer = data.distribution ? data.answer : data.median;
  if (!answer) return sentence(`${data.sketch.algorithm} answers for one series at a time. Choose one below.`);
  const chart = (title, index, tone) =>
    card(title, quiet("with its interval; the window is shaded"), quantileChart({ title, index, tone, ...overTime(data) }));
  return [
    html("div", { class: "tiles" },
      answer.quantiles.map((one) => tile(NAMES[one.q], number(one.value), interval(one, answer.guarantee))),
      tile("Values", answer.count < 1e8 ? number(answer.count) : short(answer.count), spanOf(data))),
    sentence(guaranteeSentence(answer, false)),
    data.history && html("div", { class: "pair" }, chart("Median over time", 0, ""), chart("p99 over time", 1, "tail")),
    data.distribution && card("Distribution", quiet(spanOf(data)), distributionChart({ title: "Distribution", values: data.distribution })),
  ];
}

function counterParts(data) {
  const { answer, lifetime, sketch } = data;
  const title = `Count for each ${sketch.window?.slot}`;
  return [
    html("div", { class: "tiles" },
      tile("Total", number(lifetime.count), interval(lifetime, lifetime.guarantee)),
      data.window !== LIFETIME && tile(`Last ${data.window}`, number(answer.count), `${interval(answer, answer.guarantee)}, ${spanOf(data)}`)),
    sentence(guaranteeSentence(lifetime.guarantee.epsilon >= answer.guarantee.epsilon ? lifetime : answer, true)),
    data.history && card(title, null, countChart({ title, ...overTime(data) })),
  ];
}

function labelTable({ answer, by, labels, lifetime }, view) {
  const groups = [...answer.groups].sort((one, other) => other.count - one.count);
  const estimate = (value, bounds, { guarantee }) => html("td", {}, number(value), guarantee.epsilon > 0 && quiet(interval(bounds, guarantee)));
  const row = (group) => {
    const value = Object.hasOwn(group.labels, by) ? group.labels[by] : "";
    const label = [...view.label.filter((one) => !one.startsWith(`${by}=`)), `${by}=${value}`];
    return html("tr", {},
      html("th", { scope: "row" }, html("a", { href: linkTo({ label, by: null }), "data-key": `row ${value}` }, value || "(none)")),
      group.quantiles?.map((one) => estimate(one.value, one, group)),
      lifetime ? estimate(group.count, group, group) : html("td", {}, number(group.count)));
  };
  const titles = [by, ...(answer.quantiles ?? []).map(({ q }) => NAMES[q]), lifetime ? "Count" : "Values"];
  return card("By label", choices("by", "Label", labels.map(({ name }) => name), by), [
    html("div", { class: "scroll" }, html("table", {},
      html("thead", {}, html("tr", {}, titles.map((title) => html("th", { scope: "col" }, title)))),
      html("tbody", {}, groups.slice(0, MOST_ROWS).map(row)))),
    groups.length > MOST_ROWS && quiet(`The ${MOST_ROWS} busiest of ${number(groups.length)}.`),
  ]);
}
