// The page of one sketch.
import { LIFETIME } from "./abilities.js";
import { hasSpan, linkTo, linkToOverview, NO_SPAN } from "./address.js";
import { countChart, distributionChart, nothing, quantileChart } from "./charts.js";
import { html, quiet } from "./dom.js";
import { bytes, milliseconds, number, short, span } from "./format.js";
import { bareCaption, briefInterval, counted, countSentences, interval, intervalsCaption, quantileSentences } from "./guarantees.js";
import { histogramChart } from "./histogram.js";
import { lostLabels } from "./lost-labels.js";
import { coverage, spanForm, spanOf } from "./span.js";
import { howToSend } from "./welcome.js";

const MOST_ROWS = 50;
const LEAST_SLOTS = 15;
const SPAN = "from…to";
const NAMES = { 0.5: "Median", 0.9: "p90", 0.99: "p99", 0.999: "p99.9" };

const caption = (...parts) => quiet(parts.filter(Boolean).join(" · "));

const tile = (title, figure, note) =>
  html("section", { class: "card tile" }, html("h2", {}, title), html("p", { class: "figure" }, figure), quiet(note));

const card = (title, aside, body) =>
  html("section", { class: "card" }, html("div", { class: "spread" }, html("h2", {}, title), aside), body);

const choices = (title, options, chosen, changesFor) =>
  html("div", { class: "choices", role: "group", "aria-label": title }, options.map((option) =>
    html("a", { href: linkTo(changesFor(option)), "aria-current": option === chosen && "true", "data-key": `${title} ${option}` }, option)));

function windowChoices({ sketch, windows, window, spanned, answer, history }) {
  const toSpan = () => (spanned ? {} : spanOf(answer.window ?? history.window, sketch));
  return choices("Window", sketch.window ? [...windows, SPAN] : windows, spanned ? SPAN : window,
    (option) => (option === SPAN ? toSpan() : { window: option, ...NO_SPAN }));
}

function spanParts(data, view) {
  if (!data.spanned) return hasSpan(view) && html("p", { class: "note warning" }, "This sketch has no slots, so it shows its lifetime and not the chosen span.");
  const steps = data.steps.length > 1 && data.history.points.length > 0 &&
    html("div", { class: "spread" }, quiet("Step"), choices("Step", data.steps, data.step, (step) => ({ step })));
  return [spanForm(view, data.sketch), html("div", { class: "spread" }, html("p", { class: "coverage" }, coverage(data, view)), steps)];
}

export const backLink = () => html("a", { class: "back", href: linkToOverview(), "data-key": "back" }, "‹ All sketches");

export function sketchPage(data, view, refusals) {
  const { sketch } = data;
  const slots = sketch.window ? `${sketch.window.slot} slots kept for ${sketch.window.keep}` : "lifetime only";
  return [
    html("div", { class: "spread" },
      html("div", {},
        backLink(),
        html("h1", {}, sketch.name),
        quiet([sketch.algorithm, `${number(sketch.series)} series`, bytes(sketch.bytes), slots].join(" · "))),
      windowChoices(data)),
    spanParts(data, view),
    refusals,
    lostLabels(data),
    view.label.length > 0 && html("div", { class: "filters" }, view.label.map((label) => html("a", {
      href: linkTo({ label: view.label.filter((other) => other !== label) }), "aria-label": `Remove the filter ${label}`, "data-key": label,
    }, `${label} ×`))),
    sketch.series ? figures(data, view) : howToSend(sketch),
  ];
}

function figures(data, view) {
  // Zeros for a span that is not kept would say that nothing happened in it.
  if (data.spanned && !data.history.points.length) return null;
  return [data.lifetime ? counterParts(data) : quantileParts(data), data.by && labelTable(data, view)];
}

function overTime({ history: { points }, sketch, answer, spanned }) {
  // The empty slots before a young sketch's first value would squeeze its line into a corner.
  const start = spanned ? 0 : Math.max(0, Math.min(points.findIndex(({ count }) => count), points.length - LEAST_SLOTS));
  return { points: points.slice(start), slot: milliseconds(sketch.window.slot), chosen: answer.window };
}

const statement = ([first, ...rest], doubtful) =>
  html("div", { class: doubtful ? "guarantee doubtful" : "guarantee" }, html("p", {}, first), rest.length > 0 && html("p", {}, rest.join(" ")));

function quantileParts(data) {
  const answer = data.distribution ? data.answer : data.median;
  if (!answer) return statement([`${data.sketch.algorithm} answers for one series at a time. Choose one below.`]);
  const { count, guarantee } = answer;
  const chart = (title, index, tone) =>
    card(title, caption(!data.spanned && "window shaded", intervalsCaption(data.history.points)), quantileChart({ title, index, tone, ...overTime(data) }));
  return [
    html("div", { class: "tiles" },
      answer.quantiles.map((one) => tile(NAMES[one.q], number(one.value), interval(one, guarantee))),
      tile("Values", count < 1e8 ? number(count) : short(count), `${span(answer.window, data.spanned)}${guarantee.sampled ? ", sampled" : ""}`)),
    statement(quantileSentences(answer), guarantee.sampled || guarantee.worst_case_epsilon > 0),
    data.history && html("div", { class: "pair" }, chart("Median over time", 0, ""), chart("p99 over time", 1, "tail")),
    data.distribution && distributionCard(data.distribution, answer, data.spanned),
  ];
}

function distributionCard({ histogram, evenlySpaced }, { window, quantiles }, spanned) {
  const title = "Distribution";
  if (!histogram) return card(title, caption(span(window, spanned), "estimated from quantiles, without the far tail"), distributionChart({ title, evenlySpaced }));
  if (!histogram.count) return card(title, null, nothing());
  const markers = quantiles.filter(({ q, value }) => q !== 0.9 && value != null).map(({ q, value }) => [NAMES[q], value]);
  const aside = caption(span(histogram.window, spanned), histogram.guarantee.sampled && "sampled", "counts on a log scale");
  return card(title, aside, histogramChart({ title, histogram, markers }));
}

function counterParts(data) {
  const { answer, lifetime, spanned } = data;
  const title = `Count for each ${data.step}`;
  const windowed = data.window !== LIFETIME;
  const countTile = (name, one) => tile(name, number(counted(one).value),
    [interval(counted(one), one.guarantee), one.window && span(one.window, spanned)].filter(Boolean).join(", "));
  return [
    html("div", { class: "tiles" }, countTile("Total", lifetime), windowed && countTile(spanned ? "In the span" : `Last ${data.window}`, answer)),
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
  return card("By label", choices("Label", labels.map(({ name }) => name), by, (name) => ({ by: name })), [
    html("div", { class: "scroll" }, html("table", {},
      html("thead", {}, html("tr", {}, titles.map((title) => html("th", { scope: "col" }, title)))),
      html("tbody", {}, groups.slice(0, MOST_ROWS).map(row)))),
    caption(groups.length > MOST_ROWS && `The ${MOST_ROWS} busiest of ${number(groups.length)}`, intervalsCaption(groups), bareCaption(groups)),
  ]);
}
