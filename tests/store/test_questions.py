"""Large questions stored in two pieces, and the bounded cache of open questions."""

import random
from itertools import starmap

import pytest

from stream_agg.engine.applying import advance, questions_needed
from stream_agg.engine.large_forecasts import CODED_FROM
from stream_agg.engine.log import Erasure, Packet, watermarks_of
from stream_agg.engine.shard import Shard
from stream_agg.maintenance.eraser import find_mentions
from stream_agg.settings import Settings
from stream_agg.store import questions
from stream_agg.store.connection import connect
from stream_agg.store.overview import Overview
from stream_agg.store.shards import ShardStore
from tests.engine.test_packer import NOW, read
from tests.inputs.topics import changes
from tests.inputs.topics.changes import delete, insert, row
from tests.streams import forecast, question, resolution


class Owner:
    """One shard in Redis, and beside it the same shard held wholly in memory."""

    def __init__(self, redis):
        settings = Settings(method="mean", redis_url=redis.url)
        self.overview = Overview(connect(settings), settings, 1)
        self.client, self.plain = self.overview.client, Shard(settings)
        self.store = ShardStore(self.client, settings, 1, "")
        self.claim_again()

    def claim_again(self):
        self.claim = self.store.load(0, self.store.take_over(0)[0])

    def commit(self, events):
        assert self.try_commit(events) == [True]

    def try_commit(self, events):
        claim = self.claim
        claim.offset += 1
        own, plain = (Packet("in", "", 0, NOW, read(events), {}) for _ in range(2))
        own.watermarks = plain.watermarks = watermarks_of(own.events)
        self.store.fetch({claim: (questions_needed(claim.shard, [own]), NOW)})
        advance({claim.shard: [(claim.offset, own)], self.plain: [(claim.offset, plain)]})
        return self.store.commit({claim: claim.shard.take_changes()})

    def assert_stored(self):
        for key, state in self.plain.states.items():
            assert questions.encode(self.overview.state(*key)) == questions.encode(state)

    def received_bytes(self):
        return self.client.info("stats")["total_net_input_bytes"]


def crowd(size, name="q"):
    return [forecast(f"f{at}", at, name, value=at) for at in range(size)]


@pytest.mark.parametrize("size", [600, CODED_FROM - 100, CODED_FROM])
def test_a_large_question_reads_back_whole_whatever_comes_in_whatever_order(redis, size):
    owner, draw = Owner(redis), random.Random(size)
    owner.commit(crowd(size))
    assert owner.client.hlen(owner.claim.keys.earlier_forecasts("default")) == 1
    for step in range(60):
        time = draw.choice([size + step] * 4 + [draw.randrange(size)])
        fields = draw.choice([{"value": step}] * 4 + [{"withdrawn": True}, {"probability": 0.5}])
        name = f"f{draw.choice([time, draw.randrange(size + 100)])}"
        owner.commit(
            [forecast(name, time + later, **fields) for later in range(draw.choice([1, 90]))]
        )
        owner.assert_stored()
        if step % 20 == 9:
            owner.claim_again()
    owner.commit([resolution(2000, outcome=1)])
    owner.assert_stored()


def test_a_new_forecast_on_a_large_question_sends_little_to_redis(redis):
    sent = {}
    for size in (100, 9000):
        owner = Owner(redis)
        owner.commit(crowd(size, f"of-{size}"))
        before = owner.received_bytes()
        for at in range(50):
            owner.commit([forecast(f"f{at}", 10_000 + at, f"of-{size}", value=1)])
        sent[size] = owner.received_bytes() - before
    assert sent[9000] < sent[100]


def test_a_long_record_reads_back_whole_and_is_not_sent_with_each_forecast(redis):
    owner, draw, sent = Owner(redis), random.Random(0), 0
    for time in range(450):
        middle, before = draw.random(), owner.received_bytes()
        quantiles = {str(level / 20): middle + level for level in range(1, 20)}
        owner.commit([forecast("a", time, quantiles=quantiles)])
        sent += owner.received_bytes() - before
        if time % 75 == 74:
            owner.assert_stored()
            owner.claim_again()
    assert sent / 450 < len(owner.plain.states["default", "q"].history.packed) / 4


def test_a_change_to_a_row_of_a_large_question_sends_little_and_an_erasure_finds_all(redis):
    owner, rows = Owner(redis), [row(at, at, forecaster=f"f{at}") for at in range(3000)]
    records = [delete(1, row(-1, forecaster="gone")), *starmap(insert, enumerate(rows))]
    events = changes.read(*records, *(delete(5000 + at, rows[at]) for at in range(20))).sent
    owner.commit(events[:-20])
    whole = len(questions.encode(owner.plain.states["default", "q"]))
    before = owner.received_bytes()
    for event in events[-20:]:
        owner.commit([event])
    assert owner.received_bytes() - before < whole / 2
    owner.assert_stored()

    owner.claim_again()
    claim, erasure = owner.claim, Erasure("gone", None, 1, [("default", "q")])
    assert find_mentions(owner.client, claim.keys, ["default"], "gone")
    owner.store.fetch({claim: (erasure.questions, NOW)})
    advance({claim.shard: [(99, erasure)]})
    assert owner.store.commit({claim: claim.shard.take_changes()}) == [True]
    assert not find_mentions(owner.client, claim.keys, ["default"], "gone")


@pytest.mark.parametrize("limit", [("CACHE_BYTES", 40_000), ("CACHE_QUESTIONS", 10)])
def test_questions_beyond_the_cache_still_change_and_close(redis, monkeypatch, limit):
    monkeypatch.setattr(questions, *limit)
    owner, names = Owner(redis), [f"q{at}" for at in range(100)]
    owner.commit([question(0, name, closes=50) for name in names])
    for time in (1, 2):
        owner.commit([forecast(f"f{time}", time, name, value=time) for name in names])
        assert 0 < len(owner.claim.shard.states) < 20
    owner.commit([forecast("a", 51, "later", value=1)])
    owner.assert_stored()
    assert {owner.overview.state("default", name).status for name in names} == {"closed"}


def test_redis_is_asked_what_has_expired_only_once_something_may_have(redis):
    owner = Owner(redis)
    owner.commit(crowd(2))
    claim, commands = owner.claim, lambda: owner.client.info("stats")["total_commands_processed"]
    expires, before = claim.shard.states["default", "q"].expires, commands()
    owner.store.fetch({claim: ([("default", "q")], expires)})
    assert commands() == before + 1  # INFO itself.
    for _ in range(2):
        owner.store.fetch({owner.claim: ([], expires + 61)})
        assert owner.claim.fetched.expired == [("default", "q")]
        owner.claim_again()


def test_the_indexes_are_written_again_only_when_expiry_or_status_has_moved(redis):
    owner = Owner(redis)
    client, keys = owner.client, owner.claim.keys
    owner.commit([forecast("a", 1, value=1)])
    [(_, indexed)] = client.zrange(keys.expiry, 0, -1, withscores=True)
    assert 0 <= indexed - owner.overview.state("default", "q").expires <= 60
    assert client.zscore(keys.unresolved("default"), "q") == indexed

    client.config_resetstat()
    owner.commit([forecast("b", 2, value=2)])
    assert client.info("commandstats")["cmdstat_zadd"]["calls"] == 1  # The consensus's time.

    owner.commit([resolution(3, outcome=1)])
    assert client.zcard(keys.unresolved("default")) == 0
    assert client.zrange(keys.expiry, 0, -1, withscores=True)[0][1] < indexed


@pytest.mark.parametrize("reading", ["resolved_samples", "unresolved_samples"])
def test_a_refit_reads_every_question_in_small_replies(redis, reading):
    owner, names = Owner(redis), [f"q{at:03}" for at in range(400)]
    owner.commit([event for name in names for event in crowd(10, name)])
    if reading == "resolved_samples":
        owner.commit([resolution(20, name, outcome=1) for name in names])

    owner.client.config_resetstat()
    samples = getattr(owner.overview, reading)("default", "numeric")

    assert sorted(sample.question for sample in samples) == names
    assert owner.client.info("stats")["total_reads_processed"] > 10
