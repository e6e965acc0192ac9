// The page as a whole: its screens and controls, the token, and starting again after a failure.

import { address, go, reflect } from "./address.js";
import { Problem, download, exists, get, getFirst, hasToken, setToken, sleep } from "./api.js";
import { board, filters, follow, refresh, scope, showMore, shownQuestion } from "./board.js";
import { byId, isNarrow, quoted, show, showOptions } from "./dom.js";
import { moment } from "./format.js";
import { focusRow } from "./questions.js";

const RETRY_MS = 2000;
const DOMAINS_MS = 3000;
const TYPING_MS = 250;
const HEADINGS = { ranking: "ranking-title", person: "name", accuracy: "accuracy-title" };
const TABS = { board: "questions", ranking: "forecasters", person: "forecasters" };

let run = new AbortController();
let domains = null;
let mayReadAll = false;
let followed; // Null while the domain does not exist, and undefined until the domains are known.
let nextDomain = null;
let lostAt = null;
let place = {};

function showScreen(name) {
  for (const id of ["login", "empty", "board", ...Object.keys(HEADINGS)])
    byId(id).hidden = id !== name;
  byId("tabs").hidden = byId("pause").hidden = name === "login" || name === "empty";
  byId("domain-label").hidden = name === "login" || !domains?.length;
  byId("tab-forecasters").hidden = !mayReadAll;
  for (const tab of byId("tabs").children)
    tab.ariaCurrent = tab.id === `tab-${TABS[name] ?? name}` ? "page" : null;
}

function showState(state, problem) {
  byId("connection").dataset.state = state.toLowerCase();
  show(byId("state"), state);
  show(byId("rate"));
  show(byId("problem"), problem);
  byId("problem").hidden = !problem;
}

function showConnected() {
  lostAt = null;
  showState(board.isPaused ? "Paused" : "Live");
}

/** Fill the menus of domains and views. Gives what the feed must follow, if the domain exists. */
function showMenus() {
  const { domain } = address();
  board.entry = domains.find((each) => each.domain === domain);
  const names = new Set([...domains.map((each) => each.domain), domain].filter(Boolean));
  const { view } = board.entry ? scope() : {};
  const views = board.entry?.views ?? [];
  showOptions(
    byId("domain"),
    [...names].map((name) => [name, name]),
    domain,
  );
  showOptions(byId("view"), [["", "Main view"], ...views.map((name) => [name, name])], view ?? "");
  byId("view").hidden = !views.length;
  return board.entry ? JSON.stringify(scope()) : null;
}

/** Show the screen that the address names. Gives the same as `showMenus`. */
function arrive() {
  const { domain, tab, question, forecaster, period } = address();
  const toFollow = showMenus();
  document.title = [domain, "stream-agg"].filter(Boolean).join(" · ");
  if (!toFollow) {
    show(byId("awaited"), "Waiting for the first forecast", domain && [" in ", quoted(domain)]);
    showScreen("empty");
    return null;
  }
  const people = mayReadAll && tab === "forecasters" && (forecaster ? "person" : "ranking");
  const screen = people || (tab === "accuracy" ? tab : "board");
  byId("board").classList.toggle("chosen", Boolean(question));
  byId("ranking").classList.toggle("dates", period === "dates");
  showScreen(screen);
  reflect();
  turnTo({ screen, forecaster, question: isNarrow() && question });
  return toFollow;
}

/** When one screen takes another's place, the eye and the keyboard begin at its top. */
function turnTo(next) {
  const last = place;
  place = next;
  if (!last.screen || JSON.stringify(last) === JSON.stringify(next)) return;
  scrollTo(0, 0);
  if (next.screen === "board" && !next.question && focusRow(last.question)) return;
  const heading = HEADINGS[next.screen] ?? (address().question ? "title" : "list-title");
  byId(heading).focus({ preventScroll: true });
}

async function loadDomains(signal) {
  const answer = await getFirst("domains", {}, Infinity, signal);
  [domains, mayReadAll] = [answer.domains, answer.access === "all"];
  if (!address().domain && domains.length) go({ domain: domains[0].domain }, true);
}

async function watch(signal) {
  followed = undefined;
  await loadDomains(signal);
  followed = arrive();
  if (followed) attempt((signal) => follow(signal, showConnected));
  else showConnected();
  for (;;) {
    await sleep(DOMAINS_MS);
    await loadDomains(signal);
    if (showMenus() !== followed) return restart();
  }
}

/** Drop all that is under way and begin again. A hidden tab holds no connection. */
function restart() {
  run.abort();
  run = new AbortController();
  if ("login" in address()) askForToken();
  else if (!document.hidden) attempt(watch);
}

function attempt(work) {
  const { signal } = run;
  work(signal).catch(async (error) => {
    if (signal.aborted) return;
    const failed = run;
    failed.abort();
    if (error.code === "unauthorized") return askForToken(error.message);
    lostAt ??= moment(Date.now()).slice(11);
    const notice = `Not live since ${lostAt} UTC: ${why(error)}. This page keeps trying.`;
    showState("Reconnecting", notice);
    await sleep(RETRY_MS);
    if (run === failed) restart();
  });
}

function why(error) {
  if (error instanceof Problem) return error.message.replace(/; try .*/, "");
  reportError(error);
  return "the page has failed, and the browser's console has the cause";
}

function askForToken(refusal) {
  followed = domains = undefined;
  showScreen("login");
  showState("Locked");
  const hasNone = refusal?.includes("http_anonymous");
  const refused = refusal && hasToken() && "The worker refused that token.";
  show(byId("refused"), hasNone ? "It has none yet. Set http_token or http_anonymous." : refused);
  byId("token").focus();
}

function on(id, type, act) {
  byId(id).addEventListener(type, (event) => {
    event.preventDefault();
    act(byId(id));
  });
}

/** Put a control's value into the address. Changing the filters of the list leaves the question. */
function commit(control) {
  const { name, value } = control;
  const before = address()[name];
  if (value === (before ?? "")) return;
  const leaves = control.closest("#list") && name !== "view" && { question: null, at: null };
  const reorders = name === "sort" && { reverse: null };
  go({ [name]: value, ...leaves, ...reorders }, Boolean(before) && control.matches("input"));
}

for (const control of document.querySelectorAll("main [name]")) {
  control.addEventListener("change", () => commit(control));
  let typing;
  control.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => commit(control), TYPING_MS);
  });
}
on("find", "submit", () =>
  attempt(async (signal) => {
    commit(byId("search"));
    const { search } = filters();
    if (!search) return;
    if (await exists("question", { ...scope(), question: search, limit: 1 }, signal))
      return go({ question: search, at: null });
    const { questions } = await get("questions", { ...filters(), limit: 2 }, signal);
    if (questions.length === 1) go({ question: questions[0].question, at: null });
    else if (isNarrow()) byId("search").blur(); // That puts the keyboard away.
  }),
);
on("at", "change", ({ value }) => {
  const at = value && `${value}:59.999Z`;
  go({ question: shownQuestion(), at }, Boolean(address().at));
});
// What is open stays open if the other domain has it too, as a hub's horizons share their ids.
on("domain", "change", async ({ value: domain }) => {
  nextDomain = domain;
  const isToured = !byId("board").hidden && !isNarrow();
  const question = isToured ? shownQuestion() : address().question;
  const kept = { question, forecaster: address().forecaster };
  for (const [route, id] of Object.entries(kept)) {
    const isThere = id && exists(route, { domain, [route]: id }, run.signal).catch(() => true);
    if (!(await isThere)) kept[route] = null;
  }
  if (nextDomain === domain) go({ domain, ...kept, at: kept.question && address().at });
});
on("download", "click", async (button) => {
  if (button.ariaDisabled) return;
  button.ariaDisabled = true;
  show(byId("list-note"), "Preparing the file…");
  const saved = download("questions.csv", filters(), `${board.entry.domain}.csv`);
  show(byId("list-note"), await saved.catch((error) => `The download failed: ${why(error)}.`));
  button.ariaDisabled = null;
});
on("login", "submit", () => {
  setToken(byId("token").value.trim());
  byId("token").value = "";
  if ("login" in address()) go({ login: null }, true);
  else restart();
});
on("pause", "click", (button) => {
  board.isPaused = !board.isPaused;
  show(button, board.isPaused ? "Resume" : "Pause");
  if (!lostAt) showConnected();
});
for (const what of ["questions", "forecasters"]) {
  on(`more-${what}`, "click", () => {
    showMore(what);
    attempt(refresh);
  });
}
addEventListener("hashchange", () => {
  const isLocked = "login" in address() || !byId("login").hidden;
  if (isLocked || !address().domain) return restart();
  if (followed === undefined) return domains && arrive(); // The start under way will draw.
  if (arrive() !== followed) restart();
  if (board.entry) attempt(refresh);
});
document.addEventListener("visibilitychange", restart);
restart();
