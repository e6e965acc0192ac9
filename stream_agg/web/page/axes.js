// The extent of each axis, and round places for its labels.

import { numbersLike, percent } from "./format.js";

const [SECOND, MINUTE, HOUR, DAY] = [1e3, 6e4, 36e5, 864e5];
const STEPS = [
  ...[1, 5, 15, 30].map((count) => count * SECOND),
  ...[1, 5, 15, 30].map((count) => count * MINUTE),
  ...[1, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 7, 14].map((count) => count * DAY),
];
const MONTH_STEPS = [1, 2, 3, 6, 12, 24, 60, 120, 600, 1200, 12000];

export function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  const length = Math.max(Math.floor(high / step) - first + 1, 0);
  return Array.from({ length }, (_, at) => (first + at) * step || 0);
}

/** A value far from the rest is left off the axis, so that it does not flatten them. */
export function valueAxis({ isProbability, lines, dots, band, outcome }) {
  if (isProbability) {
    return { low: -0.03, high: 1.03, ticks: multiples(0.25, 0, 1).map((at) => [at, percent(at)]) };
  }
  const line = lines.flat();
  const edges = band.flatMap(({ lower, upper }) => [lower, upper]);
  const values = [...[...line, ...dots].map((each) => each.value), ...edges].sort((a, b) => a - b);
  const quarter = Math.ceil((values.length - 1) / 4);
  const inner = [values[quarter], values.at(-1 - quarter)].sort((a, b) => a - b);
  const reach = 5 * (inner[1] - inner[0] || Math.abs(inner[0]) || 1);
  const kept = values.filter((value) => value >= inner[0] - reach && value <= inner[1] + reach);
  const { value, lower, upper } = line.at(-1) ?? {};
  kept.push(...[value, lower, upper, outcome].filter(Number.isFinite));
  return numberAxis(...withMargin(kept), 6);
}

/** The ends of an axis that holds the values with some room to spare. */
export function withMargin(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const margin = Math.max((high - low) * 0.06 || Math.abs(low) * 0.1 || 1, Math.abs(low) * 1e-9);
  return [low - margin, high + margin];
}

/** The smallest round step that cuts a length into at most so many parts. */
export function roundStep(length, most) {
  const power = 10 ** Math.floor(Math.log10(length / most));
  return [1, 2, 5].map((each) => each * power).find((each) => length / each <= most) ?? 10 * power;
}

export function numberAxis(low, high, most) {
  const places = multiples(roundStep(high - low, most), low, high);
  const label = numbersLike(places);
  return { low, high, ticks: places.map((at) => [at, label(at)]) };
}

export function timeAxis(times, most) {
  const [first, last] = [Math.min(...times), Math.max(...times)];
  const span = Math.max(last - first || HOUR, SECOND);
  const [low, high] = [first - span * (last > first ? 0.03 : 0.05), last + span * 0.07];
  const step = STEPS.find((each) => (high - low) / each <= most);
  const labelled = (places, parts) => {
    const format = new Intl.DateTimeFormat("en-GB", { ...parts, timeZone: "UTC" });
    return places.map((at) => [at, format.format(at)]);
  };
  if (step) {
    const day = { day: "numeric", month: "short" };
    const clock = { timeStyle: step < MINUTE ? "medium" : "short" };
    const ticks = multiples(step, low, high).flatMap((at) =>
      labelled([at], at % DAY ? clock : day),
    );
    return { low, high, ticks };
  }
  const monthOf = (at) => new Date(at).getUTCFullYear() * 12 + new Date(at).getUTCMonth();
  const months = MONTH_STEPS.find((each) => (high - low) / (each * 30.4 * DAY) <= most) ?? 12000;
  const starts = multiples(months, monthOf(low) + 1, monthOf(high));
  const places = starts.map((month) => new Date(0).setUTCFullYear(0, month));
  return {
    low,
    high,
    ticks: labelled(places, { year: "numeric", ...(months < 12 && { month: "short" }) }),
  };
}
