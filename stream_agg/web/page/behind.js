// What lies behind a consensus: the steps that led to it, the reasons given, and the forecasts.

import { bar, byId, html, quoted, show, table } from "./dom.js";
import * as words from "./format.js";
import { CONTRIBUTION, forecasterOf, lossFormat } from "./scores.js";

const { counted, percent } = words;
const MOST_OPTIONS_EXPLAINED = 3;

let shown = null;

export function showBehind(answer, format) {
  shown = answer && { ...answer, format };
  const { explanation = [], rationales = [], forecasts = [] } = answer ?? {};
  byId("explained").hidden = !explanation.length;
  byId("reasons").hidden = !rationales.length;
  byId("behind").hidden = !forecasts.length;
  show(byId("steps"), explanation.length && steps(shown));
  show(
    byId("rationales"),
    rationales.map((text) => html("li", { dir: "auto" }, text)),
  );
  showForecasts();
}

function steps({ consensus, explanation, format }) {
  const isShare = words.isOfProbabilities(consensus);
  const figures = explanation.flatMap(({ value }) =>
    typeof value === "number" ? value : Object.values(value),
  );
  // Results and changes have the same decimals, so that the reader can add them up.
  const decimals = figures.map((value) => /\.(\d+)/.exec(format(value))?.[1].length ?? 0);
  const places = Math.max(Number(isShare), ...decimals);
  const result = isShare ? (share) => words.inPercent(share, places, true) : format;
  const hasPowers = figures.some((value) => format(value).includes("e"));
  const change = (by) => {
    if (isShare) return `${words.signed(100 * by, places)} points`;
    return hasPowers ? words.number(by) : words.signed(by, places);
  };
  const likeliest = words.byProbability(consensus.probabilities).slice(0, MOST_OPTIONS_EXPLAINED);
  const columns = [
    { name: "Step", kind: "text", cell: (each) => words.capitalised(each.step) },
    ...likeliest.map(([option]) => ({
      name: quoted(option),
      kind: "result",
      cell: (each) => result(each.value[option]),
    })),
    ...(likeliest.length
      ? []
      : [
          { name: "Change", kind: "quiet", cell: (x) => x.change != null && change(x.change) },
          { name: "Result", kind: "result", cell: (each) => result(each.value) },
        ]),
  ];
  return table(columns, explanation);
}

/** A forecast's figure or, of a choice, that of every option. */
function inFull(forecast, format) {
  if (!forecast.probabilities) return words.headline(forecast, format);
  const parts = words.byProbability(forecast.probabilities);
  return parts.map(([option, share], at) => [at && ", ", `${format(share)} `, quoted(option)]);
}

function ownInterval(forecast, format) {
  const { lower, upper, level } = words.centre(forecast);
  return level && `${format(lower)} to ${format(upper)} (${percent(level)})`;
}

function showForecasts() {
  if (!shown || !byId("behind").open) return;
  const { consensus, format } = shown;
  const standing = shown.forecasts.filter((each) => each.standing);
  const rank = (each) => (each.excluded ? -Infinity : each.weight);
  standing.sort((a, b) => rank(b) - rank(a) || (a.forecaster < b.forecaster ? -1 : 1));
  const has = (field) => standing.some((each) => each[field] != null);
  const optional = (field, cell) => (each) => (each[field] == null ? "–" : cell(each[field]));
  const weight = (share) => [
    bar(share / standing[0].weight, "series-0 roomy"),
    html("span", { class: "amount" }, percent(share)),
  ];
  const columns = [
    { name: "Forecaster", kind: "text name", cell: forecasterOf },
    {
      name: "Forecast",
      kind: consensus.kind === "choice" ? "text" : null,
      cell: (each) => inFull(each, format),
    },
    has("quantiles") && {
      name: "Interval",
      kind: "quiet roomy",
      cell: (each) => ownInterval(each, format),
    },
    { name: "Time (UTC)", kind: "roomy", cell: (each) => words.moment(each.time) },
    has("weight") && { name: "Weight", cell: optional("weight", weight) },
    has("loss") && {
      name: "Error",
      kind: "roomy",
      cell: optional("loss", lossFormat(words.isOfProbabilities(consensus))),
    },
    has("contribution") && {
      name: CONTRIBUTION.name,
      kind: "roomy",
      cell: optional("contribution", CONTRIBUTION.format()),
    },
  ];
  show(byId("forecasts"), table(columns, standing));
  show(
    byId("weights-note"),
    shown.next && `These are from the newest ${counted(shown.forecasts.length, "forecast")}. `,
    !has("weight") &&
      consensus.forecasters > 0 &&
      "No weights: the method has none, or this is an earlier consensus. ",
    has("contribution") && CONTRIBUTION.meaning,
  );
}

byId("behind").addEventListener("toggle", showForecasts);
