"""The names of all Redis keys, and the decoders of their small values.

The names are a stored format, so some differ from those in the code.

A shard's keys share a hash tag, so its commit stays within one Redis Cluster slot. Ids that users
choose come last in a name, after the tag, so no id can collide with another key or change the slot.
"""

from collections.abc import Iterator, Mapping

import msgspec

from stream_agg.engine.domain import DomainSummary
from stream_agg.engine.log import FittedModel
from stream_agg.engine.profiles import Profile
from stream_agg.engine.shard import Key
from stream_agg.engine.track_records import TABLES, Table
from stream_agg.events.kinds import KINDS, Kind
from stream_agg.store.connection import Client

member = msgspec.json.encode
"""Encodes a tuple of ids as one hash field or set member."""
decode_summary = msgspec.msgpack.Decoder(DomainSummary).decode
decode_fits = msgspec.msgpack.Decoder(list[FittedModel]).decode
decode_profile = msgspec.msgpack.Decoder(Profile).decode
decode_key = msgspec.json.Decoder(Key).decode
decode_event_key = msgspec.json.Decoder(tuple[str, ...]).decode
"""That of a consensus event: the domain, the question and, unless it is the main one, the view."""


class ShardKeys:
    """The keys of one shard, which only its owner writes."""

    def __init__(self, prefix: str, shard: int) -> None:
        self._base = f"{prefix}:{{{shard}}}"
        self.meta = f"{self._base}:meta"
        """Hash: `format`, `owner`, `caught_up`, `offset`, `cursor`, `outbox`, `settings`, `sinks`,
        `output`, and the inventory of the other keys.
        """
        self.summaries = f"{self._base}:tallies"
        """Hash: domain → `DomainSummary`."""
        self.expiry = f"{self._base}:expiry"
        """Sorted set: domain and question, by when the question expires, rounded up."""
        self.erased = f"{self._base}:erased"
        """Hash: the digest of an erased id → the record timestamp up to which it is erased."""
        self.withheld = f"{self._base}:withheld"
        """Sorted set: the keys of the events that changed while the shard was catching up."""
        self.feed = f"{self._base}:feed"
        """Stream: the consensus events of the last few commits."""

    def fixed(self) -> list[str]:
        """The keys of state whose names hold no domain."""
        return [self.meta, self.summaries, self.expiry, self.erased, self.withheld]

    def of_domain(self, domain: str) -> list[str]:
        """Every key that a domain may have."""
        by_domain = (self.states, self.earlier_forecasts, self.questions, self.unresolved)
        keys = [name(domain) for name in (*by_domain, self.labels, self.fits, self.profiles)]
        keys += [self.scorecards(domain), self.cutoffs(domain)]
        for kind in KINDS:
            keys += [self.window(domain, kind), self.window_order(domain, kind)]
            keys += [self.track_records(domain, kind, table) for table in TABLES]
        return keys

    def states(self, domain: str) -> str:
        """Hash: question → `QuestionState`."""
        return f"{self._base}:books:{domain}"

    def earlier_forecasts(self, domain: str) -> str:
        """Hash: question → the `Forecasts` that its state leaves out, if it has many."""
        return f"{self._base}:earlier:{domain}"

    def profiles(self, domain: str) -> str:
        """Hash: forecaster → `Profile`."""
        return f"{self._base}:exclusions:{domain}"

    def questions(self, domain: str) -> str:
        """Sorted set: questions that have a consensus, by its time."""
        return f"{self._base}:questions:{domain}"

    def labels(self, domain: str) -> str:
        """Hash: each of those questions → its `labels.label_of`."""
        return f"{self._base}:labels:{domain}"

    def scorecards(self, domain: str) -> str:
        """Hash: resolved question → `Scorecard`."""
        return f"{self._base}:scorecards:{domain}"

    def cutoffs(self, domain: str) -> str:
        """Sorted set: the same questions, by their cutoff."""
        return f"{self._base}:cutoffs:{domain}"

    def unresolved(self, domain: str) -> str:
        """Sorted set: open, closed and hidden questions, by about when they last changed."""
        return f"{self._base}:unresolved:{domain}"

    def fits(self, domain: str) -> str:
        """Hash: `fits_field` → the newest few `FittedModel`s."""
        return f"{self._base}:fits:{domain}"

    def track_records(self, domain: str, kind: Kind, table: Table) -> str:
        """Hash: forecaster, method or calibration bin → its row of `ExactSums`."""
        return f"{self._base}:{table}:{kind}:{domain}"

    def window(self, domain: str, kind: Kind) -> str:
        """Hash: question → `Sample`. It is this shard's part of the training window."""
        return f"{self._base}:window:{kind}:{domain}"

    def window_order(self, domain: str, kind: Kind) -> str:
        """Sorted set: the window's questions, by when they were resolved."""
        return f"{self._base}:window-order:{kind}:{domain}"


class SharedKeys:
    """The keys that belong to no shard: models, reports and leases, and the number of shards."""

    def __init__(self, prefix: str) -> None:
        self._base = f"{prefix}:{{shared}}"
        self.layout = f"{self._base}:layout"
        """Hash: `format`, `shards` and, while it lasts, the target of `resharding` and a `plan`."""
        self.workers = f"{self._base}:workers"
        """Set: workers' names. With a colon and a name added, the key of that one's `Presence`."""
        self.offsets = f"{self._base}:offsets"
        """Hash: an input topic, its id and a partition → a copy of the consumer group's offset."""
        self.readers = f"{self._base}:readers"
        """Hash: a worker's name → the input partitions that it reads, or read until it died."""
        self.mappings = f"{self._base}:mappings"
        """Hash: a source's topic, its id and a partition → the sources that it is read with."""
        self.filled = f"{self._base}:filled"
        """Hash: a topic's role → which topic the scores, metrics or models were last sent to."""
        self.rolled = f"{self._base}:rolled"
        """String: when the topics that may hold an erased id were last given a record each."""
        self.refit_statuses = f"{self._base}:learners"
        """Hash: domain and kind → `RefitStatus`."""
        self.fits = f"{self._base}:fits"
        """Hash: domain and kind → the newest `FittedModel`."""
        self.models = f"{self._base}:models"
        """Hash: domain and kind → the whole model, which the next refit starts from."""
        self.reported = f"{self._base}:reported"
        """Hash: domain → the version of its last delivered scores and metrics."""
        self.metrics = f"{self._base}:metrics"
        """Hash: domain → its last `metrics` event."""
        self.score_sinks = f"{self._base}:score-sinks"
        """Hash: the topic of each sink that scores were written to → its format."""

    def sink_parts(self, topic: str) -> str:
        """Hash: domain and question → the parts that have rows in a sink's topic; and `until`."""
        return f"{self._base}:sink-parts:{topic}"

    def lease(self, domain: str) -> str:
        """Hash: `holder`, the token of the domain's lease. The key expires with the lease."""
        return f"{self._base}:lease:{domain}"


def all_keys(client: Client, prefix: str) -> Iterator[str]:
    """Search all of Redis for a deployment's keys. A prefix holds no colon and no wildcard."""
    return (key.decode() for key in client.scan_iter(f"{prefix}:{{*", count=1000))


def is_unfinished_copy(key: str) -> bool:
    """Whether the key is of a draft or a journal, which `copies.slots` explains."""
    return key.partition("}:")[2].startswith(("draft", "journal"))


def fits_field(kind: Kind, view: str) -> str:
    return f"{kind} {view}" if view else kind


def decoded_names(rows: Mapping[bytes, bytes]) -> dict[str, bytes]:
    return {name.decode(): row for name, row in rows.items()}
