// A part of the page that is drawn from one request, and drawn again when that is worth it.

import { Problem } from "./api.js";

const REFUSALS = ["not_found", "bad_request"];
const REST_FACTOR = 3;

export class Part {
  isStale = true;
  #spec;
  #drawn = null;
  #loading = null;
  #restsUntil = 0;

  /**
   * `query()` gives what the reader asks for, or nothing while the part is off the screen.
   * `draw(query, signal, isAsked)` loads and shows that, and `refuse(query, error)` says why the
   * API has no such thing. Unasked, the part is drawn at most every `restMs`: only if it is stale,
   * unless it is `polled`, and never while `isInUse()`.
   */
  constructor(spec) {
    this.#spec = spec;
  }

  get isLoading() {
    return this.#loading !== null;
  }

  /** A new query is answered at once, even on a paused page, and drops the one under way. */
  async refresh(signal, isPaused) {
    const { element, draw, refuse, restMs } = this.#spec;
    const query = this.#spec.query();
    const key = JSON.stringify(query);
    if (!query || key === this.#loading?.key) return;
    this.#loading?.stop.abort();
    const isAsked = key !== this.#drawn;
    element.ariaBusy = isAsked;
    if (!isAsked && (isPaused || !this.#isDue())) return;
    const [stop, started] = [new AbortController(), performance.now()];
    this.#loading = { key, stop };
    this.isStale = false;
    if (isAsked) this.#drawn = null;
    try {
      await draw(query, AbortSignal.any([signal, stop.signal]), isAsked);
    } catch (error) {
      if (stop.signal.aborted) return;
      if (!(error instanceof Problem && REFUSALS.includes(error.code))) throw error;
      refuse(query, error);
    } finally {
      if (this.#loading?.stop === stop) this.#loading = null;
    }
    // A slow request, such as a search of a large domain, is repeated less often.
    const now = performance.now();
    this.#restsUntil = now + Math.max(restMs, REST_FACTOR * (now - started));
    this.#drawn = key;
    element.ariaBusy = false;
  }

  #isDue() {
    const { polled, isInUse } = this.#spec;
    return (polled || this.isStale) && performance.now() >= this.#restsUntil && !isInUse?.();
  }
}
