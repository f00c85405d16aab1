// Building elements. Text only ever goes in as text nodes, so no name or label can become markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value != null && value !== false) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child != null && child !== false);

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// A child that stays is never taken out, which would interrupt whoever is typing or scrolling in it.
function replaceOthers(container, children) {
  const staying = new Set(children);
  for (const child of [...container.childNodes]) if (!staying.has(child)) child.remove();
  let next = container.firstChild;
  for (const child of children) {
    if (child === next) next = next.nextSibling;
    else if (next) next.before(child);
    else container.append(child);
  }
}

// Replaces the children, and gives the focus back to the one with the same data-key.
export function refill(container, ...children) {
  const key = container.contains(document.activeElement) ? document.activeElement.dataset.key : null;
  const scrolled = container.querySelector(".scroll")?.scrollLeft;
  replaceOthers(container, present(children));
  if (scrolled) container.querySelector(".scroll")?.scrollTo(scrolled, 0);
  if (key) [...container.querySelectorAll("[data-key]")].find((one) => one.dataset.key === key)?.focus({ preventScroll: true });
}

export const quiet = (text) => html("span", { class: "quiet" }, text);

// Text that someone has selected, perhaps to copy it, should be left alone.
export const isSelected = (element) => Boolean(getSelection().toString()) && element.contains(getSelection().anchorNode);
