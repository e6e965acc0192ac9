// What the chart shows for each kind of question, in times and values rather than pixels.

import { byProbability, centre, isOfProbabilities, moment, percent, spread } from "./format.js";

const MAX_OPTIONS = 5;
const BAND_POINTS = 120;

/**
 * `lines` are lists of `{ time, value, text }`, and `dots` add `colour`, `standing`, `size` and
 * perhaps `lower` and `upper`. `band` is a list of `{ time, lower, upper }`.
 */
export function pictureOf({ consensus, history, forecasts, next }, format) {
  const { kind, outcome } = consensus;
  const isProbability = isOfProbabilities(consensus);
  const top = Math.max(0, ...forecasts.map((each) => each.weight ?? 0));
  const point = (source, who, fields) => {
    const weight = source.weight == null ? "" : `, weight ${percent(source.weight)}`;
    const range =
      fields.lower == null ? "" : ` (${format(fields.lower)} to ${format(fields.upper)})`;
    const text = `${who}: ${format(fields.value)}${range}${weight} · ${moment(source.time)} UTC`;
    const size = top && source.weight > 0 ? Math.sqrt(source.weight / top) : top ? 0 : 0.4;
    return { ...fields, time: Date.parse(source.time), standing: source.standing, size, text };
  };
  const admitted = forecasts.filter((each) => !each.excluded);
  const given = admitted.filter((each) => !each.withdrawn);
  if (kind === "choice") {
    const options = drawnOptions(consensus.probabilities);
    const points = (sources, option, at) =>
      sources
        .filter((each) => Object.hasOwn(each.probabilities, option))
        .map((each) =>
          point(each, `${each.forecaster ?? "Consensus"}, ${option}`, {
            value: each.probabilities[option],
            colour: `series-${at}`,
          }),
        );
    const lines = options.map((option, at) => points(history, option, at));
    const dots = options.flatMap((option, at) => points(given, option, at));
    return { isProbability, names: options, lines, dots, band: [] };
  }
  const line = history.map((each) => point(each, "Consensus", centre(each)));
  const own = line.filter((each) => each.lower != null);
  return {
    isProbability,
    names: ["Consensus"],
    lines: [line],
    dots: given.map((each) => point(each, each.forecaster, { ...centre(each), colour: "crowd" })),
    band: own.length || next ? own : middleHalf(admitted),
    bandName: own.length ? `${percent(ownLevel(consensus))} band` : "Middle half of the crowd",
    outcome: outcome === undefined ? undefined : Number(outcome),
  };
}

/** The likeliest options, by name, so that each keeps its colour when they change places. */
export const drawnOptions = (probabilities) =>
  byProbability(probabilities)
    .slice(0, MAX_OPTIONS)
    .map(([option]) => option)
    .sort();

const ownLevel = ({ quantiles }) => (quantiles ? spread(quantiles).level : 0.9);

/** The quartiles of the forecasts that stood at each time, for a consensus with no band. */
function middleHalf(newestFirst) {
  const standing = new Map();
  const stride = Math.ceil(newestFirst.length / BAND_POINTS);
  return newestFirst.toReversed().flatMap((forecast, at, all) => {
    if (forecast.withdrawn) standing.delete(forecast.forecaster);
    else standing.set(forecast.forecaster, centre(forecast).value);
    if ((all.length - 1 - at) % stride || !standing.size) return [];
    const values = [...standing.values()].sort((a, b) => a - b);
    const last = values.length - 1;
    const inset = Math.min(Math.ceil(last / 4), Math.floor(last / 2));
    return [{ time: Date.parse(forecast.time), lower: values[inset], upper: values[last - inset] }];
  });
}
