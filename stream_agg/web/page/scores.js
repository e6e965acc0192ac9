// The scores of forecasters and methods: what each is called, what it means and how it is printed.

import { link } from "./address.js";
import { bar, html, quoted, table } from "./dom.js";
import { day, number, numbersLike, percent, signed } from "./format.js";

const largest = (values) => Math.max(0, ...values.map(Math.abs));
const brier = () => (value) => value.toFixed(3);

export const lossFormat = (isBrier) => (isBrier ? brier() : number);

/**
 * `field` is that of a `score` event. `format(values)` gives the format for a column of them. The
 * best is the highest, unless the score `rises` from best to worst.
 */
export const RATING = {
  field: "rating",
  name: "Rating",
  meaning:
    "Rating says how much better (+) or worse (−) a forecaster did than the mean of the others " +
    "on the same questions. A short record is pulled towards the average, so that luck does not " +
    "win. Where two 95% intervals overlap widely, their order may be chance.",
  format: (values) => (value) => signed(value, largest(values) < 0.01 ? 4 : 3),
};
export const CONTRIBUTION = {
  field: "contribution",
  name: "Contribution",
  meaning:
    "Contribution says how much more error the crowd's mean would have had without the " +
    "forecaster. Above zero, the crowd is better with them.",
  format:
    (values = [1]) =>
    (value) =>
      `${signed(100 * value, largest(values) < 0.02 ? 2 : 1)}%`,
};
export const LOSSES = [
  {
    field: "brier",
    name: "Brier",
    full: "Brier score",
    meaning: "The Brier score is the squared error of the probabilities, from 0 at best to 2.",
    format: brier,
  },
  {
    field: "mae",
    name: "MAE",
    full: "Mean absolute error",
    meaning: "MAE is the mean absolute error, or the usual distance from the outcome.",
    format: numbersLike,
  },
  {
    field: "wis",
    name: "WIS",
    full: "Weighted interval score",
    meaning:
      "WIS is the weighted interval score, an error that grows with the width of the intervals " +
      "and with the distance by which they miss.",
    format: numbersLike,
  },
].map((loss) => ({
  ...loss,
  rises: true,
  meaning: `${loss.meaning} Lower is better, but it favours those who answered easier questions.`,
}));
export const RESOLVED = {
  field: "resolved",
  name: "Resolved",
  meaning: "Resolved counts the questions that they answered and whose outcome is known.",
  format: () => number,
};
export const SCORES = [
  RATING,
  CONTRIBUTION,
  ...LOSSES,
  {
    field: "peer_score",
    name: "Peer score",
    rises: true,
    meaning:
      "The peer score estimates the Brier score before any outcome is known, from how the " +
      "forecasters agree with each other. Lower is better.",
    format: brier,
  },
  {
    field: "weight",
    name: "Weight",
    meaning: "Weight is the share of the consensus that the newest model gives to the forecaster.",
    format: () => percent,
  },
  RESOLVED,
  {
    field: "last_resolved",
    name: "Last scored",
    meaning: "Last scored is the cutoff of their newest resolved question.",
    format: () => day,
  },
];

const valuesOf = ({ field }, rows) => rows.map((row) => row[field]).filter((x) => x != null);

export const isKnown = (score, rows) => valuesOf(score, rows).length > 0;

/** A table's column for a score of these rows. */
export function columnOf(score, rows) {
  const format = score.format(valuesOf(score, rows));
  const cell = (row) => (row[score.field] == null ? "–" : format(row[score.field]));
  return { name: score.name, cell };
}

/** A forecaster's whole id, which leads to their record. */
export const forecasterOf = ({ forecaster, excluded }) => [
  link({ tab: "forecasters", forecaster }, {}, quoted(forecaster)),
  excluded && [" ", html("span", { class: "chip excluded" }, "excluded")],
];

/** How often things happened, beside the probability that they were given. */
export function calibration(bins) {
  const share = (field, colour) => (bin) => [
    bar(bin[field], colour),
    html("span", { class: "amount" }, percent(bin[field])),
  ];
  const columns = [
    { name: "Chance given", kind: "text", cell: share("probability", "crowd") },
    { name: "Happened", kind: "text", cell: share("frequency", "series-0") },
    { name: "Cases", cell: (bin) => number(bin.count) },
  ];
  return table(columns, bins);
}
