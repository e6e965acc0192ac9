// The ranking of forecasters, for a period and in an order of the reader's choice.

import { address, link } from "./address.js";
import { get, getFirst } from "./api.js";
import { byId, html, intervals, note, show, showOptions, table } from "./dom.js";
import { capitalised, counted, day } from "./format.js";
import { RATING, SCORES, columnOf, forecasterOf, isKnown } from "./scores.js";

const DAY = 864e5;
const NAME = { field: "forecaster", name: "Forecaster", rises: true };

const orderOf = (field) => [NAME, ...SCORES].find((each) => each.field === field) ?? RATING;

export function rankingQuery({ domain, tag, series }) {
  const { period, from, through, sort, reverse } = address();
  // The reader's last day is in the period, and the API's `to` is not.
  const dates = period === "dates" && { from, to: Date.parse(through) + DAY };
  const order = { sort: orderOf(sort).field, reverse: Boolean(reverse) };
  return { domain, tag, series, days: Number(byId("period").value), ...dates, ...order };
}

/** `days` are counted back from the newest cutoff, since the domain's time may not be today's. */
export async function loadRanking({ days, size, ...query }, signal) {
  if (days) {
    const { covers } = await get("forecasters", { domain: query.domain, limit: 1 }, signal);
    query.from = covers.to && day(Date.parse(covers.to) - (days - 1) * DAY);
  }
  return getFirst("forecasters", query, size, signal);
}

export function showRanking({ forecasters: rows, total, covers, next }, query) {
  const order = orderOf(query.sort);
  const scores = SCORES.filter((each) => each === order || isKnown(each, rows));
  const sortable = (score, { kind = "", ...column }) => {
    const isSorted = score === order;
    const changes = { sort: score.field, reverse: isSorted && !query.reverse };
    const way = Boolean(score.rises) === query.reverse ? "descending" : "ascending";
    const isKept = isSorted || score === NAME || (score === RATING && order === NAME);
    return {
      ...column,
      name: link(changes, {}, column.name),
      kind: [kind, isSorted && "sorted", !isKept && "roomy"].filter(Boolean).join(" "),
      sort: isSorted ? way : null,
    };
  };
  const place = (row) => order !== NAME && row[order.field] != null && String(row.rank);
  const columns = [
    { name: "Rank", kind: "quiet", cell: place },
    sortable(NAME, { name: NAME.name, kind: "text name", cell: forecasterOf }),
    ...scores.map((each) => sortable(each, each === RATING ? rating(rows) : columnOf(each, rows))),
  ];
  const isChosen = query.days || query.from || query.to || query.tag || query.series;
  const none = isChosen
    ? "No resolved question that is still kept fits this choice."
    : "Forecasters are ranked once a question has resolved.";
  show(byId("forecasters"), total ? table(columns, rows) : note(none));
  show(byId("covers"), total && coverage(total, covers));
  show(byId("sorted-by"), total && (order.meaning ?? RATING.meaning));
  show(
    byId("meanings"),
    scores.map((each) => html("p", {}, each.meaning)),
  );
  const choices = [...scores, NAME].map((each) => [each.field, each.name]);
  showOptions(byId("sort"), choices, order.field);
  byId("more-forecasters").hidden = !next;
  byId("glossary").hidden = !total;
}

export function showNoRanking(query, { message }) {
  showRanking({ forecasters: [] }, query);
  show(byId("forecasters"), note(`${capitalised(message)}.`));
}

function coverage(total, { questions, from, to }) {
  const span = to ? `, ${from ? `from ${day(from)}` : "up"} to ${day(to)}` : "";
  return `${counted(total, "forecaster")} on ${counted(questions, "resolved question")}${span}`;
}

/** A rating is coloured only if its whole interval lies on one side of zero. */
function rating(rows) {
  const endsOf = (row) => [row.rating, row.rating_low, row.rating_high];
  const rated = rows.filter((row) => row.rating != null);
  const format = RATING.format(rated.map((row) => row.rating));
  const draw = intervals(rated.map(endsOf));
  const cell = (row) => {
    const [value, low, high] = endsOf(row);
    if (value == null) return "–";
    return [
      draw(endsOf(row), low > 0 ? "good" : high < 0 ? "bad" : "crowd"),
      html("span", { class: "amount" }, format(value)),
      html("small", { class: "bounds" }, ` ${format(low)} to ${format(high)}`),
    ];
  };
  return { name: "Rating, 95% interval", cell };
}
