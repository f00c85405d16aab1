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

// Replaces the children, and gives the focus back to the one with the same data-key.
export function refill(container, ...children) {
  const key = container.contains(document.activeElement) ? document.activeElement.dataset.key : null;
  const scrolled = container.querySelector(".scroll")?.scrollLeft;
  container.replaceChildren(...present(children));
  if (scrolled) container.querySelector(".scroll")?.scrollTo(scrolled, 0);
  if (key) [...container.querySelectorAll("[data-key]")].find((one) => one.dataset.key === key)?.focus({ preventScroll: true });
}

export const quiet = (text) => html("span", { class: "quiet" }, text);

// Text that someone has selected, perhaps to copy it, should be left alone.
export const isSelected = (element) => Boolean(getSelection().toString()) && element.contains(getSelection().anchorNode);
