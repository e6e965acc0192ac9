"""`stream-agg state erase`, with real workers."""

import gzip
import json
import random
import time

import msgspec
import pytest

from stream_agg.events.kinds import KINDS
from stream_agg.store.copies.slots import Page, Slot
from tests.maintenance.feeding import deliver
from tests.security.operating import run, says
from tests.services.rig import an_hour_ago, wait_for
from tests.store.copies.test_slots import leave_a_draft
from tests.streams import Replayed, assert_same, forecast, question, resolution

pytestmark = pytest.mark.usefixtures("apache_kafka")

GONE, LONGER = "Zoë Q:{7}", "Zoë Q:{7}b"
"""The id to erase is the beginning of one that stays."""
CROWD = [GONE, LONGER, *(f"f{number}" for number in range(6))]
DOMAINS = ("default", "peers", "banned", "old")


def answer(kind, truth, spread, draw):
    guess = draw.gauss(truth, spread)
    chance = min(max(0.5 + guess / 4, 0.02), 0.98)
    return {
        "binary": {"probability": chance},
        "choice": {"probabilities": {"x": chance, "y": 1 - chance}},
        "numeric": {"value": guess},
        "quantile": {"quantiles": {"0.1": guess - 1, "0.5": guess, "0.9": guess + 1}},
    }[kind]


def outcome(kind, truth):
    return {"binary": truth > 0, "choice": "xy"[truth <= 0]}.get(kind, truth)


def questions(domain, kinds, count):
    """Of each kind, the first question stays open, the second closes and the others resolve."""
    draw, events = random.Random(domain), []
    for kind in kinds:
        for number in range(count):
            where, start = {"domain": domain, "question": f"{kind}-{number}"}, 100 * number
            truth = draw.gauss(0, 1)
            events += [
                forecast(name, start + at, **where, **answer(kind, truth, 0.2 + at / 4, draw))
                for at, name in enumerate(CROWD)
            ]
            if number == 1:
                events.append(question(start, closes=start + 50, **where))
            elif number:
                events.append(resolution(start + 50, outcome=outcome(kind, truth), **where))
    return events


def special_cases():
    """A question whose early forecasts are stored apart, one with no other forecaster, and one in
    which the forecaster is excluded and also too late.
    """
    large = [forecast(f"g{number}", 2 + number, "large", value=number) for number in range(600)]
    return [
        *(forecast(GONE, 1, "large", value=1e6), *large),
        *(forecast(GONE, 1, name, value=3) for name in ("alone", "alone-resolved")),
        resolution(2, "alone-resolved", outcome=3),
        {"type": "forecaster", "domain": "banned", "forecaster": GONE, "excluded": True},
        forecast("f0", 1, "late", domain="banned", value=1),
        forecast(GONE, 9, "late", domain="banned", value=1),
        question(0, "late", domain="banned", closes=5),
    ]


def holds_id(data):
    return GONE.encode() in data.replace(LONGER.encode(), b"")


def in_redis(client):
    """The keys that hold the id in any byte."""
    found = set()
    for key in client.scan_iter(count=1000):
        read = {
            b"hash": client.hgetall,
            b"zset": lambda key: client.zrange(key, 0, -1),
            b"set": lambda key: list(client.smembers(key)),
            b"list": lambda key: client.lrange(key, 0, -1),
            b"stream": client.xrange,
        }.get(client.type(key), client.get)
        if holds_id(msgspec.msgpack.encode([key, read(key)])):
            found.add(key.decode())
    return found


def in_backup(rig, file):
    run(rig, "state", "backup", file)
    pages = gzip.decompress(file.read_bytes()).splitlines()[1:]
    return any(holds_id(msgspec.msgpack.encode(msgspec.json.decode(p, type=Page))) for p in pages)


def compacted(rig, role):
    """What compaction will leave of a topic."""
    last = {record.key(): record.value() for record in rig.records(role)}
    return {key: value for key, value in last.items() if value}


def in_topic(rig, role):
    return [key for key, value in compacted(rig, role).items() if holds_id(key + value)]


def assert_gone(rig):
    rig.settle()
    assert in_redis(rig.overview.client) == set()
    assert in_topic(rig, "scores") == in_topic(rig, "checkpoints") == []


def track_records(source, domain, kind):
    """Without the moments, whose units come from the models."""
    table = source.track_records(domain, kind, "forecasters")
    sums = [column for name, column in table.sums().items() if "moment" not in name]
    return {name: row for name, *row in zip(table.names, *sums, strict=True) if any(row)}


@pytest.fixture
def deployment(make_rig, tmp_path):
    """A rig whose models and checkpoints hold the id, and the events of unexpired questions."""
    (tmp_path / "settings.toml").write_text('[domains.peers]\nmethod = "peer_ems"\n')
    rig = make_rig(config=tmp_path / "settings.toml", shards=2, partitions=1)
    rig.send(questions("old", ["numeric"], 5))
    deliver(rig, now=time.time() - 500 * 86_400)
    events = [
        *questions("default", KINDS, 25),
        *questions("peers", ["binary"], 25),
        *questions("banned", ["numeric"], 4),
        *special_cases(),
    ]
    rig.send(events)
    rig.start()
    rig.drain()
    events.append(resolution(6, "late", domain="banned", outcome=1))
    rig.send(events[-1:])
    rig.settle()
    wait_for(lambda: all(rig.checkpointed()))
    return rig, events


def test_the_id_is_found_nowhere_and_the_others_stay_exact(deployment, tmp_path):
    rig, events = deployment
    view, before = rig.overview, rig.consensus()
    assert view.state("old", "numeric-3") is None
    places = " ".join(in_redis(view.client))
    for key in (
        "earlier:default",
        "window:numeric:old",
        "exclusions:banned",
        "}:models",
        "fits:peers",
    ):
        assert key in places
    assert view.models.fit("default", "numeric").mentions(GONE)
    assert in_backup(rig, tmp_path / "before")
    assert in_topic(rig, "checkpoints")

    run(rig, "state", "erase", "--forecaster", GONE, "--domain", "peers")
    assert {json.loads(key)[0] for key in in_topic(rig, "scores")} == {*DOMAINS} - {"peers"}
    assert not [key for key in in_redis(view.client) if key.endswith(":peers")]
    assert len(view.state("default", "binary-0").forecasts) == len(CROWD)

    slot = Slot.of_shard(view.keys[0])
    leave_a_draft(view.client, slot, list(slot.scan(view.client)))
    view.client.hset(f"{slot.base}draft:0f:exclusions:banned", GONE, "")  # As format 2 left it.
    assert len([key for key in in_redis(view.client) if ":draft:" in key]) > 1
    printed = run(rig, "state", "erase", "--forecaster", GONE).stdout
    assert in_redis(view.client) == set()
    assert in_topic(rig, "scores") == in_topic(rig, "checkpoints") == []
    assert not in_backup(rig, tmp_path / "after")
    assert not holds_id((printed + rig.workers[0].log).encode())
    assert len(view.resolved_samples("old", "numeric")) == 3

    rig.settle()
    after = rig.consensus()
    for kind in KINDS:
        assert after["default", f"{kind}-0"]["forecasters"] == len(CROWD) - 1
        ended = [("default", f"{kind}-{number}") for number in (1, 2)]
        assert_same({key: after[key] for key in ended}, {key: before[key] for key in ended})
    assert [after["default", name]["forecasters"] for name in ("alone", "large")] == [0, 600]
    assert after["peers", "binary-0"]["method"] == "peer_ems"
    kept = compacted(rig, "scores").keys()
    assert {msgspec.json.encode([domain, LONGER]) for domain in DOMAINS} <= kept

    corrections = [resolution(9000, f"{kind}-2", outcome=outcome(kind, -0.5)) for kind in KINDS]
    corrections += [resolution(9000, f"{kind}-3", void=True) for kind in KINDS]
    rig.send(corrections)
    rig.drain()
    others = [event for event in events + corrections if event.get("forecaster") != GONE]
    expected = Replayed(others).replay.shard
    for domain in DOMAINS[:3]:
        for kind in KINDS:
            assert track_records(view, domain, kind) == track_records(expected, domain, kind)
    assert "from 0 questions" in run(rig, "state", "erase", "--forecaster", GONE).stdout

    copy = json.dumps(forecast(GONE, 0, "binary-0", probability=0.9))
    producer = rig.producer()
    producer.produce(rig.topics["forecasts"].name, copy, timestamp=an_hour_ago())
    assert producer.flush(60) == 0
    assert_gone(rig)
    rig.send([forecast(GONE, 9001, "binary-0", probability=0.9)])
    rig.drain()
    assert rig.consensus()["default", "binary-0"]["forecasters"] == len(CROWD)


@pytest.mark.chaos
@pytest.mark.parametrize("source", ["checkpoints", "log", "older backup", "inputs", "resharding"])
def test_nothing_brings_the_id_back(deployment, tmp_path, source):
    rig, _ = deployment
    run(rig, "state", "backup", tmp_path / "older")
    run(rig, "state", "erase", "--forecaster", GONE)
    rig.settle()
    assert rig.workers[0].stop() == 0
    consensus, scores = rig.consensus(), compacted(rig, "scores").keys()
    records = {kind: track_records(rig.overview, "default", kind) for kind in KINDS}

    if source in ("checkpoints", "log"):
        rig.overview.client.flushall()
    if source == "older backup":
        run(rig, "state", "restore", tmp_path / "older", "--replace")
    if source == "resharding":
        run(rig, "state", "reshard", 3)
        rig.forget_topics()
    if source in ("inputs", "resharding"):
        rig.rewind("forecasts", "resolutions")
    worker = rig.start(**{"checkpoint_seconds": 0} if source == "log" else {})
    assert_gone(rig)
    assert ("loaded a checkpoint" in worker.log) == (source == "checkpoints")
    assert compacted(rig, "scores").keys() == scores
    assert {kind: track_records(rig.overview, "default", kind) for kind in KINDS} == records
    counts = [
        {key: e["forecasters"] for key, e in each.items()} for each in (consensus, rig.consensus())
    ]
    assert counts[0] == counts[1]


@pytest.mark.chaos
def test_a_model_from_an_older_backup_gives_the_id_no_score(deployment):
    rig, key = deployment[0], ("peers", "binary")
    models = rig.overview.models
    older = models.refit_status(*key), (models.fit(*key), models.model(*key))
    run(rig, "state", "erase", "--forecaster", GONE)
    assert rig.workers[0].stop() == 0
    assert models.save(wait_for(lambda: models.acquire("peers")), "binary", *older)
    scores = rig.overview.domain_report("peers").score_events()
    assert {score.forecaster for score in scores if score.peer_score} == {*CROWD} - {GONE}


@pytest.mark.chaos
def test_a_run_that_gave_up_is_completed_by_the_next(deployment):
    rig, _ = deployment
    lease = wait_for(lambda: rig.overview.models.acquire("peers"))
    rig.overview.models.renew(lease, 600)
    assert "not complete" in says(rig, "state", "erase", "--forecaster", GONE, "--wait", 5)
    assert in_topic(rig, "scores") == [msgspec.json.encode(["peers", GONE])]
    rig.overview.models.release(lease)
    run(rig, "state", "erase", "--forecaster", GONE)
    assert_gone(rig)


@pytest.mark.chaos
def test_a_released_worker_is_not_sent_what_it_cannot_read(make_rig, released_program):
    rig = make_rig(method="mean", shards=1)
    rig.start(program=released_program)
    ends = rig.ends("shards")
    assert "upgrade them" in says(rig, "state", "erase", "--forecaster", GONE)
    assert rig.ends("shards") == ends


def test_kafka_drops_the_id_from_partitions_that_get_nothing_more(make_rig):
    """The topics' timers are shortened from a day to two seconds."""
    rig, roles = make_rig(method="mean", shards=2, partitions=2), ("checkpoints", "scores")
    rig.start()
    rig.send(questions("default", ["numeric"], 4))
    rig.drain()
    wait_for(lambda: all(rig.checkpointed()))

    def holding():
        records = ((role, each) for role in roles for each in rig.records(role))
        return {role for role, each in records if holds_id(each.key() + (each.value() or b""))}

    run(rig, "state", "erase", "--forecaster", GONE)
    assert holding() == set(roles)
    scores = compacted(rig, "scores")
    lags = {rig.config(role)["max.compaction.lag.ms"] for role in roles}
    for role in roles:
        rig.configure(role, {"max.compaction.lag.ms": "2000", "delete.retention.ms": "100"})
    wait_for(lambda: not holding(), 90, every=0.5)
    assert lags == {"86400000"}
    assert compacted(rig, "scores").keys() == scores.keys()
    assert all(rig.checkpointed())


def test_mistakes_are_named_and_nothing_is_written(make_rig):
    rig = make_rig(shards=1)
    assert "no state" in says(rig, "state", "erase", "--forecaster", "a")
    rig.overview.models.check_layout(1)
    for arguments, message in [
        (["a"], "no worker"),
        (["a", "--domain", "mistyped"], "no domain 'mistyped'"),
        (["a", "--domain", ""], "--domain takes"),
        ([""], "--forecaster takes"),
        (["\udcff"], "valid Unicode"),
    ]:
        assert message in says(rig, "state", "erase", "--forecaster", *arguments)
    assert rig.ends("shards") == [0]
