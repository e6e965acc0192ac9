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

export const hasToken = () => token !== "";

export function setToken(given) {
  token = given;
  try {
    sessionStorage.setItem(TOKEN_KEY, given);
  } catch {
    // As above.
  }
}

export class Problem extends Error {
  constructor({ error, message }) {
    super(message);
    this.code = error;
  }
}

async function request(route, query, signal) {
  // A header is bytes, which `fetch` takes as one character each.
  const bytes = String.fromCharCode(...new TextEncoder().encode(token));
  const headers = token ? { Authorization: `Bearer ${bytes}` } : {};
  const response = await fetch(`api/v1/${route}?${new URLSearchParams(query)}`, {
    headers,
    signal,
  });
  if (response.ok) return response;
  const foreign = { error: "unavailable", message: `the server answered ${response.status}` };
  throw new Problem(await response.json().catch(() => foreign));
}

export async function get(route, query, signal) {
  const patience = AbortSignal.any([signal, AbortSignal.timeout(SILENCE_MS)]);
  const answer = await (await request(route, query, patience)).json();
  signal.throwIfAborted();
  return answer;
}

/** The first `count` items of a paged route, in the shape of one page. */
export async function getFirst(route, query, count, signal) {
  const items = [];
  let page = { next: null };
  do {
    const limit = Math.min(count - items.length, MAX_LIMIT);
    page = await get(route, { ...query, limit, ...(page.next && { cursor: page.next }) }, signal);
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
    const { value, done } = await reader.read().finally(() => clearTimeout(timer));
    if (done) throw new Error("the feed ended");
    const frames = (rest + value).split("\n\n");
    rest = frames.pop();
    for (const frame of frames) {
      const [, name, data] = /^event: (\w+)\ndata: (.*)$/s.exec(frame) ?? [];
      if (name === "problem") throw new Problem(JSON.parse(data));
      if (name) hear(name, JSON.parse(data));
    }
  }
}
