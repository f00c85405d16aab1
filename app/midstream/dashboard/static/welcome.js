// What the page says when there is no data to show.
import { html } from "./dom.js";
import { token } from "./server.js";

export function howToSend({ name, kind } = { name: "checkout_ms" }) {
  const [route, body] = kind === "counter" ? ["increments", '{"by": 1}'] : ["values", '{"values": [12.5, 9, 31], "labels": {"host": "a"}}'];
  const authorization = token.get() ? ' -H "Authorization: Bearer $MIDSTREAM_WRITE_TOKEN"' : "";
  const command = `curl${authorization} -d '${body}' ${new URL(`v1/sketches/${name}/${route}`, location.href)}`;
  return html("section", { class: "card" },
    html("h2", {}, "No data yet"),
    html("p", {}, "Send some, and it appears here within seconds:"),
    html("pre", { tabindex: 0, "data-key": "command" }, command));
}

export const notice = (title, text) => html("section", { class: "card" }, html("h2", {}, title), html("p", {}, text));
