// The address holds all that the reader has chosen, so that links, Back and a reload keep it.

import { html } from "./dom.js";

export const address = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

/** The address with these changes. An empty value removes its field. */
function changed(changes) {
  const fields = Object.entries({ ...address(), ...changes }).filter(([, value]) => value);
  return `#${new URLSearchParams(fields)}`;
}

/** `inPlace` is for a small step, such as one more letter typed, which Back should pass over. */
export function go(changes, inPlace = false) {
  const next = changed(changes);
  if (next === location.hash) return;
  history[inPlace ? "replaceState" : "pushState"](null, "", next);
  dispatchEvent(new Event("hashchange"));
}

export const link = (changes, attributes, ...children) =>
  html(
    "a",
    { ...attributes, href: changed(changes), "data-go": JSON.stringify(changes) },
    children,
  );

/** Bring every link, and every control that is named after a field, in line with the address. */
export function reflect() {
  const fields = address();
  for (const each of document.querySelectorAll("[data-go]"))
    each.setAttribute("href", changed(JSON.parse(each.dataset.go)));
  for (const control of document.querySelectorAll("main [name]")) {
    const value = fields[control.name] ?? "";
    if (control.value !== value) control.value = value;
    if (control.selectedIndex < 0) control.selectedIndex = 0;
  }
}
