// The view is held in the address, after the #.

export function currentView() {
  const held = new URLSearchParams(location.hash.slice(1));
  const single = ["sketch", "window", "from", "to", "step", "by", "search", "after"].map((name) => [name, held.get(name) || null]);
  return { ...Object.fromEntries(single), label: held.getAll("label") };
}

export function toQuery(fields) {
  const pairs = Object.entries(fields).flatMap(([name, value]) => [value].flat().map((one) => [name, one]));
  return new URLSearchParams(pairs.filter(([, value]) => value != null && value !== "")).toString();
}

export const linkTo = (changes) => `#${toQuery({ ...currentView(), ...changes })}`;

// A span is the time between `from` and `to`. It takes the place of the window, which always ends now.
export const hasSpan = ({ from, to }) => Boolean(from || to);
export const NO_SPAN = { from: null, to: null, step: null };

export const linkToOverview = () => linkTo({ sketch: null, by: null, label: [], ...NO_SPAN });
