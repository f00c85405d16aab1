// The list of sketches, the refreshing, and what to show when the server refuses or is away.
import { currentView, linkTo } from "./address.js";
import { html, refill } from "./dom.js";
import { number } from "./format.js";
import { get, token } from "./server.js";
import { loadSketch } from "./sketch-data.js";
import { sketchPage } from "./sketch-page.js";
import { howToSend, notice } from "./welcome.js";

const REFRESH_MS = 5000;
const PAGE = 200;
const element = (id) => document.getElementById(id);

let latest = 0;
let timer;
let shown;

async function loadList(search) {
  const first = await get("sketches", { limit: PAGE });
  // With more than a page of them, the server can still find the ones that start with the text.
  const more = first.next && search ? (await get("sketches", { limit: PAGE, prefix: search })).sketches : [];
  const all = new Map([...first.sketches, ...more].map((sketch) => [sketch.name, sketch]));
  const found = [...all.values()].filter(({ name }) => name.toLowerCase().includes((search ?? "").toLowerCase()));
  return { found, empty: !all.size, partial: Boolean(first.next) };
}

function showList({ found, empty, partial }, view) {
  const item = ({ name, kind, series, damaged }) => html("li", {}, html("a", {
    href: linkTo({ sketch: name, by: null, label: [] }), "aria-current": name === view.sketch && "page", "data-key": name,
  }, name, html("span", { class: "quiet" }, damaged ? "damaged" : `${kind} · ${number(series)} series`)));
  const note = partial ? "There are more. Type the start of a name." : !found.length && !empty && "No name matches.";
  refill(element("list"), found.map(item), note && html("li", {}, html("span", { class: "quiet" }, note)));
}

async function loadPage(view) {
  try {
    return sketchPage(await loadSketch(view), view);
  } catch (error) {
    if (![404, 409, 422, 500].includes(error.status)) throw error;
    return [html("a", { class: "back", href: "#" }, "‹ All sketches"), notice(`Cannot show ${view.sketch}`, error.message)];
  }
}

function showState(error) {
  const locked = error?.status === 401 || error?.status === 403;
  const wasLocked = !element("token-form").hidden;
  element("token-form").hidden = !locked;
  element("page").hidden = locked;
  element("problem").hidden = !error || locked;
  document.body.classList.toggle("away", Boolean(error));
  element("status").textContent = locked ? "Locked" : error ? "Away" : "Live";
  if (locked) {
    element("token-reason").textContent = token.get() ? `That one was refused: ${error.message.split(";")[0]}.` : "It is kept for this tab only.";
    if (!wasLocked) element("token").focus();
  } else if (error) {
    const text = `${error.message.split(". ")[0]}. What is shown may be out of date. Trying again.`;
    if (element("problem").textContent !== text) element("problem").textContent = text;
  }
}

async function refresh() {
  const [round, started, view] = [++latest, performance.now(), currentView()];
  clearTimeout(timer);
  try {
    const [list, page] = await Promise.all([loadList(view.search), view.sketch && loadPage(view)]);
    if (round !== latest) return;
    document.title = view.sketch ? `${view.sketch} · Midstream` : "Midstream";
    document.body.classList.toggle("chosen-sketch", Boolean(view.sketch));
    showState(null);
    showList(list, view);
    // Text that someone has selected, perhaps to copy it, is left alone.
    if (shown !== location.hash || !getSelection().toString() || !element("view").contains(getSelection().anchorNode)) {
      refill(element("view"), page || (list.empty ? howToSend() : notice("Choose a sketch", "Its median, its tail and how far to trust them appear here.")));
    }
    shown = location.hash;
  } catch (error) {
    if (round !== latest) return;
    showState(error);
  }
  // A slow answer is asked for less often, so that an open page never keeps the server busy.
  const pause = Math.max(REFRESH_MS, Math.min(60_000, 5 * (performance.now() - started)));
  if (element("token-form").hidden) timer = setTimeout(() => document.hidden || refresh(), pause);
}

function followAddress() {
  element("search").value = currentView().search ?? "";
  return refresh();
}

function applyTheme() {
  const theme = localStorage.getItem("theme");
  if (theme) document.documentElement.dataset.theme = theme;
  const dark = theme ? theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  element("theme").textContent = dark ? "Light" : "Dark";
}

element("theme").addEventListener("click", ({ target }) => {
  localStorage.setItem("theme", target.textContent.toLowerCase());
  applyTheme();
});
element("search").addEventListener("input", ({ target }) => {
  history.replaceState(null, "", linkTo({ search: target.value }));
  clearTimeout(timer);
  latest++;
  timer = setTimeout(refresh, 150);
});
element("search").addEventListener("keydown", ({ key }) => key === "Enter" && element("list").querySelector("a")?.click());
element("token-form").addEventListener("submit", (event) => {
  event.preventDefault();
  token.set(element("token").value.trim());
  element("token").value = "";
  refresh();
});
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input")) return;
  event.preventDefault();
  element("search").focus();
});
addEventListener("hashchange", followAddress);
document.addEventListener("visibilitychange", () => document.hidden || refresh());

applyTheme();
followAddress();
