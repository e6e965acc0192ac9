// Building elements. Strings only ever become text nodes, so no user's text can turn into markup.

export const byId = (id) => document.getElementById(id);

/** On a narrow screen, the list of questions and the chosen one take turns. */
export const isNarrow = () => matchMedia("(max-width: 760px)").matches;

/** Whether the reader points at an element or has tabbed into it, so its rows must not move. */
export const isHeld = (element) =>
  (matchMedia("(hover: hover)").matches && element.matches(":hover")) ||
  Boolean(element.querySelector(":focus-visible"));

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes))
    if (value != null) element.setAttribute(name, value);
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** Give an element this content. Only what differs is changed, so focus and selection stay. */
export function show(element, ...children) {
  const wanted = [...html("div", {}, children).childNodes];
  wanted.forEach((node, at) => {
    const present = element.childNodes[at];
    if (!present) element.append(node);
    else if (!present.isEqualNode(node)) turnInto(present, node);
  });
  while (element.childNodes.length > wanted.length) element.lastChild.remove();
}

function turnInto(present, node) {
  if (!node.tagName || node.tagName !== present.tagName) return present.replaceWith(node);
  for (const name of present.getAttributeNames())
    if (!node.hasAttribute(name)) present.removeAttribute(name);
  for (const { name, value } of node.attributes) {
    if (name === "style")
      present.style.cssText = value; // The page's policy bars the attribute.
    else present.setAttribute(name, value);
  }
  show(present, ...node.childNodes);
}

/** Fill a menu with `[value, name]` pairs, and choose one. */
export function showOptions(menu, pairs, chosen) {
  show(
    menu,
    pairs.map(([value, name]) => html("option", { value }, name)),
  );
  if (menu.value !== chosen) menu.value = chosen;
}

export const note = (...text) => html("p", { class: "quiet" }, text);

/** A user's text, whose direction of writing must not spread to the words around it. */
export const quoted = (text) => html("bdi", {}, text);

export const card = (title, ...children) =>
  html("section", { class: "card" }, html("h2", {}, title), children);

/** An entry of a chart's legend. */
export const key = (kind, name) =>
  html("li", {}, html("i", { class: kind }), html("span", { class: "id" }, name));

function placed(kind, from, to = from) {
  const [left, right] = [from, to].map((share) => 100 * Math.min(Math.max(share, 0), 1));
  const mark = html("i", { class: kind });
  Object.assign(mark.style, {
    left: `${left.toFixed(1)}%`,
    width: `${(right - left).toFixed(1)}%`,
  });
  return mark;
}

export const bar = (share, colour) =>
  html("span", { class: `bar ${colour}`, "aria-hidden": "true" }, placed("fill", 0, share));

/** Gives a function that draws any of these `[value, low, high]` beside zero, all to one scale. */
export function intervals(all) {
  const [least, most] = [Math.min(0, ...all.flat()), Math.max(0, ...all.flat())];
  const at = (x) => (x - least) / (most - least || 1);
  return (ends, colour) => {
    const [value, low, high] = ends.map(at);
    const marks = [placed("mark", at(0)), placed("span", low, high), placed("spot", value)];
    return html("span", { class: `interval ${colour}`, "aria-hidden": "true" }, marks);
  };
}

/** A labelled bar for each `[name, value]`. A full bar is `top`, or else the largest value. */
export function bars(entries, format, colour, top) {
  top ??= Math.max(1e-9, ...entries.map(([, value]) => Math.abs(value)));
  const line = ([name, value]) =>
    html(
      "li",
      {},
      quoted(name),
      bar(Math.abs(value) / top, colour(name, value)),
      html("span", { class: "amount" }, format(value)),
    );
  return html("ul", { class: "bars" }, entries.map(line));
}

/** A column is `{ name, cell, kind, sort }`: `kind` is its cells' class, `sort` its `aria-sort`. */
export function table(given, rows) {
  const columns = given.filter(Boolean);
  const header = ({ name, kind, sort }) =>
    html("th", { scope: "col", class: kind, "aria-sort": sort }, name);
  const line = (row) =>
    html(
      "tr",
      {},
      columns.map(({ cell, kind }) => html("td", { class: kind }, cell(row))),
    );
  return html(
    "table",
    {},
    html("thead", {}, html("tr", {}, columns.map(header))),
    html("tbody", {}, rows.map(line)),
  );
}
