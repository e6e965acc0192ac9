"""The worker's everyday behaviour, and what it says when it cannot start."""

import json
import socket
import subprocess
import sys
import time

import pytest
from confluent_kafka.admin import ConfigResource
from confluent_kafka.cimpl import NewTopic

from stream_agg.demo.services import HOST, free_port
from stream_agg.engine.format import FORMAT
from tests.events.test_validator import BAD_RECORDS
from tests.services.rig import STREAM_AGG, as_bytes, wait_for
from tests.streams import forecast, question, resolution


def test_bad_records_are_dead_lettered_and_stop_nothing(apache_kafka, make_rig):
    rig = make_rig(method="mean", partitions=1)
    topic = rig.settings.topic("forecasts")
    rig.admin.create_topics([NewTopic(topic, 1)])[topic].result()
    worker = rig.start()
    ahead = forecast("a", 0, value=1) | {"time": int(1000 * (time.time() + 172_800))}
    cases = BAD_RECORDS | {"two days ahead": (ahead, "future_time", "")}  # Of the real clock.
    bad = [(as_bytes(value), reason) for value, reason, _ in cases.values()]
    bad.append((as_bytes(forecast("a", 99, value=3)), "wrong_kind"))
    producer = rig.producer(**{"message.max.bytes": 2**21})
    for number, (value, _) in enumerate(bad):
        producer.produce(topic, as_bytes(forecast(str(number), number, probability=0.25)))
        producer.produce(topic, value, b"\xff key")
    producer.flush()
    rig.drain()

    letters = sorted(rig.dead_letters(), key=lambda letter: int(letter["offset"]))
    assert [(letter["value"], letter["reason"]) for letter in letters] == bad
    for number, letter in enumerate(letters):
        where = (letter["topic"], letter["partition"], letter["offset"], letter["key"])
        assert where == (topic, "0", str(2 * number + 1), b"\xff key")
        assert letter["detail"]
    assert rig.consensus()["default", "q"]["forecasters"] == len(bad)
    assert worker.metric("stream_agg_rejected_total") == len(bad)


def test_a_question_from_opening_to_scores(make_rig):
    rig = make_rig(method="mean", forecasts_topic=f"events-{free_port()}")
    worker = rig.start()
    odd = {"domain": "{a}:b\n", "question": '"]/ü'}
    undated = {"type": "forecast", "forecaster": "b", "probability": 0.9, **odd}
    now = time.time() * 1000
    rig.send([[forecast("a", 1, probability=0.5, **odd), undated]])
    rig.drain()
    rig.send([resolution(0, outcome=True, **odd) | {"time": now + 60_000}])
    rig.drain()

    last = rig.records("consensus")[-1]
    assert json.loads(last.key()) == list(odd.values())
    assert json.loads(last.value()).items() >= {"status": "resolved", "probability": 0.7}.items()
    assert rig.scores()[odd["domain"], "a"]["brier"] == 0.5
    assert rig.events("metrics")[-1]["resolved"] == 1
    wait_for(lambda: worker.metric("stream_agg_loss", domain=odd["domain"], method="mean"))
    assert worker.get("/healthz") == (200, "ok\n")
    assert all("message" in json.loads(line) for line in worker.log.splitlines())


def test_an_event_in_any_shard_closes_questions_in_all(make_rig):
    rig = make_rig(method="mean")
    worker = rig.start()
    for name in range(12):
        rig.send([[question(0, name, closes=5), forecast("a", 1, name, value=1)]])
    rig.drain()
    rig.send([forecast("b", 6, 0, value=9)])
    rig.drain()
    assert {(e["status"], e["value"]) for e in rig.consensus().values()} == {("closed", 1)}
    assert worker.metric("stream_agg_late_forecasts_total") == 1


def test_retention_clears_books_and_keeps_track_records(make_rig):
    rig = make_rig(method="mean", resolved_retention_days=1 / 86_400, training_window=2)
    rig.start()
    for name in range(40):
        rig.send([[forecast("a", 1, name, value=1), resolution(2, name, outcome=3)]])
    rig.drain()

    def only_the_open_book_is_left():
        rig.send([forecast("a", time.time() % 1000, "open", value=1)])
        return not any(rig.overview.state("default", str(name)) for name in range(40))

    wait_for(only_the_open_book_is_left)
    windows = rig.overview.each_shard(
        lambda redis, keys: redis.hlen(keys.window("default", "numeric"))
    )
    assert sum(windows) == 40
    assert len(rig.overview.resolved_samples("default", "numeric")) == 2
    assert rig.overview.domain_report("default").score_events()[0].resolved == 40

    published = rig.consensus()["default", "7"]
    rig.send([[forecast("a", 1, 7, value=1), resolution(2, 7, outcome=3)]])
    rig.drain()
    assert [letter["reason"] for letter in rig.dead_letters()] == ["expired"] * 2
    assert rig.consensus()["default", "7"] == published
    assert rig.overview.domain_report("default").score_events()[0].resolved == 40


def test_output_topics_are_compacted(apache_kafka, make_rig):
    rig = make_rig()

    def policy(role):
        resource = ConfigResource("topic", rig.topics[role].name)
        return rig.admin.describe_configs([resource])[resource].result()["cleanup.policy"].value

    roles = ["consensus", "scores", "metrics", "dead-letters", "shards"]
    assert list(map(policy, roles)) == ["compact"] * 3 + ["delete"] * 2


def refusal(rig, **options):
    environment = rig.environment(connect_timeout_seconds=2, http_port=0) | rig.environment(
        **options
    )
    result = subprocess.run(
        [*STREAM_AGG, "worker"], env=environment, capture_output=True, text=True, timeout=90
    )
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr


@pytest.mark.parametrize(
    ("setting", "value", "words"),
    [
        ("broker", "{address}", "cannot reach Kafka at {address}"),
        ("redis_url", "redis://:hunter2@{address}", "cannot use Redis at {address}"),
        ("redis_url", "hunter2@{address}", "wrong setting redis_url"),
        ("method", "avg", "there is no method 'avg'"),
    ],
)
def test_a_failure_at_start_is_one_clear_line(make_rig, setting, value, words):
    address = f"{HOST}:{free_port()}"
    [line] = refusal(make_rig(), **{setting: value.format(address=address)}).splitlines()
    assert words.format(address=address) in line
    assert "hunter2" not in line


def test_a_port_in_use_is_named(make_rig):
    with socket.create_server((HOST, 0)) as taken:
        port = taken.getsockname()[1]
        assert f"cannot serve HTTP on {HOST}:{port}" in refusal(make_rig(), http_port=port)


@pytest.mark.parametrize(
    ("layout", "words"),
    [({"format": FORMAT + 1}, f"format version {FORMAT + 1}"), ({"shards": 99}, "99 shards")],
)
def test_state_of_a_newer_format_or_another_shape_is_refused(make_rig, layout, words):
    rig = make_rig()
    rig.overview.client.hset(f"{rig.settings.prefix}:{{shared}}:layout", mapping=layout)
    assert words in refusal(rig)


def test_a_shard_record_of_a_newer_format_is_refused(make_rig):
    rig = make_rig()
    producer = rig.producer()
    producer.produce(rig.topics["shards"].name, bytes([FORMAT + 1, 0x90]), partition=0)
    producer.flush()
    assert f"offset 0 has format version {FORMAT + 1}" in refusal(rig)


def test_a_worker_loads_none_of_what_only_fitting_needs():
    """Those parts of SciPy would take 30 MB. In older versions `scipy.special` loads one itself."""

    def loaded_by(module):
        code = f"import sys, {module}; print(*sys.modules)"
        loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
        return {"scipy.special", "scipy.optimize", "scipy.sparse"} & set(loaded)

    assert loaded_by("stream_agg.worker.app") <= loaded_by("scipy.special")


def test_an_outcome_too_small_for_a_refit_gets_one_in_time_though_nothing_else_happens(make_rig):
    def resolved(number):
        crowd = [forecast(name, number, number, value=at) for at, name in enumerate("abc")]
        return [*crowd, resolution(number + 0.5, number, outcome=1)]

    def questions_fitted():
        return (fit := rig.overview.models.fit("default", "numeric")) and fit.questions

    rig = make_rig(method="inverse_mse", refit_seconds=6)
    rig.send([event for number in range(100) for event in resolved(number)])
    rig.start()
    for count in (100, 101):
        wait_for(lambda count=count: questions_fitted() == count, 60)
        rig.send(resolved(count))
