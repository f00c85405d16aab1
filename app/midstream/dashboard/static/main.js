// Which page to show, the refreshing, and what to show when the server refuses or is away.
import { currentView, linkTo } from "./address.js";
import { isSelected, refill } from "./dom.js";
import { listInOverview, overview } from "./overview.js";
import { loadRefusals, refusalsPanel } from "./refusals.js";
import { pauseAfter, token } from "./server.js";
import { loadSketch } from "./sketch-data.js";
import { listNote, loadList, sideList } from "./sketch-list.js";
import { backLink, sketchPage } from "./sketch-page.js";
import { spanForm } from "./span.js";
import { howToSend, notice } from "./welcome.js";

const element = (id) => document.getElementById(id);

let latest = 0;
let timer;
let shown;
let place;

// Another one is read from its top.
const placeOf = ({ sketch, after }) => `${sketch} ${after}`;

// Gives a function that draws it, so that an answer that has been overtaken changes nothing.
async function loadPage(view) {
  try {
    const data = await loadSketch(view);
    return (refusals) => sketchPage(data, view, refusals);
  } catch (error) {
    if (![404, 409, 422, 500].includes(error.status)) throw error;
    return (refusals) => [backLink(), spanForm(view), refusals, notice(`Cannot show ${view.sketch}`, error.message)];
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
    const [list, draw, refused] = await Promise.all([loadList(view), view.sketch && loadPage(view), loadRefusals()]);
    if (round !== latest) return;
    document.title = view.sketch ? `${view.sketch} · Midstream` : "Midstream";
    document.body.classList.toggle("chosen-sketch", Boolean(view.sketch));
    showState(null);
    refill(element("list"), view.sketch ? sideList(list, view) : []);
    const refusals = refusalsPanel(refused, view.sketch);
    if (!view.sketch && !list.empty) {
      listInOverview(list.found, listNote(list, view));
      refill(element("view"), refusals, overview);
    } else if (shown !== location.hash || overview.isConnected || !isSelected(element("view"))) {
      refill(element("view"), draw ? draw(refusals) : [refusals, howToSend()]);
    }
    if (place !== placeOf(view)) scrollTo(0, 0);
    [shown, place] = [location.hash, placeOf(view)];
  } catch (error) {
    if (round !== latest || error.hidden) return;
    showState(error);
  }
  if (element("token-form").hidden) timer = setTimeout(refresh, pauseAfter(performance.now() - started));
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
  history.replaceState(null, "", linkTo({ search: target.value, after: null }));
  clearTimeout(timer);
  latest++;
  timer = setTimeout(refresh, 150);
});
element("search").addEventListener("keydown", ({ key }) => key === "Enter" && document.querySelector("#list a, .overview tbody a")?.click());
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
