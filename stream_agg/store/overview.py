"""Reading the state of all shards. Any process may do so at any time, without owning a shard.

Each command names one key, as a cluster needs.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from stream_agg.engine.cursor import Cursor
from stream_agg.engine.domain import DomainSummary, by_scope
from stream_agg.engine.log import FittedModel, shard_of
from stream_agg.engine.profiles import Profiles
from stream_agg.engine.question import QuestionState
from stream_agg.engine.refits import training_window
from stream_agg.engine.reporting import DomainReport, report_version, unscored_samples
from stream_agg.engine.sample import Sample
from stream_agg.engine.sampling import standing_sample
from stream_agg.engine.sums import ExactSums
from stream_agg.engine.track_records import TABLES, Table, new_table
from stream_agg.events.kinds import KINDS, Kind
from stream_agg.settings import Settings
from stream_agg.store.connection import Client
from stream_agg.store.inventory import LostKeyError, ask_if_lost
from stream_agg.store.keys import (
    ShardKeys,
    decode_fits,
    decode_profile,
    decode_summary,
    decoded_names,
    fits_field,
)
from stream_agg.store.models import ModelStore
from stream_agg.store.questions import read_questions
from stream_agg.store.windows import decode_sample, shard_share
from stream_agg.views import MAIN, split_scope

_QUESTIONS_AT_ONCE = 32
"""A refit reads in small steps, because no shard can commit while Redis writes a reply."""

SortKey = tuple[float, str]
"""What a paged list is ordered by: a number, and a name that breaks ties."""


class ShardPosition(NamedTuple):
    owner: bytes | None
    offset: int
    settings: bytes | None
    """The packed settings that the shard runs on."""


class Overview:
    """Reads across shards, and is the `EvidenceSource` of a worker's refits.

    Shards are not all read at one instant, so a result may join an earlier state of one with a
    later state of another.
    """

    def __init__(self, client: Client, settings: Settings, shards: int) -> None:
        self.client, self.settings = client, settings
        self.keys = [ShardKeys(settings.prefix, number) for number in range(shards)]
        self.models = ModelStore(client, settings.prefix)

    @classmethod
    def as_stored(cls, client: Client, settings: Settings) -> "Overview":
        """Of as many shards as Redis names, which is none if no worker has run."""
        return cls(client, settings, ModelStore(client, settings.prefix).shard_count() or 0)

    def each_shard(self, ask: Callable[[Client, ShardKeys], Any]) -> list[Any]:
        """Every shard's reply to the one command that `ask` issues for it, through a pipeline."""
        pipeline = self.client.pipeline(transaction=False)
        for keys in self.keys:
            ask(pipeline, keys)
        return pipeline.execute()

    def summaries(self) -> dict[str, list[DomainSummary]]:
        """For each domain, its summary in every shard that knows it."""
        found = defaultdict(list)
        for reply in self.each_shard(lambda redis, keys: redis.hgetall(keys.summaries)):
            for domain, summary in reply.items():
                found[domain.decode()].append(decode_summary(summary))
        return dict(found)

    def summaries_of(self, scope: str) -> list[DomainSummary]:
        """That of a domain or a view, in each shard that knows the domain, if any does."""
        domain, view = split_scope(scope)
        replies = self.each_shard(lambda redis, keys: redis.hget(keys.summaries, domain))
        return [decode_summary(reply).of_view(view) for reply in replies if reply]

    def scopes_of(self, domains: Iterable[str]) -> list[str]:
        """Those of the domains, and of the views that they have or have had."""
        return list(by_scope({domain: self.summaries_of(domain) for domain in domains}))

    def require_keys(self, domain: str) -> None:
        """Call after reading a domain. Raises `LostKeyError` if some of it was missing."""

        def ask(redis: Client, keys: ShardKeys) -> None:
            ask_if_lost(redis, keys.meta, [keys.summaries, *keys.of_domain(domain)])

        if lost := next(filter(None, self.each_shard(ask)), None):
            raise LostKeyError(lost)

    def keys_of(self, domain: str, question: str) -> ShardKeys:
        return self.keys[shard_of(domain, question, len(self.keys))]

    def state(self, domain: str, question: str) -> QuestionState | None:
        keys = self.keys_of(domain, question)
        return next(iter(read_questions(self.client, keys, domain, [question])), None)

    def positions(self) -> list[ShardPosition]:
        fields = ShardPosition._fields
        replies = self.each_shard(lambda redis, keys: redis.hmget(keys.meta, fields))
        return [ShardPosition(owner, int(offset or 0), packed) for owner, offset, packed in replies]

    def cursors(self) -> list[Cursor]:
        replies = self.each_shard(lambda redis, keys: redis.hget(keys.meta, "cursor"))
        return list(map(Cursor.stored, replies))

    def profiles(self, domain: str) -> Profiles:
        return newest_profiles(
            self.each_shard(lambda redis, keys: redis.hgetall(keys.profiles(domain)))
        )

    def model_versions(self, domain: str) -> list[int]:
        """For each kind, the highest model version that has been used."""
        return [self.models.refit_status(domain, kind).version for kind in KINDS]

    def report_version(self, domain: str) -> int:
        """The version that `domain_report` would have, without reading the track records."""
        return report_version(self.summaries_of(domain), self.model_versions(domain))

    def track_records(self, domain: str, kind: Kind, table: Table) -> ExactSums:
        """One table of track records, summed over all shards."""
        total = new_table(table, kind)
        for keys in self.keys:  # One at a time, so that only one shard's rows are in memory.
            total.merge(decoded_names(self.client.hgetall(keys.track_records(domain, kind, table))))
        return total

    def domain_report(self, domain: str, tables: Sequence[Table] = TABLES) -> DomainReport:
        # The summaries give the version. Read first, they are never newer than the track records.
        summaries, versions = self.summaries_of(domain), self.model_versions(domain)
        scored = {kind for summary in summaries for kind in summary.outcomes}
        sums = {
            (kind, table): self.track_records(domain, kind, table)
            for kind in scored
            for table in tables
        }
        fits = {kind: fit for kind in KINDS if (fit := self.models.fit(domain, kind))}
        recipes, excluded = self.settings.recipes(domain), self.profiles(domain).excluded
        erased = self._erased_since_refit(domain, fits, summaries)
        unscored = unscored_samples(self, domain) if tables else []
        self.require_keys(domain)
        return DomainReport(
            domain, recipes, summaries, sums, fits, excluded, versions, erased, unscored
        )

    def resolved_samples(self, domain: str, kind: Kind) -> list[Sample]:
        """The training window: the most recently resolved questions of all shards, oldest first."""
        size = self.settings.window_for(domain)
        stored = self.newest_samples(domain, kind, size)
        return training_window(map(decode_sample, stored), size)

    def newest_samples(self, domain: str, kind: Kind, count: int) -> Iterator[bytes]:
        """The samples of so many of the most recently resolved questions, packed, in no order."""
        replies = self.each_shard(
            lambda redis, keys: redis.zrange(
                keys.window_order(domain, kind), -count, -1, withscores=True
            )
        )
        newest = set(sorted((time, name) for reply in replies for name, time in reply)[-count:])
        for keys, reply in zip(self.keys, replies, strict=True):
            names = [name for name, time in reply if (time, name) in newest]
            for start in range(0, len(names), _QUESTIONS_AT_ONCE):
                part = names[start : start + _QUESTIONS_AT_ONCE]
                yield from filter(None, self.client.hmget(keys.window(domain, kind), part))

    def unresolved_samples(self, domain: str, kind: Kind) -> list[Sample]:
        """The standing forecasts of the unresolved questions that were active most recently."""
        share = shard_share(self.settings.window_for(domain), len(self.keys))
        samples = []
        for keys in self.keys:
            questions = self.client.zrange(keys.unresolved(domain), -share, -1)
            for state in read_questions(self.client, keys, domain, questions, _QUESTIONS_AT_ONCE):
                # A refit leaves out the excluded itself, and knows better who they are.
                is_wanted = state.kind == kind and state.is_unresolved
                if is_wanted and (sample := standing_sample(state, left_out=())[0]):
                    samples.append(sample)
        return samples

    def _erased_since_refit(
        self, domain: str, kinds: Iterable[Kind], summaries: list[DomainSummary]
    ) -> set[str]:
        """The digests of all erased ids, unless the models of these kinds are known to be newer."""
        resets = sum(summary.resets for summary in summaries)
        if all(self.models.refit_status(domain, kind).resets == resets for kind in kinds):
            return set()
        return {digest.decode() for digest in self.client.hkeys(self.keys[0].erased)}


def newest_profiles(stored: Iterable[Mapping[bytes, bytes]]) -> Profiles:
    """From the hashes of several shards. All shards come to agree."""
    distinct = sorted({item for each in stored for item in each.items()})
    return Profiles.newest((name.decode(), decode_profile(each)) for name, each in distinct)


def domain_names(overview: Overview) -> set[str]:
    """Without those that are idle, as any shard can tell, and have nothing left to show."""
    replies = overview.each_shard(lambda redis, keys: redis.hkeys(keys.summaries))
    first, now = decoded_names(overview.client.hgetall(overview.keys[0].summaries)), time.time()
    idle = [name for name in first if decode_summary(first[name]).is_idle(overview.settings, now)]
    empty = {
        name
        for name, count in zip(idle, question_counts(overview, idle), strict=True)
        if not (count or any(summary.outcomes for summary in overview.summaries_of(name)))
    }
    return {name.decode() for reply in replies for name in reply} - empty


def question_counts(overview: Overview, domains: Sequence[str]) -> list[int]:
    """How many questions of each domain have a consensus."""
    pipeline, shards = overview.client.pipeline(transaction=False), len(overview.keys)
    for domain in domains:
        for keys in overview.keys:
            pipeline.zcard(keys.questions(domain))
    counts = pipeline.execute()
    return [sum(counts[start : start + shards]) for start in range(0, len(counts), shards)]


def fit_behind(overview: Overview, state: QuestionState, name: str = MAIN) -> FittedModel | None:
    """The model that a question's consensus was computed with, if its shard still holds it."""
    if not (state.kind and (estimate := state.estimate_in(name)) and estimate.model_version):
        return None
    keys = overview.keys_of(state.domain, state.question)
    stored = overview.client.hget(keys.fits(state.domain), fits_field(state.kind, name))
    fits = decode_fits(stored) if stored else []
    return next((fit for fit in fits if fit.version == estimate.model_version), None)


class FeedTail:
    """Reads the consensus events that any shard commits after this object was made."""

    def __init__(self, overview: Overview) -> None:
        self._overview = overview
        newest = overview.each_shard(lambda redis, keys: redis.xrevrange(keys.feed, count=1))
        self._next = [_after(entries[0][0]) if entries else "-" for entries in newest]

    def read(self) -> tuple[list[bytes], bool]:
        """The events since the last call, and whether Redis may have dropped some unread."""
        pipeline = self._overview.client.pipeline(transaction=False)
        for keys, start in zip(self._overview.keys, self._next, strict=True):
            pipeline.xrange(keys.feed, start)
            pipeline.xlen(keys.feed)
        replies = pipeline.execute()
        events: list[bytes] = []
        has_gap = False
        for shard, (entries, length) in enumerate(zip(replies[::2], replies[1::2], strict=True)):
            has_gap |= 0 < length <= len(entries)  # Even the oldest entry kept is new to us.
            for entry, fields in entries:
                events += fields[b"events"].split(b"\n")
                self._next[shard] = _after(entry)
        return events, has_gap


def _after(entry: bytes) -> str:
    """The lowest stream id above this one."""
    milliseconds, _, sequence = entry.decode().partition("-")
    return f"{milliseconds}-{int(sequence) + 1}"
