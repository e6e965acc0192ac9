// Drawing a distribution's shape as bins and as a curve, and reading it by pointer or arrow keys.

import { multiples, numberAxis, roundStep } from "./axes.js";
import { byId, key, show, svg } from "./dom.js";
import { number, numbersLike, percent } from "./format.js";

const panels = byId("panels");
const [LEFT, RIGHT, TOP, BOTTOM] = [42, 8, 8, 24];
const MOST_THRESHOLDS = 30;

let shape = null;
let chosen = null;

export function drawDistribution(given) {
  shape = given;
  byId("distribution").hidden = !shape;
  if (!shape || !panels.clientWidth) return;
  const { curve, members, bins, width, areCounts, outcome } = shape;
  const isShown = (value) => value >= bins[0].low && value <= bins.at(-1).high;
  const inView = shape.thresholds.filter(([value]) => isShown(value));
  const thresholds = inView.length > MOST_THRESHOLDS ? [] : inView;
  const bin = bins[chosen];
  const marks = (x, y, top) => [
    bin && box("marked", x(bin.low), x(bin.high), y(top), y(0)),
    isShown(outcome) &&
      svg("line", { class: "outcome", x1: x(outcome), x2: x(outcome), y1: y(0), y2: y(top) }),
  ];
  const tallest = 1.05 * Math.max(...bins.map((each) => each.share), 0.01);
  panel(byId("bins"), tallest, roundStep(tallest, 5), (x, y) => [
    bins.map(({ low, high, share }) =>
      box("bin series-0", x(low) + 0.5, x(high) - 0.5, y(share), y(0)),
    ),
    marks(x, y, tallest),
  ]);
  panel(byId("cumulative"), 1, 0.25, (x, y) => {
    const place = ([value, probability]) => `${x(value)},${y(probability)}`;
    const line = (kind, list) =>
      svg("polyline", { class: kind, points: list.map(place).join(" ") });
    return [
      members.map((points) => line("member crowd", points)),
      line("line series-0", curve),
      thresholds.map(([at, p]) =>
        svg("circle", { class: "threshold series-0", cx: x(at), cy: y(p), r: 3 }),
      ),
      marks(x, y, 1),
    ];
  });
  const each = areCounts && width === 1 ? "of each count" : `in each range of ${number(width)}`;
  show(byId("bins-title"), `Chance ${each}`);
  show(
    byId("distribution-legend"),
    key("series-0", "Consensus"),
    members.length && key("member crowd", "Forecast"),
    thresholds.length && key("threshold series-0", "Threshold"),
    isShown(outcome) && key("outcome", "Outcome"),
  );
  show(byId("distribution-readout"), bin && inWords(bin));
}

const box = (kind, left, right, top, bottom) =>
  svg("rect", { class: kind, x: left, y: top, width: right - left, height: bottom - top });

/** Draw axes from 0 to the probability `top`, and on them what `content` makes of their scales. */
function panel(element, top, step, content) {
  const { clientWidth: width, clientHeight: height } = element;
  const [right, bottom] = [width - RIGHT, height - BOTTOM];
  const { low, high, ticks } = numberAxis(shape.bins[0].low, shape.bins.at(-1).high, width / 70);
  // A line that runs off the axis is held just outside it, where the frame hides it.
  const share = (value) => Math.min(Math.max((value - low) / (high - low), -10), 10);
  const x = (value) => share(value) * (right - LEFT);
  const y = (probability) => bottom - (probability / top) * (bottom - TOP);
  const label = (text, x, y, anchor) => svg("text", { x, y, "text-anchor": anchor }, text);
  element.replaceChildren(
    svg(
      "svg",
      { width, height, "aria-hidden": "true" },
      multiples(step, 0, top).flatMap((at) => [
        svg("line", { class: "grid", x1: LEFT, x2: right, y1: y(at), y2: y(at) }),
        label(percent(at), LEFT - 8, y(at) + 4, "end"),
      ]),
      ticks
        .filter(([at, text]) => LEFT + x(at) + 3.5 * text.length < width)
        .map(([at, text]) => label(text, LEFT + x(at), height - 6, "middle")),
      svg("svg", { x: LEFT, width: right - LEFT, height }, ...content(x, y)),
    ),
  );
}

function inWords({ low, high, share, upTo }) {
  const [first, last] = shape.areCounts ? [low + 0.5, high - 0.5] : [low, high];
  const format = numbersLike([low, high]);
  const where = first === last ? `at ${format(last)}` : `from ${format(first)} to ${format(last)}`;
  return `About ${percent(share)} ${where}, and ${percent(upTo)} up to ${format(last)}`;
}

function choose(index) {
  const next = index === null ? null : Math.min(Math.max(index, 0), shape.bins.length - 1);
  if (next === chosen) return;
  chosen = next;
  drawDistribution(shape);
}

function pick({ clientX, currentTarget }) {
  const { left, width } = currentTarget.getBoundingClientRect();
  choose(Math.floor(((clientX - left - LEFT) / (width - LEFT - RIGHT)) * shape.bins.length));
}

for (const element of panels.querySelectorAll(".chart")) {
  element.addEventListener("pointermove", pick);
  element.addEventListener("pointerdown", pick);
}
panels.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && choose(null));
panels.addEventListener("blur", () => choose(null));
panels.addEventListener("keydown", (event) => {
  const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!move) return;
  event.preventDefault();
  choose(chosen === null ? shape.bins.findIndex((each) => each.upTo >= 0.5) : chosen + move);
});
new ResizeObserver(() => drawDistribution(shape)).observe(panels);
