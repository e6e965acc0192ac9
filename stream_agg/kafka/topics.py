"""What each topic must be like, and making it so."""

import logging
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.cimpl import NewTopic
from msgspec import Struct

from stream_agg.errors import StreamAggError
from stream_agg.kafka.clients import MAX_MESSAGE_BYTES
from stream_agg.kafka.cluster import Cluster, Config
from stream_agg.settings import Settings

log = logging.getLogger(__name__)

INPUTS = ("forecasts", "resolutions")
DAY_MS = 86_400_000

_POLICY = "cleanup.policy"
_REPLICAS = 3
_RETENTION_DAYS = 30
_TUNING = ("min.insync.replicas", "segment.bytes", "max.compaction.lag.ms")
"""What some managed services keep to themselves. A topic is created without it if it is refused."""
_BAD_CONFIG = (KafkaError.INVALID_CONFIG, KafkaError.POLICY_VIOLATION)


class Topic(Struct, frozen=True):
    name: str
    partitions: int
    id: str
    """Differs when a topic is deleted and made again; empty where the broker does not say."""


class Blueprint(Struct, frozen=True):
    """What a topic that is made again keeps."""

    replication: int
    config: dict[str, str]


def ensure_topics(
    settings: Settings, roles: Collection[str], *, as_member: bool = False
) -> dict[str, Topic]:
    """The topics that play those roles, by role. `as_member` checks the consumer group too."""
    names, cluster = {role: settings.topic(role) for role in roles}, Cluster(settings)
    existing = cluster.partitions()
    if missing := {name: role for role, name in names.items() if name not in existing}:
        durability = _durability(settings, cluster)
        wanted = [_specification(settings, role, durability) for role in missing.values()]
        if not (refused := _create(cluster, wanted)):
            existing = cluster.partitions_once(lambda found: missing.keys() <= found)
            refused = dict.fromkeys(missing.keys() - existing.keys(), "they did not appear")
        if refused:
            raise _cannot_create(settings, wanted, refused)
    if as_member:
        cluster.require_group()
    ids = cluster.ids(set(names.values()))
    return {role: Topic(name, existing[name], ids.get(name) or "") for role, name in names.items()}


def ensure_compaction(settings: Settings, roles: Collection[str]) -> None:
    """Give each topic that is to be compacted what it lacks of a new one's configuration.

    On a default broker, a client that names a missing topic creates it, and Kafka then deletes its
    records after a week. A topic that has a cleanup policy of its own is meant to have it.
    """
    cluster, unchecked = Cluster(settings), []
    cluster.partitions()
    for role in roles:
        name, wanted = settings.topic(role), _config_of(settings, role)
        if wanted[_POLICY] != "compact" or not cluster.has_admin_interface:
            continue
        if not (config := cluster.config(name)):
            unchecked.append(name)
            continue
        policy = config.own.get(_POLICY, "compact")
        if role == "checkpoints" and policy != "compact":
            raise StreamAggError(
                f"{name} has {_POLICY}={policy}, so Kafka would delete the checkpoints that a lost "
                f"Redis is rebuilt from; set {_POLICY}=compact on that topic"
            )
        if "compact" in policy:
            _complete(cluster, name, config, wanted)
    if unchecked:
        log.warning(
            "cannot check that these topics are compacted; have this principal granted "
            "DescribeConfigs on them",
            extra={"topics": unchecked},
        )


def identities(settings: Settings, topics: Mapping[str, Topic]) -> dict[str, str]:
    """By role, a text that changes whenever a topic may lack what was once sent to it.

    That is when it was made again, and when a new limit may admit records that it had refused.
    """
    cluster, found = Cluster(settings), {}
    cluster.partitions()
    for role, topic in topics.items():
        limit = (
            config.in_effect.get("max.message.bytes")
            if (config := cluster.config(topic.name))
            else ""
        )
        found[role] = f"{topic.name} {topic.id} {limit}"
    return found


def existing_topic(settings: Settings, role: str) -> Topic:
    """The topic that plays a role, for a command that has no business creating it."""
    name = settings.topic(role)
    if partitions := Cluster(settings).partitions().get(name):
        return Topic(name, partitions, "")
    raise StreamAggError(
        f"Kafka at {settings.broker} shows no topic {name}; check the setting prefix"
    )


def find_topic(settings: Settings, name: str) -> Topic | None:
    """The topic of that name with its id, if there is one."""
    cluster = Cluster(settings)
    partitions = cluster.partitions().get(name)
    return _identified(cluster, name, partitions) if partitions else None


def blueprint_of(settings: Settings, role: str, warn: Callable[[str], None]) -> Blueprint:
    """A topic's own configuration or, if the principal may not read that, a new topic's."""
    cluster, name = Cluster(settings), settings.topic(role)
    try:
        replication = cluster.replication(name)
    except KafkaException as error:
        raise StreamAggError(f"cannot describe {name}: {error.args[0].str()}") from None
    if config := cluster.config(name):
        return Blueprint(replication, config.own)
    warn(f"this principal lacks DescribeConfigs on {name}, so its configuration is not kept")
    return Blueprint(replication, _config_of(settings, role) | _in_sync(replication))


def remake_topic(settings: Settings, role: str, partitions: int, blueprint: Blueprint) -> Topic:
    """Delete a topic if it exists, and create it again, empty."""
    cluster, name = Cluster(settings), settings.topic(role)
    new = NewTopic(name, partitions, blueprint.replication, config=blueprint.config)
    try:
        if name in cluster.partitions():
            cluster.delete(name)
        if name in cluster.partitions_once(lambda names: name not in names):
            cause = "it did not go away"
        else:
            cause = "".join(refusal.str() for refusal in cluster.create([new]).values())
    except KafkaException as error:
        cause = error.args[0].str()
    if not cause and cluster.partitions_once(lambda names: name in names).get(name) == partitions:
        return _identified(cluster, name, partitions)
    raise StreamAggError(
        f"cannot make the topic {name} again ({cause or 'it did not appear as it was asked for'}). "
        "Have it deleted, and created as follows with a replication factor of "
        f"{blueprint.replication}; then run this command again:\n{_described(new)}"
    )


def _config_of(settings: Settings, role: str) -> dict[str, str]:
    if role in (*INPUTS, "dead-letters", "shards"):
        days = settings.shard_retention_days if role == "shards" else _RETENTION_DAYS
        size = {} if role in INPUTS else {"max.message.bytes": str(MAX_MESSAGE_BYTES)}
        return size | {_POLICY: "delete", "retention.ms": str(int(days * DAY_MS))}
    if role == "pacing":
        return {_POLICY: "delete", "retention.ms": str(DAY_MS)}
    config = {_POLICY: "compact"}
    if role == "checkpoints":
        config["segment.bytes"] = str(64 * 2**20)  # Kafka compacts only closed segments.
    if role in roles_with_forecasters(settings):
        config["max.compaction.lag.ms"] = str(DAY_MS)  # An erased id must not linger.
    return config


def roles_with_forecasters(settings: Settings) -> list[str]:
    """Those of the compacted topics whose records may name a forecaster."""
    return ["checkpoints", "scores", "metrics", *(s.role for s in settings.sinks_of("scores"))]


def _durability(settings: Settings, cluster: Cluster) -> Blueprint:
    """Up to three replicas, unless the settings say otherwise or the brokers default to more."""
    defaults: dict[str, str] = {}
    with suppress(StreamAggError):  # A managed service may hide its brokers.
        defaults = config.in_effect if (config := cluster.broker_config()) else {}
    usual = int(defaults.get("default.replication.factor") or 1)
    replication = settings.replication or max(usual, min(len(cluster.brokers), _REPLICAS))
    is_set = int(defaults.get("min.insync.replicas") or 1) > 1
    return Blueprint(replication, {} if is_set else _in_sync(replication))


def _in_sync(replication: int) -> dict[str, str]:
    """With only two replicas, to demand both would stop all writing whenever one is away."""
    return {"min.insync.replicas": "2"} if replication >= _REPLICAS else {}


def _specification(settings: Settings, role: str, durability: Blueprint) -> NewTopic:
    sizes = {"shards": settings.shards, "checkpoints": settings.shards + 1}
    sizes |= {"metrics": 1, "dead-letters": 1, "pacing": 1}
    partitions, config = sizes.get(role, settings.partitions), _config_of(settings, role)
    name, replication = settings.topic(role), durability.replication
    return NewTopic(name, partitions, replication, config=config | durability.config)


def _create(cluster: Cluster, topics: list[NewTopic]) -> dict[str, str]:
    """Return the cause for each topic that was refused."""
    refused = cluster.create(topics)
    if causes := [error.str() for error in refused.values() if error.code() in _BAD_CONFIG]:
        refused = cluster.create([_untuned(each) for each in topics if each.topic in refused])
        if not refused:
            log.warning("left %s to the brokers, which said: %s", ", ".join(_TUNING), causes[0])
    return {name: error.str() for name, error in refused.items()}


def _untuned(topic: NewTopic) -> NewTopic:
    config = {key: value for key, value in (topic.config or {}).items() if key not in _TUNING}
    return NewTopic(topic.topic, topic.num_partitions, topic.replication_factor, config=config)


def _complete(cluster: Cluster, name: str, config: Config, wanted: dict[str, str]) -> None:
    """Compaction is a must. The rest only hastens it, so a broker's lower default stands."""
    if _POLICY not in config.own and config.in_effect[_POLICY] != "compact":
        if refusal := cluster.configure(name, {_POLICY: "compact"}):
            raise StreamAggError(
                f"{name} has no {_POLICY} of its own, so Kafka would delete its records as they "
                f"age, and it cannot be given one ({refusal.str()}); set {_POLICY}=compact on that "
                "topic, or have this principal granted AlterConfigs on it"
            )
        log.warning("a topic had no cleanup policy, and is now compacted", extra={"topic": name})
    lacking = {
        key: value
        for key, value in wanted.items()
        if key in _TUNING and key not in config.own
        if int(config.in_effect.get(key) or 0) > int(value)
    }
    if lacking and (refusal := cluster.configure(name, lacking)):
        log.warning("cannot set %s on %s: %s", _listed(lacking), name, refusal.str())


def _identified(cluster: Cluster, name: str, partitions: int) -> Topic:
    return Topic(name, partitions, cluster.ids([name]).get(name) or "")


def _listed(config: dict[str, str]) -> str:
    return ", ".join(f"{name}={value}" for name, value in config.items())


def _described(topic: NewTopic) -> str:
    config = _listed(topic.config or {})
    return f"  {topic.topic}: {topic.num_partitions} partitions" + (config and f", {config}")


def _cannot_create(
    settings: Settings, topics: list[NewTopic], refused: dict[str, str]
) -> StreamAggError:
    lines = [
        f"cannot create topics ({next(iter(refused.values()))}). Have these created, with a "
        f"replication factor of {topics[0].replication_factor}:",
        *(_described(topic) for topic in topics if topic.topic in refused),
    ]
    if settings.topic("checkpoints") in refused:
        lines.append("To do without checkpoints, set checkpoint_seconds=0")
    return StreamAggError("\n".join(lines))
