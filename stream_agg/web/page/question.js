// The chosen question: its consensus, its views and its charts.

import { showVerdictOn } from "./accuracy.js";
import { link } from "./address.js";
import { showBehind } from "./behind.js";
import { draw } from "./chart.js";
import { drawDistribution } from "./distribution.js";
import { bars, byId, html, quoted, show } from "./dom.js";
import * as words from "./format.js";
import { drawnOptions, pictureOf } from "./picture.js";
import { shapeOf } from "./shape.js";

const { counted, moment, percent } = words;

const toNewest = () => link({ at: null }, {}, "Show the newest");

/** `at` is the past time that the reader has chosen, or NaN, and `method` is the domain's. */
export function showQuestion(answer, at, method) {
  const { consensus, series, views = [] } = answer;
  const { question } = consensus;
  const standing = answer.forecasts.filter((each) => each.standing);
  const format = words.formatOf(consensus, [...standing, ...views]);
  const excluded = standing.filter((each) => each.excluded).length;
  const facts = [
    counted(consensus.forecasters, "forecaster"),
    excluded && `${answer.next ? "at least " : ""}${words.number(excluded)} excluded`,
    consensus.view && `view ${consensus.view}`,
    `method ${consensus.method}`,
    consensus.model_version && `model ${consensus.model_version}`,
  ];
  const state = consensus.withheld === "hidden" ? "withheld" : consensus.status;
  const filter = (field, value, name) =>
    link({ [field]: value, question: null, at: null }, { class: "chip" }, name);
  show(byId("title"), answer.title ?? question);
  show(
    byId("facts"),
    html("span", { class: `chip ${state}` }, words.status(consensus, format)),
    answer.title && [quoted(question), " · "],
    facts.filter(Boolean).join(" · "),
  );
  show(
    byId("tags"),
    answer.tags?.map((tag) => filter("tag", tag, tag)),
    series && filter("series", series, ["series ", quoted(series)]),
  );
  show(byId("label"), label(consensus));
  show(byId("figure"), words.headline(consensus, format));
  show(byId("range"), range(consensus, format));
  showRemarks(remarks(answer, at, method));
  show(byId("views"), views.length > 1 && views.map((each) => tile(each, consensus, format)));
  show(byId("options"), consensus.probabilities && options(consensus, format));
  byId("plot").hidden = byId("trust").hidden = false;
  showTime(Number.isFinite(at) ? at : Date.parse(consensus.time));
  drawDistribution(shapeOf(answer));
  draw(pictureOf(answer, format));
  showBehind(answer, format);
  showVerdictOn(consensus);
}

/** Without a query, the list is empty. Without an error, the question is on its way. */
export function showNoQuestion({ question, view, at } = {}, error) {
  show(byId("title"), question ?? "No question to show");
  for (const id of ["facts", "tags", "label", "figure", "range", "views", "options"])
    show(byId(id));
  const search = link({ search: question, question: null, at: null }, {}, "Search for it");
  const toMain = view && link({ view: null }, {}, "Show the main consensus");
  const wayOut = at ? toNewest() : toMain || search;
  showRemarks(error ? [[`${words.capitalised(error.message)}. `, wayOut]] : []);
  byId("plot").hidden = byId("trust").hidden = true;
  showTime(words.timeOf(at));
  showBehind(null);
}

function showRemarks(all) {
  const given = all.filter(Boolean).map((text) => html("p", { class: "remark" }, text));
  show(byId("remarks"), given);
}

/** The field that chooses a past time. It holds that of the consensus until the reader edits it. */
function showTime(time) {
  byId("when").hidden = !Number.isFinite(time);
  if (Number.isFinite(time) && document.activeElement !== byId("at"))
    byId("at").value = moment(time).replace(" ", "T");
}

/** What the headline figure is. */
function label({ kind, quantiles }) {
  if (kind === "binary") return "Chance of yes";
  if (kind === "choice") return "Likeliest option";
  if (kind === "numeric" || !quantiles) return "Consensus value";
  const [below, above] = words.spread(quantiles).between;
  if (below === above) return below === 0.5 ? "Median" : `${percent(below)} quantile`;
  if (Math.abs(below + above - 1) < 1e-9) return `Middle of the ${percent(above - below)} interval`;
  return `Between the ${percent(below)} and ${percent(above)} quantiles`;
}

function range({ kind, forecasters, quantiles, quartiles }, format) {
  if (quantiles) {
    const { lower, upper, level } = words.spread(quantiles);
    return level && `${percent(level)} chance of ${format(lower)} to ${format(upper)}`;
  }
  if (kind === "choice" || !quartiles || forecasters <= 3) return "";
  return `half of the crowd says ${format(quartiles[0])} to ${format(quartiles[2])}`;
}

/** What the reader must know in order to take the figure rightly. */
function remarks({ consensus, reveals }, at, method) {
  const { withheld, forecasters } = consensus;
  // Until it has a model, `auto` gives a plain pool, and the mean or median stands in for others.
  const wouldLearn =
    consensus.method === "auto" || (!consensus.view && consensus.method !== method);
  const isUnlearned = wouldLearn && !consensus.model_version && consensus.quartiles;
  const until = reveals ? ` until ${moment(reveals)} UTC` : "";
  return [
    Number.isFinite(at) && [
      `This is the consensus as it stood on ${moment(at)} UTC. `,
      moment(consensus.time) !== moment(at) &&
        `Its last change on record is from ${moment(consensus.time)}. `,
      toNewest(),
    ],
    withheld === "hidden" &&
      `A blind round is under way${until}. Its forecasts and their reasons stay hidden until it ` +
        "ends, so all that you see here is from before it began.",
    withheld === "quorum" && "Too few forecasters have answered for a consensus to be published.",
    !withheld && !forecasters && "No forecast stands.",
    isUnlearned && "No model went into this consensus, so it draws on nobody's track record.",
  ];
}

function tile(own, shown, format) {
  const { view = null, question, forecasters, probabilities } = own;
  // The views of a choice may favour different options, and are compared on the same one.
  const [[option] = []] = words.byProbability(shown.probabilities);
  const isAlike = probabilities && Object.hasOwn(probabilities, option);
  const figure = isAlike ? { probabilities: { [option]: probabilities[option] } } : own;
  return html(
    "li",
    {},
    link(
      { view, question },
      { "aria-current": own.view === shown.view },
      html("span", { class: "id" }, view ?? "Main view"),
      html("b", { class: "id" }, words.headline(figure, format)),
      html("small", { class: "id" }, counted(forecasters, "forecaster")),
    ),
  );
}

/** Every option's probability, in the colour of its line in the chart. */
function options({ probabilities }, format) {
  const drawn = drawnOptions(probabilities);
  const colour = (option) => (drawn.includes(option) ? `series-${drawn.indexOf(option)}` : "crowd");
  return [
    html("h3", {}, "All options"),
    bars(words.byProbability(probabilities), format, colour, 1),
  ];
}
