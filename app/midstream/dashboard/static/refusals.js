// What the replica has lately turned away: all of it, or one sketch's.
import { linkTo } from "./address.js";
import { html, isSelected, quiet, refill } from "./dom.js";
import { fullTime, number } from "./format.js";
import { get, unless } from "./server.js";

const summary = html("summary");
const list = html("ul", { tabindex: 0, "aria-label": "Refusals, newest first" });
// There is only one, so that it stays open through a refresh.
const panel = html("details", { class: "refusals" }, summary,
  html("p", { class: "quiet" }, "Each replica keeps its own list of the latest, until it restarts. Behind a load balancer, a refresh may show another's."), list);

// During an upgrade, a replica of an earlier release may answer.
export const loadRefusals = async () => (await unless(["not_found"], get("refusals")))?.refusals ?? [];

const counting = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

function entry({ sketch, code, source, count, last, detail }, linked) {
  const link = linked && sketch && html("a", { href: linkTo({ sketch, by: null, label: [] }), "data-key": `${sketch} ${code} ${source}` }, sketch);
  return html("li", {},
    html("p", {}, link ? [link, " · "] : null, html("strong", {}, code), " ", quiet(`from ${source} · ${counting(count, "time")} · last ${fullTime(last)}`)),
    html("p", { class: "detail" }, detail));
}

export function refusalsPanel(refusals, name) {
  const shown = refusals.filter(({ sketch }) => !name || sketch === name);
  if (!shown.length) return null;
  if (panel.dataset.sketch === (name ?? "") && isSelected(panel)) return panel;
  panel.dataset.sketch = name ?? "";
  const total = counting(shown.reduce((sum, { count }) => sum + count, 0), "refusal");
  const codes = [...new Set(shown.map(({ code }) => code))].join(", ");
  refill(summary, html("strong", {}, `${total}${name ? " for this sketch" : ""} on this replica`), ` · ${codes} · last ${fullTime(shown[0].last)}`);
  refill(list, shown.map((one) => entry(one, !name)));
  return panel;
}
