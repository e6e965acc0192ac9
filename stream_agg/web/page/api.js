// The worker's API. The feed is read with `fetch`, since `EventSource` cannot send a token.

const SILENCE_MS = 30_000; // Three heartbeats.
const MAX_LIMIT = 1000;
const TOKEN_KEY = "stream-agg-token";

let token = "";
try {
  token = sessionStorage.getItem(TOKEN_KEY) ?? "";
} catch {
  // Storage is turned off, so the token lasts as long as the page.
}

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export const hasToken = () => token !== "";

export function setToken(given) {
  token = given;
  try {
    sessionStorage.setItem(TOKEN_KEY, given);
  } catch {
    // As above.
  }
}

/** Why the worker gave no answer. Any other error is a fault of the page. */
export class Problem extends Error {
  constructor({ error, message }) {
    super(message);
    this.code = error;
  }
}

function unreachable() {
  throw new Problem({ error: "unavailable", message: "the worker does not answer" });
}

/** Empty fields of the query are left out. */
async function request(route, query, signal) {
  // A header is bytes, which `fetch` takes as one character each.
  const bytes = String.fromCharCode(...new TextEncoder().encode(token));
  const headers = token ? { Authorization: `Bearer ${bytes}` } : {};
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  const response = await fetch(`api/v1/${route}?${given}`, { headers, signal }).catch(unreachable);
  if (response.ok) return response;
  const foreign = { error: "unavailable", message: `the server answered ${response.status}` };
  throw new Problem(await response.json().catch(() => foreign));
}

export async function get(route, query, signal) {
  const patience = AbortSignal.any([signal, AbortSignal.timeout(SILENCE_MS)]);
  const answer = await (await request(route, query, patience)).json().catch(unreachable);
  signal.throwIfAborted();
  return answer;
}

export const exists = (route, query, signal) =>
  get(route, query, signal).then(
    () => true,
    (error) => (error.code === "not_found" ? false : Promise.reject(error)),
  );

/** Save an answer as a file. A plain link could not send the token. */
export async function download(route, query, name) {
  const href = URL.createObjectURL(await (await request(route, query)).blob().catch(unreachable));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  sleep(SILENCE_MS).then(() => URL.revokeObjectURL(href));
}

/** The first `count` items of a paged route, in the shape of one page. */
export async function getFirst(route, query, count, signal) {
  const items = [];
  let page = { next: null };
  do {
    const limit = Math.min(count - items.length, MAX_LIMIT);
    page = await get(route, { ...query, limit, cursor: page.next }, signal);
    items.push(...page[route]);
  } while (page.next && items.length < count);
  return { ...page, [route]: items };
}

/** Call `hear` with each event's name and data. This ends only by throwing. */
export async function listen(query, signal, hear) {
  const silence = new AbortController();
  const response = await request("feed", query, AbortSignal.any([signal, silence.signal]));
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = ""; ;) {
    const timer = setTimeout(() => silence.abort(), SILENCE_MS);
    const { value, done } = await reader
      .read()
      .catch(unreachable)
      .finally(() => clearTimeout(timer));
    if (done) unreachable();
    const frames = (rest + value).split("\n\n");
    rest = frames.pop();
    for (const frame of frames) {
      const [, name, data] = /^event: (\w+)\ndata: (.*)$/s.exec(frame) ?? [];
      if (name === "problem") throw new Problem(JSON.parse(data));
      if (name) hear(name, JSON.parse(data));
    }
  }
}
