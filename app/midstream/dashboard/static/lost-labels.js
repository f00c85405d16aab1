// Saying which values a filter or a group cannot see, because the sketch did not keep their labels.
import { linkTo } from "./address.js";
import { html } from "./dom.js";
import { number, span, values } from "./format.js";

function removal({ keep, drop }) {
  const dropped = keep ? `every label${keep.length ? ` but ${keep.join(", ")}` : ""}` : drop?.join(", ");
  return dropped ? `This sketch drops ${dropped} as values arrive. They still count, but no filter or group sees a dropped label.` : null;
}

function overflowing({ sketch, overflow: { count, guarantee, window }, spanned }) {
  const amount = sketch.kind === "counter" ? `a count of ${number(count)}` : values(count);
  return [
    html("strong", {}, "This sketch ran out of room for series. "),
    "Its ", html("a", { href: linkTo({ label: ["overflow=true"], by: null }), "data-key": "overflow" }, "overflow series"),
    ` holds ${guarantee.epsilon || guarantee.sampled ? "about " : ""}${amount} (${span(window, spanned)}), without their labels. `,
    "They count for the whole sketch, but a filter on another label misses them, and a table by one has them under (none).",
  ];
}

export function lostLabels(data) {
  const [removed, overflowed] = [removal(data.sketch.labels ?? {}), data.overflow?.count > 0];
  return [removed && html("p", { class: "note" }, removed), overflowed && html("p", { class: "note warning" }, overflowing(data))];
}
