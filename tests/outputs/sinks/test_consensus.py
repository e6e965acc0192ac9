"""No stale row is left, whatever happens between two versions. Agents run in this process."""

import time

import pytest
from redis import RedisError

from stream_agg.engine.log import Removal
from stream_agg.errors import StreamAggError
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.shard_reader import ShardRecord
from stream_agg.kafka.shard_writer import ShardWriter
from stream_agg.kafka.topics import ensure_topics
from stream_agg.outputs.sinks import consensus
from stream_agg.settings import load_settings
from stream_agg.store.keys import SharedKeys
from stream_agg.worker.aggregate import Aggregate
from stream_agg.worker.metrics import Metrics
from stream_agg.worker.turns import Turns
from tests.maintenance.feeding import deliver
from tests.outputs.sinks.tables import assert_has_the_consensus, config_with_sinks, table
from tests.services.rig import wait_for
from tests.streams import forecast, question, resolution

WIDE = forecast("a", 1, quantiles={"0.1": 1, "0.5": 2, "0.9": 3})
NARROW = forecast("a", 2, quantiles={"0.5": 5})


@pytest.fixture
def rig(make_rig, tmp_path):
    config = config_with_sinks(tmp_path, ("consensus", "json"))
    return make_rig(config=config, method="mean", shards=1, partitions=2, tombstones=True)


def owner(rig, settings=None):
    """An aggregate agent that has claimed the one shard."""
    agent = Aggregate(settings or rig.settings, rig.overview, Metrics(), Turns(), log_id="")
    wait_for(lambda: agent.process([0], {}), every=0)
    return agent


def log(rig, *events, **options):
    rig.send(events)
    deliver(rig, **options)


def work(rig, agent):
    """Apply the whole log in one batch, and then release what was withheld."""
    records = rig.records("shards")
    agent.process([0], {0: [ShardRecord(each.offset(), each.value()) for each in records]})
    agent.process([0], {})


def parts(rig):
    assert_has_the_consensus(rig, rig.settings.sinks[0])
    return sorted(f"{question} {part}" for _, question, part in table(rig, rig.settings.sinks[0]))


def test_rows_follow_a_question_through_its_shapes(rig, monkeypatch):
    monkeypatch.setattr(consensus, "_ROWS_AT_ONCE", 2)
    agent, odd = owner(rig), 'level:0.5\n"é'
    choice = forecast("a", 1, "c", probabilities={"x": 0.5, odd: 0.5})
    log(rig, question(thresholds=[2, 2.5]), WIDE, choice, forecast("a", 1, "b", probability=0.2))
    work(rig, agent)
    assert parts(rig) == [
        *("b main", f"c option:{odd}", "c option:x", "q level:0.1", "q level:0.5", "q level:0.9"),
        *("q threshold:2", "q threshold:2.5"),
    ]
    withdrawn = forecast("a", 2, "c", withdrawn=True)
    log(rig, question(2, thresholds=[7]), NARROW, withdrawn, resolution(3, "b", outcome=True))
    work(rig, agent)
    assert parts(rig) == ["b main", "c main", "q level:0.5", "q threshold:7"]


def test_an_expired_question_loses_all_its_rows(rig):
    agent = owner(rig)
    log(rig, WIDE)
    work(rig, agent)
    log(rig, forecast("a", 1, "later", value=1), now=time.time() + 1200 * 86_400)
    work(rig, agent)
    assert list(table(rig, rig.settings.sinks[0])) == [("default", "later", "main")]
    index = SharedKeys(rig.settings.prefix).sink_parts(rig.settings.sinks[0].topic)
    assert sorted(rig.overview.client.hkeys(index)) == [b'["default","later"]', b"until"]


@pytest.mark.parametrize("loss", ["everything", "the last writes"])
def test_rows_that_redis_has_forgotten_are_deleted_too(rig, loss, monkeypatch):
    """The next owner applies both forecasts in one batch, so it never sees the wide consensus."""
    monkeypatch.setattr(consensus, "_STEP_SECONDS", 0)
    agent, client = owner(rig), rig.overview.client
    saved = {key: client.dump(key) for key in client.scan_iter()} if loss != "everything" else {}
    log(rig, WIDE)
    work(rig, agent)
    log(rig, NARROW)
    client.flushall()
    for key, dump in saved.items():
        client.restore(key, 0, dump)
    work(rig, owner(rig))
    assert parts(rig) == ["q level:0.5"]


def test_the_next_owner_sends_the_rows_that_a_failure_cut_off(rig, monkeypatch):
    def fail(*arguments, **options):
        raise RedisError

    agent = owner(rig)
    log(rig, WIDE)
    work(rig, agent)
    log(rig, NARROW)
    monkeypatch.setattr(agent.publisher, "send", fail)
    work(rig, agent)
    assert len(table(rig, rig.settings.sinks[0])) == 3
    owner(rig)
    assert parts(rig) == ["q level:0.5"]


def test_a_frozen_owner_takes_back_the_rows_that_it_sends_late(rig, monkeypatch):
    frozen = owner(rig)
    send = frozen.publisher.send

    def send_after_the_heir(topic, key, value, **options):
        if topic == rig.settings.sinks[0].topic:
            monkeypatch.undo()
            log(rig, NARROW)
            work(rig, owner(rig))
        send(topic, key, value, **options)

    log(rig, WIDE)
    monkeypatch.setattr(frozen.publisher, "send", send_after_the_heir)
    work(rig, frozen)
    assert parts(rig) == ["q level:0.5"]


def test_a_sink_gets_what_was_published_without_it_once(rig):
    without = load_settings(rig.options | {"config": None}, {})
    for events, expected in (([WIDE], 3), ([NARROW], 1)):
        agent = owner(rig, without)
        log(rig, *events)
        work(rig, agent)
        work(rig, owner(rig))
        assert len(parts(rig)) == expected
    agent = owner(rig)
    log(rig, forecast("a", 1, "other", value=1))
    work(rig, agent)
    before = sum(rig.ends(rig.settings.sinks[0].role))
    work(rig, owner(rig))
    assert sum(rig.ends(rig.settings.sinks[0].role)) == before + 1  # The outbox, and no more.


def test_a_sink_that_gets_another_view_is_filled_with_it(make_rig, tmp_path):
    config = config_with_sinks(
        tmp_path, ("consensus", "json"), text="[views.two]\nmin_forecasters=2"
    )
    rig = make_rig(config=config, method="mean", shards=1, partitions=2)
    ensure_topics(rig.settings, ["views"])
    log(rig, WIDE)
    work(rig, owner(rig))
    assert len(parts(rig)) == 3
    config.write_text(config.read_text() + 'view = "two"')
    settings = load_settings(rig.options, {})
    work(rig, owner(rig, settings))
    [(key, row)] = table(rig, settings.sinks[0]).items()
    assert (key[2], row["view"], row["withheld"]) == ("main", "two", "quorum")


@pytest.fixture
def keeper(make_rig, tmp_path):
    """A rig whose sink is a history."""
    config = config_with_sinks(tmp_path, ("consensus", "json"), text="[views.two]")
    config.write_text(config.read_text() + "history = true\n")
    rig = make_rig(config=config, method="mean", shards=1, partitions=2, tombstones=True)
    ensure_topics(rig.settings, ["views"])
    return rig


def versions(rig):
    """The numbers of each version in the history, oldest first."""
    found = {}
    for (_, name, part, version), row in table(rig, rig.settings.sinks[0]).items():
        found.setdefault((version, name), {})[part] = row["value"]
    return [found[key] for key in sorted(found)]


def test_a_history_keeps_every_version_once_and_outlasts_its_questions(keeper):
    agent = owner(keeper)
    for event in (WIDE, NARROW):
        log(keeper, event)
        work(keeper, agent)
    agent = owner(keeper)  # It sends the last outbox again.
    log(keeper, forecast("a", 1, "later", value=1), now=time.time() + 1200 * 86_400)
    work(keeper, agent)
    ShardWriter(Publisher(keeper.settings), keeper.topics["shards"].name).write(
        Removal("default"), [0]
    )
    work(keeper, agent)
    assert sum(not each.value() for each in keeper.records("consensus")) >= 2
    assert sum(keeper.ends(keeper.settings.sinks[0].role)) == 6
    wide = {"level:0.1": 1, "level:0.5": 2, "level:0.9": 3}
    assert versions(keeper) == [wide, {"level:0.5": 5}, {"main": 1}]


def test_no_version_is_published_that_the_history_lacks(keeper, monkeypatch):
    """The next owner is behind its log, so it passes over the outbox that it finds."""
    agent = owner(keeper)
    send = agent.publisher.send

    def fail_at_the_history(topic, *record, **options):
        if topic == keeper.settings.sinks[0].topic:
            raise RedisError
        send(topic, *record, **options)

    monkeypatch.setattr(agent.publisher, "send", fail_at_the_history)
    log(keeper, WIDE)
    work(keeper, agent)
    log(keeper, NARROW)
    work(keeper, owner(keeper))
    assert versions(keeper) == [{"level:0.5": 5}]
    assert [each["quantiles"] for each in keeper.events("consensus")] == [{"0.5": 5}]


@pytest.mark.usefixtures("apache_kafka")
def test_a_history_that_was_deleted_goes_on_from_the_newest_versions(keeper):
    agent, role = owner(keeper), keeper.settings.sinks[0].role
    for event in (WIDE, NARROW, forecast("a", 1, "other", value=1)):
        log(keeper, event)
        work(keeper, agent)
    keeper.delete(role)
    wait_for(lambda: not keeper.exists(role))
    work(keeper, owner(keeper))
    assert versions(keeper) == [{"level:0.5": 5}, {"main": 1}]
    assert keeper.config(role)["cleanup.policy"] == "compact"


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("history = true", ""),
        ("", "history = true"),
        ("history = true", 'history=true\nview="two"'),
    ],
)
def test_a_topic_is_refused_to_a_sink_whose_rows_would_not_fit_it(keeper, before, after):
    config = keeper.options["config"]
    plain = config.read_text().replace("history = true", "")
    config.write_text(plain + before)
    log(keeper, WIDE)
    work(keeper, owner(keeper, load_settings(keeper.options, {})))
    config.write_text(plain + after)
    with pytest.raises(StreamAggError, match="give the sink a new topic"):
        owner(keeper, load_settings(keeper.options, {}))
