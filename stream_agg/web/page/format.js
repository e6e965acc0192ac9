// Numbers, times and forecasts as people read them.

const LOCALE = "en-US";
const WHOLE = new Intl.NumberFormat(LOCALE, { maximumFractionDigits: 0 });
const ROUNDED = [];
const DIGITS = { least: 4, alone: 7, most: 15 };
const MOST_DECIMALS = 4;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const exponent = (value) => Math.floor(Math.log10(Math.abs(value)) + 1e-6);
const middle = (values) => values.toSorted((a, b) => a - b)[(values.length - 1) >> 1];

function inDigits(value, digits) {
  const size = Math.abs(value);
  if (size >= 1e12 || (size && size < 1e-5))
    return Number(value.toPrecision(digits)).toExponential();
  ROUNDED[digits] ??= new Intl.NumberFormat(LOCALE, { maximumSignificantDigits: digits });
  return (size >= 10 ** (digits - 1) ? WHOLE : ROUNDED[digits]).format(value || 0);
}

/** Near either end there is at least one decimal, and nothing short of certainty rounds to it. */
export function inPercent(share, decimals, keepsZeros) {
  const places = Math.max(decimals, Number(share < 0.1 || share > 0.99));
  const [points, least] = [100 * share, 10 ** -places];
  if (points > 0 && points < least) return `<${least.toFixed(places)}%`;
  if (points < 100 && points > 100 - least) return `>${(100 - least).toFixed(places)}%`;
  return `${keepsZeros ? points.toFixed(places) : Number(points.toFixed(places))}%`;
}

export const number = (value) => inDigits(value, DIGITS.least);
export const percent = (share) => inPercent(share, 0);

/** The usual distance between neighbours among the values, which no outlier can widen. */
function usualGap(values) {
  const rounded = values.filter(Number.isFinite).map((value) => Number(value.toPrecision(14)));
  const distinct = [...new Set(rounded)].sort((a, b) => a - b);
  return middle(distinct.slice(1).map((value, at) => value - distinct[at]));
}

/** A format with enough digits to tell these numbers apart. */
export function numbersLike(values) {
  const gap = usualGap(values);
  const size = middle(values.filter(Number.isFinite).map(Math.abs));
  const needed = gap ? exponent(size || gap) - exponent(gap) + 2 : DIGITS.alone;
  return (value) => inDigits(value, clamp(needed, DIGITS.least, DIGITS.most));
}

/** A format with enough decimals to tell these probabilities apart. */
function percentsLike(shares) {
  const decimals = clamp(-exponent(100 * (usualGap(shares) ?? 1)), 0, MOST_DECIMALS);
  return (share) => inPercent(share, decimals);
}

export const isOfProbabilities = ({ kind }) => kind === "binary" || kind === "choice";

/** The format for a question's figures: its consensus, its outcome and the `others` beside it. */
export function formatOf(consensus, others = []) {
  if (consensus.kind === "choice")
    return percentsLike(Object.values(consensus.probabilities ?? {}));
  const centres = [consensus, ...others].map((each) => centre(each).value);
  const values = [...centres, ...(consensus.quartiles ?? []), consensus.outcome];
  return (isOfProbabilities(consensus) ? percentsLike : numbersLike)(values);
}

export function signed(value, decimals) {
  const places = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  const size = Math.abs(value).toLocaleString(LOCALE, places);
  return /[1-9]/.test(size) ? `${value < 0 ? "−" : "+"}${size}` : size;
}

export const counted = (count, noun) => `${WHOLE.format(count)} ${noun}${count === 1 ? "" : "s"}`;

/** A time as the API reads it: epoch milliseconds, or ISO 8601 where no zone means UTC. */
export function timeOf(text = "") {
  if (/^-?\d+$/.test(text)) return Number(text);
  return Date.parse(/[T ][\d:.]+$/.test(text) ? `${text}Z` : text);
}

export const moment = (time) => new Date(time).toISOString().slice(0, 16).replace("T", " ");
export const day = (time) => moment(time).slice(0, 10);

export const capitalised = (text) => text[0].toUpperCase() + text.slice(1);

export const byProbability = (probabilities) =>
  Object.entries(probabilities ?? {}).sort((a, b) => b[1] - a[1]);

/** The entries of an object whose keys are numbers, such as levels, in rising order of key. */
export const byKey = (object) =>
  Object.entries(object)
    .map(([key, value]) => [Number(key), value])
    .sort((a, b) => a[0] - b[0]);

/**
 * The median, and the interval between the levels nearest to 0.05 and 0.95. Where 0.5 is not among
 * the levels, `value` is read off `between` the two next to it, or is the quantile nearest to it.
 */
export function spread(quantiles) {
  const known = byKey(quantiles);
  const nearest = (level) =>
    known.reduce((a, b) => (Math.abs(b[0] - level) < Math.abs(a[0] - level) ? b : a));
  const below = known.findLast(([level]) => level <= 0.5) ?? known[0];
  const above = known.find(([level]) => level >= 0.5) ?? below;
  const way = above[0] === below[0] ? 0 : (0.5 - below[0]) / (above[0] - below[0]);
  const [low, high] = [nearest(0.05), nearest(0.95)];
  const value = below[1] + way * (above[1] - below[1]);
  const between = [below[0], above[0]];
  return { value, between, lower: low[1], upper: high[1], level: high[0] - low[0] };
}

/** The one `value` of a consensus, a forecast or a point of history, with its interval if any. */
export function centre({ probability, value, lower, upper, quantiles }) {
  const own = quantiles ? spread(quantiles) : { lower, upper };
  return { ...own, value: probability ?? value ?? own.value };
}

/** A consensus or a forecast in a few characters. */
export function headline(event, format) {
  const [[option, share] = []] = byProbability(event.probabilities);
  if (option !== undefined) return `${format(share)} ${option}`;
  const { value } = centre(event);
  return value === undefined ? "–" : format(value);
}

export function status({ status, outcome, withheld }, format) {
  if (withheld === "hidden") return "blind round";
  if (outcome === undefined) return status;
  if (typeof outcome === "boolean") return `${status} ${outcome ? "yes" : "no"}`;
  return `${status} ${typeof outcome === "number" ? format(outcome) : outcome}`;
}
