"""Reading or replacing all the keys of a shard in one atomic step, even while workers run."""

from dataclasses import dataclass
from itertools import chain
from typing import Annotated, Any, Self

from msgspec import Meta, Struct

from stream_agg.engine.track_records import TABLES
from stream_agg.events.kinds import KINDS
from stream_agg.store.connection import Client
from stream_agg.store.keys import ShardKeys, SharedKeys

# Both scripts start with this, which lists every key in `names`. KEYS are the keys whose names are
# fixed. ARGV[1] is a hash whose fields are the domains, and ARGV[2] is the number of stems that
# follow; a stem and a domain make a key. Listing the domains inside the script means that none can
# be added between the listing and the reading.
_LIST_KEYS = """
local names, stems = {unpack(KEYS)}, tonumber(ARGV[2])
for _, domain in ipairs(stems > 0 and redis.call('HKEYS', ARGV[1]) or {}) do
  for at = 3, 2 + stems do names[#names + 1] = ARGV[at] .. domain end
end
"""
_READ = """
local found = {}
for _, name in ipairs(names) do
  local type = redis.call('TYPE', name).ok
  if type == 'hash' then
    found[#found + 1] = {name, type, redis.call('HGETALL', name)}
  elseif type == 'zset' then
    found[#found + 1] = {name, type, redis.call('ZRANGE', name, 0, -1, 'WITHSCORES')}
  end
end
return found
"""
# The rest of ARGV is commands, each as: name, key, number of arguments, arguments. The opening
# HSET makes a full Redis refuse everything or nothing, as in `transaction`.
_REPLACE = """
redis.call('HSET', KEYS[1], 'format', 0)
for _, name in ipairs(names) do redis.call('UNLINK', name) end
local at = 3 + stems
while at <= #ARGV do
  local last = at + 2 + tonumber(ARGV[at + 2])
  for first = at + 3, last, 2000 do
    redis.call(ARGV[at], ARGV[at + 1], unpack(ARGV, first, math.min(first + 1999, last)))
  end
  at = last + 1
end
"""

Score = Annotated[str, Meta(pattern=r"^-?(inf|[0-9]+(\.[0-9]+)?(e[+-]?[0-9]+)?)\Z")]
"""A sorted set's score, as the text that Redis prints, since a JSON number cannot be infinite."""


class Snapshot(Struct, frozen=True, forbid_unknown_fields=True):
    """The contents of keys, by their names without the prefix and the hash tag."""

    hashes: dict[str, dict[str, bytes]]
    sorted_sets: dict[str, dict[str, Score]]


@dataclass(frozen=True)
class Slot:
    """All keys under one hash tag, so in one Redis Cluster slot: a shard's, or the shared ones."""

    keys: tuple[str, ...]
    """The keys whose names are fixed."""
    domains_key: str = ""
    """A hash that has a field for each domain."""
    stems: tuple[str, ...] = ()
    """The names of the keys that each domain has, without the domain at their end."""

    @classmethod
    def of_shard(cls, keys: ShardKeys) -> Self:
        stems = [keys.states(""), keys.questions(""), keys.unresolved(""), keys.fits("")]
        for kind in KINDS:
            stems += [keys.window("", kind), keys.window_order("", kind)]
            stems += [keys.track_records("", kind, table) for table in TABLES]
        return cls(
            (keys.meta, keys.summaries, keys.expiry, keys.feed), keys.summaries, tuple(stems)
        )

    @classmethod
    def of_shared(cls, keys: SharedKeys) -> Self:
        return cls(
            (keys.layout, keys.refit_statuses, keys.fits, keys.models, keys.reported, keys.metrics)
        )

    def read(self, client: Client) -> Snapshot:
        """The hashes and sorted sets. A shard's feed is only for live readers, and is left out."""
        snapshot = Snapshot({}, {})
        for key, kind, flat in self._run(client, _READ):
            name = key.decode().removeprefix(self._base)
            pairs = zip(map(bytes.decode, flat[::2]), flat[1::2], strict=True)
            if kind == b"hash":
                snapshot.hashes[name] = dict(pairs)
            else:
                snapshot.sorted_sets[name] = {member: score.decode() for member, score in pairs}
        return snapshot

    def replace(self, client: Client, snapshot: Snapshot) -> None:
        """Delete all the keys and write the snapshot in their place, in one step."""
        commands: list[Any] = []
        for name, fields in snapshot.hashes.items():
            commands += ("HSET", self._base + name, 2 * len(fields))
            commands += chain.from_iterable(fields.items())
        for name, scores in snapshot.sorted_sets.items():
            commands += ("ZADD", self._base + name, 2 * len(scores))
            commands += chain.from_iterable(zip(scores.values(), scores, strict=True))
        self._run(client, _REPLACE, *commands)

    @property
    def _base(self) -> str:
        return self.keys[0].rpartition(":")[0] + ":"

    def _run(self, client: Client, script: str, *arguments: Any) -> Any:
        listing = (len(self.keys), *self.keys, self.domains_key, len(self.stems), *self.stems)
        return client.eval(_LIST_KEYS + script, *listing, *arguments)
