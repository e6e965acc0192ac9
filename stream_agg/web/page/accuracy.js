// How the consensus has done on resolved questions, and how sure that is.

import { bars, byId, card, html, intervals, note, show, table } from "./dom.js";
import { counted, number, percent, signed } from "./format.js";
import { LOSSES, calibration } from "./scores.js";

const MAX_LEANINGS = 6;
const WIDEST_DRAWN = 10;
const FEWEST_QUESTIONS = 10; // With fewer, an interval can be narrow by luck alone.

let newest = {};
let beside = {};

const scoredKinds = () => Object.entries(newest.kinds ?? {}).filter(([, own]) => own.methods.mean);
const unscored = () => note("The consensus is scored once a question has resolved.");

export function showAccuracy({ domain }, { metrics }) {
  newest = { ...metrics, domain };
  const reports = scoredKinds().map(([kind, own]) => report(metrics, kind, own));
  show(byId("methods"), reports.length ? reports : card("Recent accuracy", unscored()));
  showVerdictOn(beside);
}

/** Beside a question stands the verdict on its own kind. */
export function showVerdictOn(consensus) {
  const { domain, kind, view } = (beside = consensus);
  const own = scoredKinds().find(([name]) => name === kind)?.[1];
  show(byId("trust-title"), "Recent accuracy", view && " of the main view");
  const said = own ? verdict(newest.method, kind, own.recent) : unscored();
  show(byId("verdicts"), domain === newest.domain && said);
}

/** Which side of 1 a ratio of errors is surely on, as the class of its colour. */
function side({ low, high }, questions) {
  if (low == null || questions < FEWEST_QUESTIONS) return "early";
  return high < 1 ? "good" : low > 1 ? "bad" : "crowd";
}

const times = (ratio) => (ratio < 100 ? ratio.toFixed(2) : number(ratio));

const difference = (ratio) =>
  ratio >= 2
    ? `${times(ratio)} times as much`
    : `${percent(Math.abs(1 - ratio))} ${ratio > 1 ? "more" : "less"}`;

function verdict(method, kind, recent) {
  const { questions = 0, without_model: unlearned, loss_vs_mean: ratio } = recent ?? {};
  const resolved = counted(questions, `resolved ${kind} question`);
  if (method === "mean") return note(`It is the plain mean, scored on ${resolved}.`);
  const said = (colour, claim, ...lines) =>
    html(
      "div",
      { class: "verdict" },
      html("strong", { class: colour }, claim),
      lines.map((each) => note(each)),
    );
  if (!ratio) {
    const why = unlearned ? "that a model went into has resolved yet" : "can be compared yet";
    return said("early", "Too early to tell", `No ${kind} question ${why}.`);
  }
  const [colour, found] = [side(ratio, questions), `${difference(ratio.value)} error`];
  const against = `${ratio.value >= 2 ? "as" : "than"} the plain mean, on`;
  if (colour === "early")
    return said(colour, "Too early to tell", `It had ${found} ${against} only ${resolved}.`);
  const basis = `${against} the newest ${resolved}.`;
  const ends = (ratio.high < 1 ? [ratio.high, ratio.low] : [ratio.low, ratio.high]).map(difference);
  const doubt = `95% interval: ${ends.join(" to ")}.`;
  if (colour === "crowd")
    return said(colour, "No clear difference", `It had ${found} ${basis}`, doubt);
  return said(colour, found, basis, doubt);
}

function smallPrint({ coverage_90: coverage, without_model: unlearned, absurd } = {}) {
  return note(
    "Under 1 is better. Each consensus is scored as it stood before its outcome was known.",
    coverage != null && ` Its 90% intervals held ${percent(coverage)} of the outcomes.`,
    unlearned && ` Left out for want of a model: ${counted(unlearned, "question")}.`,
    absurd && ` An absurd error is left out on ${counted(absurd, "question")}.`,
  );
}

function report({ method, views = {} }, kind, { methods, recent, last_refit: refit, ...rest }) {
  const rivals = ["mean", "median"]
    .filter((pool) => pool !== method)
    .map((pool) => [`The plain ${pool}`, recent?.[`loss_vs_${pool}`], recent?.questions]);
  const others = Object.entries(views).map(([view, { [kind]: own }]) => [
    view,
    own?.loss_vs_consensus,
    own?.questions,
  ]);
  const viewed = ratios("View", others);
  return html(
    "div",
    { class: "columns" },
    card(
      `Recent accuracy of ${method}`,
      verdict(method, kind, recent),
      ratios("Compared with", rivals),
      smallPrint(recent),
    ),
    viewed &&
      card("The views", note("Each one's error, with that of the main consensus at 1."), viewed),
    allTime(method, methods),
    leanings(refit?.explanation ?? {}),
    rest.calibration.length && card("Do its chances come true?", calibration(rest.calibration)),
  );
}

/** A table of those `[name, ratio, questions]` that have a ratio. */
function ratios(heading, all) {
  const rows = all.filter(([, ratio]) => ratio);
  const held = (end) => Math.min(Math.max(end, 1 / WIDEST_DRAWN), WIDEST_DRAWN);
  const logarithms = ({ value, low, high }) =>
    [value, low ?? value, high ?? value].map((end) => Math.log(held(end)));
  const draw = intervals(rows.map(([, ratio]) => logarithms(ratio)));
  const cell = ([, ratio, questions]) => [
    draw(logarithms(ratio), side(ratio, questions)),
    html("span", { class: "amount" }, times(ratio.value)),
    html(
      "small",
      { class: "bounds" },
      ratio.low != null && ` ${times(ratio.low)} to ${times(ratio.high)}`,
    ),
  ];
  const columns = [
    { name: heading, kind: "text", cell: ([name]) => name },
    { name: "Error ratio, 95% interval", cell },
    { name: "Questions", kind: "roomy", cell: ([, , questions]) => number(questions) },
  ];
  return rows.length && table(columns, rows);
}

function allTime(method, methods) {
  const loss = LOSSES.find(({ field }) => methods.mean[field] != null);
  const all = Object.entries(methods).map(([name, each]) => [name, each.loss_vs_mean]);
  const known = all.filter(([, ratio]) => ratio != null).sort((a, b) => a[1] - b[1]);
  const colour = (name) => (name === method ? "series-0" : "crowd");
  const questions = counted(methods.mean.resolved, "question");
  return (
    known.length &&
    card(
      "Over all time",
      note(`${loss.full} on ${questions}, with that of the mean at 1.`),
      bars(known, times, colour),
    )
  );
}

function leanings({ summary, leans_on: leansOn = {} }) {
  const largest = Object.entries(leansOn)
    .filter(([, value]) => Math.abs(value) >= 0.005)
    .sort((a, b) => Math.abs(b[1]) - Math.abs(a[1]))
    .slice(0, MAX_LEANINGS)
    .map(([name, value]) => [name.replaceAll("_", " "), value]);
  const colour = (_, value) => (value < 0 ? "series-1" : "series-0");
  const chart = largest.length && bars(largest, (value) => signed(value, 2), colour);
  return (summary || chart) && card("What it has learned", summary && note(summary), chart);
}
