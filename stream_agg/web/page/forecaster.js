// One forecaster's record.

import { link } from "./address.js";
import { byId, card, html, note, quoted, show, table } from "./dom.js";
import { capitalised, day, number } from "./format.js";
import * as scores from "./scores.js";

const { CONTRIBUTION, LOSSES, RATING, RESOLVED, SCORES, columnOf, isKnown } = scores;

export function showForecaster({ rank, score, months, calibration, questions, similar }) {
  const excluded = score.excluded && " They are excluded from the consensus.";
  const known = SCORES.filter((each) => isKnown(each, [score]));
  show(byId("name"), score.forecaster);
  show(
    byId("standing"),
    note(score.rating == null ? "Not rated yet." : `Rank ${number(rank)} over all time.`, excluded),
    html(
      "dl",
      { class: "tiles" },
      known.map((each) => tile(each, score)),
    ),
    [RATING, CONTRIBUTION]
      .filter((each) => known.includes(each))
      .map((each) => html("p", { class: "prose quiet" }, each.meaning)),
  );
  show(
    byId("record"),
    questions.length && card("Newest resolved questions", recent(questions, score)),
    months.length && card("By month", byMonth(months.toReversed())),
    calibration.length && card("Do their chances come true?", scores.calibration(calibration)),
    similar.length &&
      card(
        "Whose errors are most like theirs",
        note("A correlation near 1 means that the two know much the same things."),
        alike(similar),
      ),
  );
}

/** Without an error, their record is on its way. */
export function showNoForecaster({ forecaster }, error) {
  show(byId("name"), forecaster);
  show(byId("standing"), error && note(`${capitalised(error.message)}.`));
  show(byId("record"));
}

function tile(kind, score) {
  const format = kind === RATING && RATING.format([score.rating]);
  const bounds =
    format && `95% interval ${format(score.rating_low)} to ${format(score.rating_high)}`;
  const isAmount = kind.field === "mae" || kind.field === "wis";
  const figure = isAmount ? number(score[kind.field]) : columnOf(kind, [score]).cell(score);
  return html(
    "div",
    {},
    html("dt", {}, kind.full ?? kind.name),
    html("dd", {}, html("b", {}, figure), bounds && html("small", {}, bounds)),
  );
}

function recent(questions, { mae, wis }) {
  const loss = scores.lossFormat(mae == null && wis == null);
  const open = ({ question, title }) =>
    link({ tab: null, question, view: null, at: null }, {}, quoted(title ?? question));
  const columns = [
    { name: "Question", kind: "text name", cell: open },
    { name: "Cutoff", kind: "roomy", cell: (each) => day(each.cutoff) },
    { name: "Error", cell: (each) => loss(each.loss) },
    columnOf(CONTRIBUTION, questions),
  ];
  return table(columns, questions);
}

function byMonth(months) {
  const known = [RESOLVED, ...LOSSES, CONTRIBUTION].filter((each) => isKnown(each, months));
  const month = { name: "Month", kind: "text", cell: (each) => each.month };
  return table([month, ...known.map((each) => columnOf(each, months))], months);
}

function alike(similar) {
  const columns = [
    { name: "Forecaster", kind: "text name", cell: scores.forecasterOf },
    { name: "Correlation", cell: (each) => each.correlation.toFixed(2) },
    { name: "Questions", cell: (each) => number(each.questions) },
  ];
  return table(columns, similar);
}
