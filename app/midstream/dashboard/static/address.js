// The view is held in the address, after the #.

export function currentView() {
  const held = new URLSearchParams(location.hash.slice(1));
  const [sketch, window, by, search, after] = ["sketch", "window", "by", "search", "after"].map((name) => held.get(name));
  return { sketch, window, by, search, after, label: held.getAll("label") };
}

export function toQuery(fields) {
  const pairs = Object.entries(fields).flatMap(([name, value]) => [value].flat().map((one) => [name, one]));
  return new URLSearchParams(pairs.filter(([, value]) => value != null && value !== "")).toString();
}

export const linkTo = (changes) => `#${toQuery({ ...currentView(), ...changes })}`;
