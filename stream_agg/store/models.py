"""Each domain's models, refit status and last report in Redis, and the lease that guards them.

Any worker may refit or report on any domain, but first takes the domain's lease. Every write checks
that the lease still holds, so a worker that was too slow cannot overwrite its successor's work.
"""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import msgspec

from stream_agg.engine.format import FORMAT, require_known
from stream_agg.engine.log import FittedModel
from stream_agg.engine.refits import RefitStatus
from stream_agg.errors import StreamAggError
from stream_agg.events.kinds import KINDS, Kind
from stream_agg.store.connection import Client
from stream_agg.store.keys import ShardKeys, SharedKeys, member
from stream_agg.store.transaction import Transaction

LEASE_SECONDS = 5
"""A holder renews its lease while it works, so a dead one's soon passes to another worker."""

_UPGRADE_SHARD = """
if tonumber(redis.call('HGET', KEYS[1], 'format') or 0) >= tonumber(ARGV[1]) then return end
redis.call('HSET', KEYS[1], 'format', ARGV[1])
redis.call('HDEL', KEYS[1], 'owner')
"""
_ACQUIRE = """
if redis.call('HSETNX', KEYS[1], 'holder', ARGV[1]) == 0 then return 0 end
return redis.call('EXPIRE', KEYS[1], ARGV[2])
"""


@dataclass(frozen=True)
class Lease:
    """The right to write one domain's models and report, until it is released or expires."""

    domain: str
    """Or, for the models of a view, its scope."""
    token: str


class ModelStore:
    """Reads and writes the keys that belong to no shard."""

    def __init__(self, client: Client, prefix: str) -> None:
        self._client, self._prefix, self._keys = client, prefix, SharedKeys(prefix)

    def check_layout(self, shards: int) -> None:
        """Record the number of shards, or refuse state that has another or a newer format."""
        key = self._keys.layout
        version, stored, target = self._client.hmget(key, ["format", "shards", "resharding"])
        require_known(int(version or FORMAT), "the state in Redis")
        if target:
            raise StreamAggError(
                f"`stream-agg state reshard {int(target)}` has not finished; if it is no longer "
                "running, run it again"
            )
        if stored is None:
            self._client.hsetnx(key, "format", FORMAT)
            self._client.hset(key, "shards", shards)
        elif int(stored) != shards:
            raise StreamAggError(
                f"the state in Redis is split into {int(stored)} shards, but the shard topic has "
                f"{shards} partitions; stop the workers and run `stream-agg state reshard {shards}`"
            )

    def has_older_format(self) -> bool:
        return int(self._client.hget(self._keys.layout, "format") or FORMAT) < FORMAT

    def upgrade(self) -> None:
        """Move state of an older format to this release's. Nothing stored has to be rewritten.

        Each shard is taken from a worker of an older release in the same step, so that worker can
        commit nothing more. It then tries to claim the shard again, finds the newer format, and
        stops. The layout changes last, so an upgrade that was interrupted is made again.
        """
        if not self.has_older_format():
            return
        for number in range(self.shard_count() or 0):
            meta = ShardKeys(self._prefix, number).meta
            self._client.eval(_UPGRADE_SHARD, 1, meta, FORMAT)
        self.forget_reports()  # They are published again, with the fields that are new.
        self._client.hset(self._keys.layout, "format", FORMAT)

    def shard_count(self) -> int | None:
        """The number of shards, if a worker has ever run under this prefix."""
        version, shards = self._client.hmget(self._keys.layout, ["format", "shards"])
        require_known(int(version or FORMAT), "the state in Redis")
        return int(shards) if shards else None

    def settled_shard_count(self) -> int | None:
        """Like `shard_count`, but refuse state that is in the middle of being resharded."""
        if shards := self.shard_count():
            self.check_layout(shards)
        return shards

    def acquire(self, domain: str) -> Lease | None:
        """Take the domain's lease, or return None if another holds it."""
        lease = Lease(domain, uuid.uuid4().hex)
        won = self._client.eval(_ACQUIRE, 1, self._keys.lease(domain), lease.token, LEASE_SECONDS)
        return lease if won else None

    def renew(self, lease: Lease, seconds: int = LEASE_SECONDS) -> bool:
        """Make the lease last for `seconds` from now. Return False if it has been lost."""
        transaction = self._under(lease)
        transaction.add("EXPIRE", self._keys.lease(lease.domain), [seconds])
        return bool(transaction.run(self._client))

    @contextmanager
    def leased(self, domain: str) -> Iterator[Lease | None]:
        """`acquire` for the span of a `with` block."""
        lease = self.acquire(domain)
        try:
            yield lease
        finally:
            if lease:
                self.release(lease)

    def release(self, lease: Lease) -> None:
        self.renew(lease, 0)

    def refit_statuses(self) -> dict[tuple[str, Kind], RefitStatus]:
        """A status whose model Redis has lost counts as lost too, so both are loaded again."""
        pipeline = self._client.pipeline(transaction=False)
        pipeline.hgetall(self._keys.refit_statuses)
        pipeline.hkeys(self._keys.fits)
        pipeline.hkeys(self._keys.models)
        statuses, fits, models = pipeline.execute()
        whole = set(fits).intersection(models)
        return {
            msgspec.json.decode(key, type=tuple[str, Kind]): status
            for key, stored in statuses.items()
            if not (status := _decode_refit_status(stored)).fitted or key in whole
        }

    def refit_status(self, domain: str, kind: Kind) -> RefitStatus:
        pipeline, key = self._client.pipeline(transaction=False), member((domain, kind))
        pipeline.hget(self._keys.refit_statuses, key)
        pipeline.hexists(self._keys.fits, key)
        pipeline.hexists(self._keys.models, key)
        stored, *found = pipeline.execute()
        status = _decode_refit_status(stored) if stored else RefitStatus()
        return status if all(found) or not status.fitted else RefitStatus()

    def fit(self, domain: str, kind: Kind) -> FittedModel | None:
        """The newest model, in the form that is announced to the shards."""
        stored = self._client.hget(self._keys.fits, member((domain, kind)))
        return msgspec.msgpack.decode(stored, type=FittedModel) if stored else None

    def model(self, domain: str, kind: Kind) -> bytes | None:
        """The newest model in full, packed, which the next refit starts from."""
        return self._client.hget(self._keys.models, member((domain, kind)))

    def save(
        self,
        lease: Lease,
        kind: Kind,
        status: RefitStatus,
        fitted: tuple[FittedModel, bytes] | None = None,
    ) -> bool:
        """Store a refit status and, if given, a new model in both its forms, all or nothing.

        A status that has no model drops the stored one. Returns False if the lease has been lost.
        If the caller read the old status under this same lease, nobody can have changed it since.
        """
        transaction, key = self._under(lease), member((lease.domain, kind))
        transaction.set_fields(self._keys.refit_statuses, {key: msgspec.msgpack.encode(status)})
        if fitted:
            transaction.set_fields(self._keys.fits, {key: msgspec.msgpack.encode(fitted[0])})
            transaction.set_fields(self._keys.models, {key: fitted[1]})
        elif not status.fitted:
            transaction.set_fields(self._keys.fits, {key: None})
            transaction.set_fields(self._keys.models, {key: None})
        return bool(transaction.run(self._client))

    def reported(self) -> dict[str, int]:
        """For each domain, the version of the last report that was delivered to Kafka."""
        pipeline = self._client.pipeline(transaction=False)
        pipeline.hgetall(self._keys.reported)
        pipeline.hkeys(self._keys.metrics)
        stored, kept = pipeline.execute()
        return {domain.decode(): int(stored[domain]) for domain in kept if domain in stored}

    def forget_reports(self) -> None:
        """Have every domain reported again."""
        self._client.delete(self._keys.reported)

    def remove_domain(self, lease: Lease) -> bool:
        """Drop its models and report. Return False if the lease has been lost.

        The version of a model stays, so that it goes on growing if the domain comes back.
        """
        transaction, keys = self._under(lease), self._keys
        for kind in KINDS:
            key, status = member((lease.domain, kind)), self.refit_status(lease.domain, kind)
            left = RefitStatus(version=status.version, checkpointed=True)
            stored = msgspec.msgpack.encode(left) if status.version else None
            transaction.set_fields(keys.refit_statuses, {key: stored})
            transaction.set_fields(keys.fits, {key: None})
            transaction.set_fields(keys.models, {key: None})
        transaction.set_fields(keys.reported, {lease.domain: None})
        transaction.set_fields(keys.metrics, {lease.domain: None})
        return bool(transaction.run(self._client))

    def metrics(self, domain: str) -> bytes | None:
        """The JSON of the domain's last delivered metrics event."""
        return self._client.hget(self._keys.metrics, domain)

    def mark_reported(self, lease: Lease, version: int, metrics: bytes) -> None:
        """Record that a report was delivered.

        If the lease has been lost, this report may have reached Kafka after a newer one. The domain
        is then marked as not reported, so that its report is sent again.
        """
        transaction = self._under(lease)
        transaction.set_fields(self._keys.reported, {lease.domain: str(version)})
        transaction.set_fields(self._keys.metrics, {lease.domain: metrics})
        if not transaction.run(self._client):
            self._client.hdel(self._keys.reported, lease.domain)

    def _under(self, lease: Lease) -> Transaction:
        """A transaction that applies only while the lease holds."""
        return Transaction(self._keys.lease(lease.domain), {"holder": lease.token})


_decode_refit_status = msgspec.msgpack.Decoder(RefitStatus).decode
