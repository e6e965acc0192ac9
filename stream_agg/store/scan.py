"""Reading all questions while the workers go on changing them.

A list in order of time, as `search` gives, would miss a question that moves ahead of its pages.
Redis's scans do not, as long as one server and one copy of the shard last throughout.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from stream_agg.engine.question import QuestionState
from stream_agg.store.connection import Client
from stream_agg.store.inventory import LostKeyError, require_all_keys
from stream_agg.store.keys import ShardKeys
from stream_agg.store.overview import Overview
from stream_agg.store.questions import decode_questions

_PAGE_QUESTIONS, _PAGE_BYTES = 250, 2**20
"""No shard can commit while Redis writes a reply."""
_MARKS_CATCH_UP_FROM = 3
"""The workers of earlier formats do not say when they have caught up."""

# Both pieces of the first of the questions, until they add up to ARGV[1] bytes.
_PAGE = """
local pieces, room = {{}, {}}, tonumber(ARGV[1])
for at = 2, #ARGV do
  for hash = 1, 2 do
    local piece = redis.call('HGET', KEYS[hash], ARGV[at]) or ''
    pieces[hash][at - 1], room = piece, room - #piece
  end
  if room <= 0 then break end
end
return pieces
"""
# A managed server may refuse INFO.
_COPY = """
local info = redis.pcall('INFO', 'server')
local server = type(info) == 'string' and info:match('run_id:(%w+)') or ''
return {server, unpack(redis.call('HMGET', KEYS[1], 'format', 'owner', 'caught_up'))}
"""


class NotWholeError(Exception):
    """A shard is lost, is being rebuilt, or was replaced while it was read. Try again."""


class _Copy(NamedTuple):
    """Which copy of a shard Redis holds. A rebuild, a restore and a failover each change it."""

    server: bytes
    format: bytes | None
    owner: bytes | None
    caught_up: bytes | None

    @property
    def is_whole(self) -> bool:
        """With no owner, as after a restore, it is as whole as it will be without a worker."""
        if not self.format:
            return False
        return int(self.format) < _MARKS_CATCH_UP_FROM or self.owner in (None, self.caught_up)


def scan_states(overview: Overview, domain: str) -> Iterator[list[QuestionState]]:
    """Pages of the questions that have a consensus, in no order and perhaps with repeats.

    Only one that is added or expires meanwhile may be left out. Read them within `whole_shards`.
    """
    client = overview.client
    for keys in overview.keys:
        cursor, hashes = None, (keys.states(domain), keys.earlier_forecasts(domain))
        while cursor != 0:
            cursor, found = client.zscan(keys.questions(domain), cursor or 0, count=_PAGE_QUESTIONS)
            names = [name for name, _ in found]
            while names:
                pieces = client.eval(_PAGE, 2, *hashes, _PAGE_BYTES, *names)
                yield [each.state for each in decode_questions(pieces) if each.state.estimate]
                del names[: len(pieces[0])]


@contextmanager
def whole_shards(overview: Overview) -> Iterator[None]:
    """Raises `NotWholeError`, before the block or after it, unless what it reads is complete."""
    before = _whole_copies(overview)
    yield
    if _whole_copies(overview) != before:
        raise NotWholeError("a shard changed its owner or its server while it was read")


def _whole_copies(overview: Overview) -> list[_Copy]:
    return [_whole_copy(overview.client, keys, at) for at, keys in enumerate(overview.keys)]


def _whole_copy(client: Client, keys: ShardKeys, number: int) -> _Copy:
    try:
        require_all_keys(client, keys.meta)
    except LostKeyError as error:
        raise NotWholeError(str(error)) from None
    if not (copy := _Copy(*client.eval(_COPY, 1, keys.meta))).is_whole:
        raise NotWholeError(f"shard {number} is missing, or has not caught up with its log")
    return copy
