// The list of questions. Figures change in place, and rows never move under a pointer or focus.

import { go } from "./address.js";
import { byId, html, isHeld, isNarrow, show } from "./dom.js";
import { capitalised, counted, formatOf, headline, number, status } from "./format.js";

const MAX_SUGGESTIONS = 200;

const list = byId("questions");
const rows = new Map();
let asked = {};
let known = {};

export const has = (question) => rows.has(question);

export const isFiltered = () => Boolean(asked.search || asked.status || asked.tag || asked.series);

export const isInUse = () =>
  isHeld(list) || byId("scroller").scrollTop > 0 || (isNarrow() && scrollY > 0);

export function update(event) {
  const row = rows.get(event.question);
  const isListed = event.domain === asked.domain && (event.view ?? null) === asked.view;
  const isRetitled = Boolean(event.title) && event.title !== row?.title;
  if (!row || !isListed || event.version < row.version + !isRetitled) return;
  row.version = event.version;
  row.title = event.title ?? row.title; // The feed's events have none.
  row.button.dataset.status = event.status;
  const format = formatOf(event);
  const state = html("span", { class: event.withheld }, status(event, format));
  show(
    row.button,
    html("bdi", {}, row.title ?? event.question),
    html("b", { class: "id" }, headline(event, format)),
    html("small", { class: "id" }, state, ` · ${counted(event.forecasters, "forecaster")}`),
  );
}

/** Show the answer to a query, and tell whether the query is new. If not, rows keep their order. */
export function arrange({ questions: events, next }, query, total) {
  const isNew = JSON.stringify(query) !== JSON.stringify(asked);
  if (query.domain !== asked.domain) known = { tag: new Set(), series: new Set() };
  asked = query;
  const wanted = new Set(isNew ? [] : events.map((event) => event.question));
  for (const [question, { item }] of rows) {
    if (!wanted.has(question)) {
      item.remove();
      rows.delete(question);
    }
  }
  const lastKnown = events.findLastIndex((event) => rows.has(event.question));
  const top = list.firstChild;
  events.forEach((event, place) => {
    if (!rows.has(event.question)) {
      const button = html("button", { type: "button", title: event.question, tabindex: -1 });
      button.value = event.question;
      const item = list.insertBefore(html("li", {}, button), place < lastKnown ? top : null);
      rows.set(event.question, { item, button, version: -1 });
    }
    update(event);
  });
  if (isNew) byId("scroller").scrollTop = 0;
  const found = `${number(events.length)}${next ? "+" : ""} of ${number(total)}`;
  show(byId("question-count"), isFiltered() ? found : number(total));
  const none = isFiltered() ? "No question matches." : "No question has a consensus yet.";
  show(byId("list-note"), !events.length && none);
  byId("more-questions").hidden = !next;
  byId("download").hidden = !events.length;
  byId("unfilter").hidden = !isFiltered();
  suggest(
    "tag",
    events.flatMap((event) => event.tags ?? []),
  );
  suggest(
    "series",
    events.flatMap((event) => event.series ?? []),
  );
  return isNew;
}

export function showNoList({ size, ...query }, { message }) {
  arrange({ questions: [] }, query, 0);
  show(byId("question-count"));
  show(byId("list-note"), `${capitalised(message)}.`);
}

/** Offer, in the filter's field, the values of the questions that have been listed so far. */
function suggest(field, values) {
  for (const value of values) if (known[field].size < MAX_SUGGESTIONS) known[field].add(value);
  const options = [...known[field]].sort().map((value) => html("option", { value }));
  show(byId(`known-${field}`), options);
}

/** Mark the chosen question. The list is one tab stop: the row in focus, that one, or the first. */
export function mark(chosen) {
  const stop = list.querySelector(":focus") ?? rows.get(chosen)?.button;
  for (const [question, { item, button }] of rows) {
    button.ariaCurrent = question === chosen;
    button.tabIndex = (stop ? button === stop : item === list.firstChild) ? 0 : -1;
  }
}

/** Tells whether the question is listed. */
export function focusRow(question) {
  rows.get(question)?.button.focus();
  return has(question);
}

list.addEventListener("click", ({ target }) => {
  const button = target.closest("button");
  if (button) go({ question: button.value, at: null });
});
list.addEventListener("keydown", (event) => {
  const item = event.target.closest("li");
  const moves = {
    ArrowUp: item.previousSibling,
    ArrowDown: item.nextSibling,
    Home: list.firstChild,
    End: list.lastChild,
  };
  const button = moves[event.key]?.firstChild;
  if (!button) return;
  event.preventDefault();
  button.focus();
  if (!isNarrow()) go({ question: button.value, at: null }, true);
});
byId("search").addEventListener("keydown", (event) => {
  if (event.key !== "ArrowDown") return;
  event.preventDefault();
  list.querySelector("button")?.focus();
});
