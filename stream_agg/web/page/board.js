// Keeping one domain on screen. The feed only takes notes; a slow clock does the drawing.

import { showAccuracy } from "./accuracy.js";
import { address } from "./address.js";
import { get, getFirst, listen, sleep } from "./api.js";
import { byId, isHeld, isNarrow, show } from "./dom.js";
import { showForecaster, showNoForecaster } from "./forecaster.js";
import { counted, timeOf } from "./format.js";
import { Part } from "./part.js";
import { showNoQuestion, showQuestion } from "./question.js";
import * as list from "./questions.js";
import { loadRanking, rankingQuery, showNoRanking, showRanking } from "./ranking.js";

const PAGE = 50;
const MAX_FORECASTS = 1000;
const MAX_NOTES = 5000;
const TOUR_AMONG = 10;
const TICK_MS = 500;
const RATE_MS = 2000;
const TOUR_MS = 8000;
const VIEWS_MS = 5000;

export const board = {
  /** The domain's entry in the API's list of them. */
  entry: null,
  isPaused: false,
};

const notes = new Map();
const sizes = { questions: PAGE, forecasters: PAGE };
let tour = { until: 0 };
let seen = { question: null, version: -1, time: 0 };

const isShown = (id) => !byId(id).hidden;

/** The domain and the view whose consensus is shown. A view that the domain lacks is ignored. */
export function scope() {
  const { view } = address();
  return { domain: board.entry.domain, view: board.entry.views?.includes(view) ? view : null };
}

export function filters() {
  const { search, status, tag, series } = address();
  return { ...scope(), search: search?.trim(), status, tag: tag?.trim(), series: series?.trim() };
}

/** Until the reader chooses a question, the board shows one from the list. */
export const shownQuestion = () =>
  address().question || (tour.domain === board.entry.domain && tour.question);

const questions = new Part({
  element: byId("scroller"),
  restMs: 3000,
  isInUse: list.isInUse,
  query: () => isShown("board") && { ...filters(), size: sizes.questions },
  async draw({ size, ...query }, signal, isAsked) {
    const answer = await getFirst("questions", query, size, signal);
    const isNew = list.arrange(answer, query, board.entry.questions);
    if (isAsked || !board.isPaused) moveTour(answer.questions, query, isNew);
    list.mark(shownQuestion());
  },
  refuse: list.showNoList,
});

/** The best match of a search; or else a recent question with many forecasters, for a while. */
function moveTour(listed, { domain, search }, isNew) {
  const isRead = byId("answer").matches(":hover, :focus-within");
  const isOver = !list.has(tour.question) && !isRead && performance.now() > tour.until;
  if (!isNew && tour.question && !isOver) return;
  const recent = listed.slice(0, TOUR_AMONG).sort((a, b) => b.forecasters - a.forecasters);
  const best = search ? (listed.find((each) => each.question === search) ?? listed[0]) : recent[0];
  tour = { domain, question: best?.question, until: performance.now() + TOUR_MS };
  if (!shownQuestion()) showNoQuestion();
}

function see({ question }, version) {
  seen = { question, version, time: performance.now() };
}

const question = new Part({
  element: byId("answer"),
  restMs: 1000,
  query() {
    const isSeen = isShown("board") && (address().question || !isNarrow());
    return isSeen && { ...scope(), question: shownQuestion(), at: address().at };
  },
  async draw(query, signal) {
    if (!query.question) return;
    if (isNarrow() && query.question !== seen.question)
      showNoQuestion({ question: query.question });
    const wanted = { ...query, limit: MAX_FORECASTS, as_quantiles: true };
    const answer = await get("question", wanted, signal);
    see(query, answer.consensus.version);
    if (!query.at) list.update({ ...answer.consensus, title: answer.title });
    showQuestion(answer, timeOf(query.at), board.entry.method);
  },
  refuse(query, error) {
    see(query, -1);
    showNoQuestion(query, error);
  },
});

const accuracy = new Part({
  element: byId("methods"),
  restMs: 3000,
  polled: true,
  query: () => (isShown("board") || isShown("accuracy")) && { domain: board.entry.domain },
  draw: async (query, signal) => showAccuracy(query, await get("methods", query, signal)),
  refuse: (query) => showAccuracy(query, {}),
});

const ranking = new Part({
  element: byId("forecasters"),
  restMs: 3000,
  polled: true,
  isInUse: () => [...byId("forecasters").querySelectorAll("tbody")].some(isHeld),
  query: () => isShown("ranking") && { ...rankingQuery(filters()), size: sizes.forecasters },
  draw: async (query, signal) => showRanking(await loadRanking(query, signal), query),
  refuse: showNoRanking,
});

const forecaster = new Part({
  element: byId("person"),
  restMs: 10_000,
  polled: true,
  isInUse: () => isHeld(byId("record")),
  query: () =>
    isShown("person") && { domain: board.entry.domain, forecaster: address().forecaster },
  async draw(query, signal, isAsked) {
    if (isAsked) showNoForecaster(query);
    showForecaster(await get("forecaster", query, signal));
  },
  refuse: showNoForecaster,
});

export function showMore(what) {
  sizes[what] += PAGE;
}

/** Draw what the reader has asked for and, unless the page is paused, whatever is out of date. */
export function refresh(signal) {
  list.mark(shownQuestion());
  const parts = [questions, question, accuracy, ranking, forecaster];
  const drawn = parts.map((part) => part.refresh(signal, board.isPaused));
  // A new list may bring another question.
  return Promise.all([...drawn, drawn[0].then(() => question.refresh(signal, board.isPaused))]);
}

/** Follow the feed and draw, until something fails or the signal aborts. */
export function follow(signal, onLive) {
  const synced = Promise.withResolvers();
  let [heard, since] = [0, performance.now()];

  function hear(name, event) {
    if (name === "consensus") {
      heard += 1;
      note(event);
    } else if (name === "sync") {
      questions.isStale = question.isStale = true;
      synced.resolve();
    }
  }

  function showRate() {
    const elapsed = performance.now() - since;
    if (elapsed < RATE_MS) return;
    const rate = Math.ceil((1000 * heard) / elapsed);
    show(byId("rate"), !board.isPaused && rate && `${counted(rate, "update")}/s`);
    [heard, since] = [0, performance.now()];
  }

  async function draw(fail) {
    await synced.promise;
    await refresh(signal);
    if (!signal.aborted) onLive();
    while (!signal.aborted) {
      // A list that is on its way may be older than the notes, so they wait for it.
      if (!board.isPaused && !questions.isLoading) {
        notes.forEach(list.update);
        notes.clear();
      }
      // The feed tells of one view only, and the others stand beside it.
      question.isStale ||= Boolean(board.entry.views) && performance.now() > seen.time + VIEWS_MS;
      refresh(signal).catch(fail); // A slow part must not hold up the others.
      showRate();
      await sleep(TICK_MS);
    }
  }

  notes.clear();
  return new Promise((_, fail) => {
    listen(scope(), signal, hear).catch(fail);
    draw(fail).catch(fail);
  });
}

function note(event) {
  const isListed = list.has(event.question);
  if (isListed || notes.size < MAX_NOTES) notes.set(event.question, event);
  questions.isStale ||= !isListed || list.isFiltered();
  const isSeen = event.question === seen.question && event.version <= seen.version;
  question.isStale ||= event.question === shownQuestion() && !isSeen;
}
