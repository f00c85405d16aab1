// Which sketches there are: a page of them at a time, narrowed by the search.
import { linkTo } from "./address.js";
import { html, quiet } from "./dom.js";
import { number } from "./format.js";
import { get } from "./server.js";

const PAGE = 200;
// The server measures every sketch that it lists, so a long list is used again for a while.
const LONG = 50;
const REUSE_MS = 30_000;

let pages = new Map();

async function loadPage(prefix, cursor) {
  const key = JSON.stringify([prefix, cursor]);
  pages = new Map([...pages].filter(([, { at }]) => performance.now() - at < REUSE_MS));
  if (pages.has(key)) return pages.get(key).page;
  const page = await get("sketches", { limit: PAGE, prefix, cursor });
  if (page.sketches.length > LONG) pages.set(key, { page, at: performance.now() });
  return page;
}

export async function loadList({ search, after }) {
  const first = await loadPage(null, after);
  const partial = Boolean(first.next || after);
  // With more than a page of them, the server can still find the ones that start with the text.
  const more = partial && search ? await loadPage(search, after) : null;
  const all = new Map([...first.sketches, ...(more?.sketches ?? [])].map((sketch) => [sketch.name, sketch]));
  const found = [...all.values()].filter(({ name }) => name.toLowerCase().includes((search ?? "").toLowerCase()));
  return { found, empty: !all.size && !after, partial, next: (more ?? first).next };
}

export function listNote({ found, empty, partial, next }, { search, after }) {
  if (!partial) return !found.length && !empty && "No name matches.";
  const link = (text, cursor) => [" ", html("a", { href: linkTo({ after: cursor }), "data-key": text }, text)];
  return [
    search ? "Among so many, only the start of a name is sure to be found." : "This is one page of the sketches.",
    after && link("First page", null),
    next && link("Next page", next),
  ];
}

export function sideList(list, view) {
  const item = ({ name, kind, series, damaged }) => html("li", {}, html("a", {
    href: linkTo({ sketch: name, by: null, label: [] }), "aria-current": name === view.sketch && "page", "data-key": name,
  }, name, quiet(damaged ? "damaged" : `${kind} · ${number(series)} series`)));
  const note = listNote(list, view);
  return [list.found.map(item), note && html("li", {}, quiet(note))];
}
