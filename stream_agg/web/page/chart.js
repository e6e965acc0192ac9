// Drawing a picture, and reading its points by pointer or by arrow keys.

import { timeAxis, valueAxis } from "./axes.js";
import { byId, key, show, svg } from "./dom.js";

const chart = byId("chart");
const cursor = svg("circle", { class: "cursor", r: 0 });
const PICK_PIXELS = 40;
const FAN_PIXELS = 32;

let picture = null;
let place = null;
let step = null;

export function draw(given) {
  picture = given;
  const { clientWidth: width, clientHeight: height } = chart;
  const points = picture ? [...picture.lines.flat(), ...picture.dots] : [];
  place = null;
  if (!points.length || !width) {
    chart.replaceChildren();
    return show(byId("legend"));
  }
  const values = valueAxis(picture);
  const left = 14 + 7 * Math.max(...values.ticks.map(([, label]) => label.length));
  const [right, top, bottom] = [width - 8, 8, height - 24];
  const times = timeAxis(
    points.map((each) => each.time),
    (right - left) / 75,
  );
  const share = (at, { low, high }) => Math.min(Math.max((at - low) / (high - low), 0), 1);
  const x = (time) => left + share(time, times) * (right - left);
  const y = (value) => bottom - share(value, values) * (bottom - top);
  const nudges = fannedOut(picture.dots);
  place = (point) => [x(point.time) + (nudges.get(point) ?? 0), y(point.value)];

  // A consensus holds until the next one, so it is drawn in steps that run to the right edge.
  const steps = (list, field) =>
    list.flatMap((each, at) => [
      `${x(each.time)},${y(each[field])}`,
      `${list[at + 1] ? x(list[at + 1].time) : right},${y(each[field])}`,
    ]);
  const across = (value, kind) =>
    svg("line", { class: kind, x1: left, x2: right, y1: y(value), y2: y(value) });
  const radius = picture.dots.length > 150 ? 2 : 3;
  const dot = (each) => {
    const [cx, cy] = place(each);
    const kind = `dot ${each.colour} ${each.standing ? "" : "revised"}`;
    const beyond = (each.value > values.high) - (each.value < values.low);
    if (beyond)
      return svg("path", { class: kind, d: `M${cx},${cy - 5 * beyond}l5,${9 * beyond}h-10z` });
    return svg("circle", {
      class: kind,
      cx,
      cy,
      r: radius * (1 + (each.standing ? 1.3 * each.size : 0)),
    });
  };
  const whisker = (each) =>
    svg("path", {
      class: "whisker crowd",
      d: `M${place(each)[0]},${y(each.lower)}V${y(each.upper)}`,
    });
  const line = (list, at) =>
    list.length &&
    svg(
      "g",
      { class: `series-${at}` },
      svg("polyline", { class: "line", points: steps(list, "value").join(" ") }),
      svg("circle", { class: "end", cx: right, cy: y(list.at(-1).value), r: 5.5 }),
    );
  const outline = [...steps(picture.band, "upper"), ...steps(picture.band, "lower").reverse()];
  chart.replaceChildren(
    svg(
      "svg",
      { width, height, "aria-hidden": "true" },
      values.ticks.flatMap(([at, label]) => [
        across(at, "grid"),
        svg("text", { x: left - 8, y: y(at) + 4, "text-anchor": "end" }, label),
      ]),
      times.ticks
        .filter(([at]) => x(at) < width - 26)
        .map(([at, label]) =>
          svg("text", { x: x(at), y: height - 6, "text-anchor": "middle" }, label),
        ),
      svg("polygon", { class: "band series-0", points: outline.join(" ") }),
      picture.outcome !== undefined && across(picture.outcome, "outcome"),
      picture.dots.filter((each) => each.standing && each.lower != null).map(whisker),
      picture.dots.map(dot),
      picture.lines.map(line),
      cursor,
    ),
  );
  show(byId("legend"), legend());
  read(picture.lines.flat()[step]);
}

/** Sideways shifts in pixels, so that forecasts with one time do not hide each other. */
function fannedOut(dots) {
  const nudges = new Map();
  for (const group of Map.groupBy(dots, (each) => each.time).values()) {
    const gap = Math.min(5, FAN_PIXELS / group.length);
    group.forEach((each, at) => nudges.set(each, gap * (at - (group.length - 1) / 2)));
  }
  return nudges;
}

function legend() {
  const isWeighted = new Set(picture.dots.filter((d) => d.standing).map((d) => d.size)).size > 1;
  return [
    ...picture.names.map((name, at) => key(`series-${at}`, name)),
    picture.band.length && key("band series-0", picture.bandName),
    picture.dots.length && key("dot crowd", isWeighted ? "Forecast, sized by weight" : "Forecast"),
    picture.dots.some((each) => !each.standing) && key("revised crowd", "Revised"),
    picture.outcome !== undefined && key("outcome", "Outcome"),
  ];
}

function read(point) {
  show(byId("readout"), point?.text);
  cursor.setAttribute("r", point ? 8 : 0);
  if (point) place(point).forEach((at, axis) => cursor.setAttribute(axis ? "cy" : "cx", at));
}

function pick({ clientX, clientY }) {
  if (!place) return;
  const box = chart.getBoundingClientRect();
  let [nearest, least] = [null, PICK_PIXELS];
  for (const point of [...picture.dots, ...picture.lines.flat()]) {
    const [x, y] = place(point);
    const distance = Math.hypot(box.left + x - clientX, box.top + y - clientY);
    if (distance < least) [nearest, least] = [point, distance];
  }
  read(nearest);
}

chart.addEventListener("pointermove", pick);
chart.addEventListener("pointerdown", pick);
chart.addEventListener("pointerleave", ({ pointerType }) => pointerType === "mouse" && read(null));
chart.addEventListener("blur", () => read((step = null)));
chart.addEventListener("keydown", (event) => {
  const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!move || !place) return;
  event.preventDefault();
  const points = picture.lines.flat();
  step = Math.min(Math.max((step ?? points.length) + move, 0), points.length - 1);
  read(points[step]);
});
new ResizeObserver(() => draw(picture)).observe(chart);
