"""Finding a domain's questions, with or without a search: a page of the newest, or all."""

from collections.abc import Iterator, Sequence
from heapq import nlargest
from itertools import accumulate
from math import inf
from typing import Any

from stream_agg.engine.question import QuestionState
from stream_agg.store.labels import Search
from stream_agg.store.overview import Overview, SortKey
from stream_agg.store.questions import decode_state

PAGE_BYTES = 4_000_000
"""A page of questions ends early once their stored states add up to this size."""
_AT_ONCE = 500
"""Redis looks through so many labels in one step, and commits wait for no more than that."""
_EVERYTHING = Search()

# Looks at the ARGV[3] members of a sorted set that come just below the score ARGV[1] and the name
# ARGV[2]. Returns the lowest of them unless none is left, and those whose label has the needles
# from ARGV[4] on. Questions that were stored in formats 1 and 2 have no label, and all pass.
#
# A refit gives all open questions the same time, so many members can tie, and they are searched by
# bisection. `precedes` compares bytes, as a sorted set does; Lua's own `<` on strings would follow
# the server's locale.
_BELOW = """
local function precedes(a, b)
  for at = 1, math.min(#a, #b) do
    if a:byte(at) ~= b:byte(at) then return a:byte(at) < b:byte(at) end
  end
  return #a < #b
end
local function matches(label)
  for at = 5, #ARGV do
    if not label:find(ARGV[at], 1, true) then return false end
  end
  return label:find(ARGV[4], label:find(string.char(0, 0), 1, true), true)
end
local low = redis.call('ZCOUNT', KEYS[1], '-inf', '(' .. ARGV[1])
local high = redis.call('ZCOUNT', KEYS[1], '-inf', ARGV[1])
while low < high do
  local middle = math.floor((low + high) / 2)
  local name = redis.call('ZRANGE', KEYS[1], middle, middle)[1]
  if precedes(name, ARGV[2]) then low = middle + 1 else high = middle end
end
if low == 0 then return {{}, {}} end
local first, found = math.max(low - tonumber(ARGV[3]), 0), {}
local names = redis.call('ZRANGE', KEYS[1], first, low - 1)
for at, label in ipairs(redis.call('HMGET', KEYS[2], unpack(names))) do
  if not label or matches(label) then
    found[#found + 1] = {names[at], redis.call('ZSCORE', KEYS[1], names[at])}
  end
end
return {first > 0 and redis.call('ZRANGE', KEYS[1], first, first, 'WITHSCORES') or {}, found}
"""


def newest_states(
    overview: Overview, domain: str, below: SortKey | None, limit: int, search: Search = _EVERYTHING
) -> tuple[list[QuestionState], SortKey | None]:
    """A page of questions, newest consensus first, that starts after the sort key `below`.

    The states may lack their earlier forecasts. Also returns the sort key at which the page ended,
    or None if no more follow.
    """
    while True:
        found = _candidates(overview, domain, below or (inf, ""), limit + 1, search)
        sort_keys = nlargest(limit, found)
        names = [name for _, name in sort_keys]
        sizes = _ask_states(overview, "HSTRLEN", domain, names)
        del sort_keys[1 + sum(total < PAGE_BYTES for total in accumulate(sizes)) :]
        page = matching_states(overview, domain, names[: len(sort_keys)], search)
        below = sort_keys[-1] if len(sort_keys) < len(found) else None
        if page or not below:
            return page, below


def all_candidates(overview: Overview, domain: str, search: Search) -> Iterator[list[str]]:
    """The questions that may match, some at a time, in no order and perhaps with repeats.

    Unlike pages of the newest, this misses none that is updated meanwhile.
    """
    client = overview.client
    for keys in overview.keys:
        cursor = None
        while cursor != 0:
            cursor, found = client.zscan(keys.questions(domain), cursor or 0, count=_AT_ONCE)
            if names := [name.decode() for name, _ in found]:
                labels = zip(names, client.hmget(keys.labels(domain), names), strict=True)
                yield [name for name, label in labels if not label or search.finds(label.decode())]


def matching_states(
    overview: Overview, domain: str, names: Sequence[str], search: Search
) -> list[QuestionState]:
    """Those of the questions that have a consensus and match. They may lack earlier forecasts."""
    states = map(decode_state, filter(None, _ask_states(overview, "HGET", domain, names)))
    return [state for state in states if state.estimate and search.matches(state)]


def _candidates(
    overview: Overview, domain: str, below: SortKey, count: int, search: Search
) -> list[SortKey]:
    """At least the newest `count` of each shard's matches."""
    step = min(count, _AT_ONCE) if search == _EVERYTHING else _AT_ONCE
    found: list[SortKey] = []
    for keys in overview.keys:
        place: SortKey | None = below
        enough = len(found) + count
        while place and len(found) < enough:
            hashes = keys.questions(domain), keys.labels(domain)
            arguments = repr(place[0]), place[1], step, *search.needles()
            lowest, matches = overview.client.eval(_BELOW, 2, *hashes, *arguments)
            found += [(float(score), name.decode()) for name, score in matches]
            place = (float(lowest[1]), lowest[0].decode()) if lowest else None
    return found


def _ask_states(overview: Overview, command: str, domain: str, names: Sequence[str]) -> list[Any]:
    """The reply to a hash command, such as HGET, on the stored state of each question."""
    pipeline = overview.client.pipeline(transaction=False)
    for question in names:
        pipeline.execute_command(
            command, overview.keys_of(domain, question).states(domain), question
        )
    return pipeline.execute()
