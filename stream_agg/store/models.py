"""Models and reports in Redis. Only the holder of a domain's lease can write them."""

import uuid
from dataclasses import dataclass

import msgspec

from stream_agg.engine.format import FORMAT, require_known
from stream_agg.engine.log import FittedModel
from stream_agg.engine.refitting import RefitStatus
from stream_agg.errors import StreamAggError
from stream_agg.events.kinds import Kind
from stream_agg.store.connection import Client
from stream_agg.store.keys import SharedKeys, member
from stream_agg.store.transaction import Transaction

LEASE_SECONDS = 5
"""A holder renews its lease while it works, so a dead one's soon passes to another worker."""

_ACQUIRE = """
if redis.call('HSETNX', KEYS[1], 'holder', ARGV[1]) == 0 then return 0 end
return redis.call('EXPIRE', KEYS[1], ARGV[2])
"""


@dataclass(frozen=True)
class Lease:
    domain: str
    token: str


class ModelStore:
    def __init__(self, client: Client, prefix: str) -> None:
        self._client, self._keys = client, SharedKeys(prefix)

    def check_layout(self, shards: int) -> None:
        """Record the format and the number of shards, or refuse state that has others."""
        key = self._keys.layout
        version, stored = self._client.hmget(key, ["format", "shards"])
        require_known(int(version or FORMAT), "the state in Redis")
        if stored is None:
            self._client.hset(key, mapping={"format": FORMAT, "shards": shards})
        elif int(stored) != shards:
            raise StreamAggError(
                f"the state in Redis is split into {int(stored)} shards, but the shard topic has "
                f"{shards} partitions; the number cannot change, so use a new prefix"
            )

    def shard_count(self) -> int | None:
        """The number of shards, if a worker has ever run under this prefix."""
        version, shards = self._client.hmget(self._keys.layout, ["format", "shards"])
        require_known(int(version or FORMAT), "the state in Redis")
        return int(shards) if shards else None

    def acquire(self, domain: str) -> Lease | None:
        lease = Lease(domain, uuid.uuid4().hex)
        won = self._client.eval(_ACQUIRE, 1, self._keys.lease(domain), lease.token, LEASE_SECONDS)
        return lease if won else None

    def renew(self, lease: Lease, seconds: int = LEASE_SECONDS) -> bool:
        transaction = self._under(lease)
        transaction.add("EXPIRE", self._keys.lease(lease.domain), [seconds])
        return bool(transaction.run(self._client))

    def release(self, lease: Lease) -> None:
        self.renew(lease, 0)

    def refit_statuses(self) -> dict[tuple[str, Kind], RefitStatus]:
        return {
            msgspec.json.decode(key, type=tuple[str, Kind]): _decode_refit_status(stored)
            for key, stored in self._client.hgetall(self._keys.refit_statuses).items()
        }

    def refit_status(self, domain: str, kind: Kind) -> RefitStatus:
        stored = self._client.hget(self._keys.refit_statuses, member((domain, kind)))
        return _decode_refit_status(stored) if stored else RefitStatus()

    def fit(self, domain: str, kind: Kind) -> FittedModel | None:
        stored = self._client.hget(self._keys.fits, member((domain, kind)))
        return msgspec.msgpack.decode(stored, type=FittedModel) if stored else None

    def model(self, domain: str, kind: Kind) -> bytes | None:
        return self._client.hget(self._keys.models, member((domain, kind)))

    def save(
        self,
        lease: Lease,
        kind: Kind,
        refit_status: RefitStatus,
        fitted: tuple[FittedModel, bytes] | None = None,
    ) -> bool:
        """Store where refitting stands, and with it a new fit and its whole model.

        The caller read the old version under this same lease, so the guard is a compare-and-set.
        """
        transaction, key = self._under(lease), member((lease.domain, kind))
        transaction.set_fields(
            self._keys.refit_statuses, {key: msgspec.msgpack.encode(refit_status)}
        )
        if fitted:
            transaction.set_fields(self._keys.fits, {key: msgspec.msgpack.encode(fitted[0])})
            transaction.set_fields(self._keys.models, {key: fitted[1]})
        return bool(transaction.run(self._client))

    def reported(self) -> dict[str, int]:
        stored = self._client.hgetall(self._keys.reported)
        return {domain.decode(): int(version) for domain, version in stored.items()}

    def metrics(self, domain: str) -> bytes | None:
        return self._client.hget(self._keys.metrics, domain)

    def mark_reported(self, lease: Lease, version: int, metrics: bytes) -> None:
        """Note a delivered report. If the lease ran out, it may have overtaken a newer one."""
        transaction = self._under(lease)
        transaction.set_fields(self._keys.reported, {lease.domain: str(version)})
        transaction.set_fields(self._keys.metrics, {lease.domain: metrics})
        if not transaction.run(self._client):
            self._client.hdel(self._keys.reported, lease.domain)

    def _under(self, lease: Lease) -> Transaction:
        return Transaction(self._keys.lease(lease.domain), {"holder": lease.token})


_decode_refit_status = msgspec.msgpack.Decoder(RefitStatus).decode
