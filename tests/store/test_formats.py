"""State that a released worker stored must open whole, for good.

Each `format-N/` was made by `make_fixture.py` and is never made again: a backup of Redis part-way
through a stream, the shard topic, from format 2 on the checkpoint topic, and what was published.
From format 3 on, it also has the settings.
"""

import base64
import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from stream_agg.engine.format import FORMAT
from stream_agg.engine.leaderboard import ALL_TIME, Selection
from stream_agg.engine.presenting import consensus_at, consensus_event
from stream_agg.engine.refits import aggregator_of, newest_announced
from stream_agg.engine.sampling import standing_sample
from stream_agg.events.kinds import KINDS
from stream_agg.events.output import encode
from stream_agg.events.times import parse_time
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.shard_reader import ShardRecord
from stream_agg.kafka.topics import ensure_topics
from stream_agg.store.connection import connect
from stream_agg.store.copies.backup import restore
from stream_agg.store.overview import Overview
from stream_agg.store.scorecards import leaderboard
from stream_agg.web.question import answer_on
from stream_agg.web.requests import QuestionQuery
from stream_agg.worker.aggregate import Aggregate
from stream_agg.worker.checkpoints import ModelCheckpointer, checkpoint_topic
from stream_agg.worker.jobs import Jobs
from stream_agg.worker.metrics import Metrics
from stream_agg.worker.turns import Turns
from tests.streams import NEW_SCORES, assert_same

FORMATS = range(1, FORMAT + 1)
SHARDS = 2
NUMBERS = ("probability", "probabilities", "value", "quantiles")


@pytest.fixture(params=FORMATS, ids="format-{}".format)
def folder(request):
    return Path(__file__).with_name(f"format-{request.param}")


@pytest.fixture
def recorded(folder):
    return json.loads(gzip.decompress((folder / "topics.json.gz").read_bytes()))


@pytest.fixture
def rig(make_rig, folder):
    rig = make_rig(shards=SHARDS, config=next(folder.glob("settings.toml"), None))
    assert rig.topics
    ensure_topics(rig.settings, rig.settings.optional_roles())
    return rig


@pytest.fixture
def overview(rig, folder):
    overview = Overview(connect(rig.settings), rig.settings, SHARDS)
    restore(overview.client, rig.settings.prefix, folder / "backup.jsonl.gz")
    return overview


def by_question(published):
    return {(e["domain"], e["question"]): e for e in published["consensus"]}


def assert_shows(overview, published, recomputed=()):
    """The state is what was published, to the digit.

    `auto` may be improved, so the numbers of the `recomputed` questions need only be sound.
    """
    expected = by_question(published)
    stored = {key: json.loads(encode(consensus_event(overview.state(*key)))) for key in expected}
    assert_same(stored, expected, NUMBERS)
    kept = expected.keys() - recomputed
    assert_same(*({key: each[key] for key in kept} for each in (stored, expected)), ignoring=())
    for event in published.get("views", ()):
        key = event["domain"], event["question"]
        view = json.loads(encode(consensus_event(overview.state(*key), event["view"])))
        assert_same({key: view}, {key: event}, NUMBERS if key in recomputed else ())
    for kind in {domain for domain, _ in recomputed}:
        assert_sound([stored[key] for key in recomputed if key[0] == kind])
    for key, event in expected.items():
        if event["status"] == "open":  # Others keep their consensus through an erasure.
            sample, _ = standing_sample(overview.state(*key))
            assert len(sample.forecasters if sample else ()) == event["forecasters"]
    scores = [
        json.loads(encode(e))
        for domain in KINDS
        for e in overview.domain_report(domain).score_events()
    ]
    by_name = (
        {(e["domain"], e["forecaster"]): e for e in each} for each in (scores, published["scores"])
    )
    ignoring = ("version", "time", "weight", "group", *NEW_SCORES)
    # A question that is scored now leaves the excluded out of the crowd that sets skill.
    is_rescored = recomputed and any(each.get("excluded") for each in scores)
    assert_same(*by_name, ignoring=(*ignoring, "skill") if is_rescored else ignoring)


def assert_sound(events):
    """The consensus moves with the median forecast, and is not much further from the outcomes.

    The medians are among the `quartiles`, which no method has a part in.
    """
    said, medians, outcomes = np.transpose([centres(e) for e in events if e["forecasters"]])
    assert np.corrcoef(said, medians)[0, 1] > 0.5
    assert np.nanmean(np.abs(said - outcomes)) < 1.25 * np.nanmean(np.abs(medians - outcomes))


def centres(event):
    """The consensus, the median forecast and the outcome or NaN, each as one number."""
    quartiles, outcome = event["quartiles"], event.get("outcome", np.nan)
    match event["kind"]:
        case "binary":
            return event["probability"], quartiles[1], outcome
        case "choice":
            return (
                event["probabilities"]["x"],
                quartiles["x"][1],
                {"x": 1, "y": 0}.get(outcome, np.nan),
            )
        case "numeric":
            return event["value"], quartiles[1], outcome
    return event["quantiles"]["0.5"], quartiles[1], outcome


def test_questions_and_track_records_open(overview, recorded):
    assert_shows(overview, recorded["at_backup"])


@pytest.mark.parametrize("folder", FORMATS[2:], indirect=True)
def test_a_panel_and_its_ratings_open(overview, recorded):
    query = QuestionQuery(domain="binary", question="delphi")
    answer = answer_on(overview, overview.state("binary", "delphi"), query, names_nobody=False)
    answer = json.loads(encode(answer))
    assert (answer["title"], answer["tags"]) == ("Will it snow?", ["winter"])
    assert (answer["consensus"]["withheld"], answer["rationales"]) == ("hidden", ["It is warm."])
    expiring = {each["forecaster"]: "expires" in each for each in answer["forecasts"]}
    assert expiring == {"ada": True, "f01": False}
    for domain in KINDS:
        scores = (json.loads(encode(x)) for x in overview.domain_report(domain).score_events())
        stored, published = (
            {x["forecaster"]: list(map(x.get, NEW_SCORES)) for x in each if x["domain"] == domain}
            for each in (scores, recorded["at_backup"]["scores"])
        )
        assert stored == published


def test_every_question_shows_its_history_and_an_explanation(overview, recorded):
    lengths, steps = [], set()
    for (domain, name), event in by_question(recorded["at_backup"]).items():
        state, query = overview.state(domain, name), QuestionQuery(domain=domain, question=name)
        answer = json.loads(encode(answer_on(overview, state, query, names_nobody=False)))
        recorded_at = state.history.occasion_of(state.estimate).time  # Later after an exclusion.
        since = max(parse_time(event["time"]), recorded_at)
        assert consensus_at(state, "", since) == consensus_event(state)
        lengths.append(len(answer["history"]))
        steps |= {each["step"] for each in answer["explanation"]}
        if event["forecasters"]:
            said = answer["explanation"][-1]["value"]
            assert (said["x"] if domain == "choice" else said) == centres(event)[0]
    assert max(lengths) > 1
    assert "Weights by track record" in steps


@pytest.mark.parametrize("kind", KINDS)
def test_models_and_training_windows_open(overview, kind):
    fit = overview.models.fit(kind, kind)
    assert aggregator_of(overview.settings.method_for(kind), fit).model is not None
    assert Jobs(overview).refit(overview.models.acquire(kind), kind)
    assert overview.models.fit(kind, kind).version == fit.version + 1


def assert_the_log_applies(overview, recorded, recomputed, checkpoints=None):
    """Returns how many events it took."""
    batch = {
        shard: [ShardRecord(offset=at, value=base64.b64decode(v)) for at, v in enumerate(log)]
        for shard, log in enumerate(recorded["shards"])
    }
    metrics = Metrics()
    aggregate = Aggregate(
        overview.settings, overview, metrics, Turns(), log_id="", checkpoints=checkpoints
    )
    assert aggregate.process(range(SHARDS), batch) == {n: len(log) for n, log in batch.items()}
    assert_shows(overview, recorded["at_end"], recomputed)
    return metrics.registry.get_sample_value("stream_agg_events_total")


@pytest.mark.parametrize("start", ["the backup", "an empty Redis"])
def test_the_shard_log_applies(overview, recorded, start):
    finished = {k for k, e in by_question(recorded["at_backup"]).items() if e["status"] != "open"}
    if start == "an empty Redis":
        overview.client.flushall()
        finished = set()
    assert assert_the_log_applies(
        overview, recorded, by_question(recorded["at_end"]).keys() - finished
    )


@pytest.mark.usefixtures("apache_kafka")
@pytest.mark.parametrize("folder", FORMATS[1:], indirect=True)
def test_the_checkpoints_open(rig, overview, recorded):
    topic, publisher = checkpoint_topic(rig.settings), Publisher(rig.settings)
    for partition, key, value in recorded["checkpoints"]:
        publisher.send(topic.name, key, value and base64.b64decode(value), partition=partition)
    publisher.flush()
    overview.client.flushall()
    assert assert_the_log_applies(overview, recorded, (), topic) == 0
    models = ModelCheckpointer(rig.settings, topic, overview.models, publisher)
    for kind in KINDS:
        models.recover(overview.models.acquire(kind), kind)
        fit = overview.models.fit(kind, kind)
        assert fit.version == newest_announced(kind, overview.summaries_of(kind))
        assert aggregator_of(overview.settings.method_for(kind), fit).model is not None


def test_a_leaderboard_for_a_period_counts_what_was_scored_before_there_were_scorecards(overview):
    for domain in KINDS:
        ever, since = (leaderboard(overview, domain, x, "skill") for x in (ALL_TIME, Selection(0)))
        assert since.covers["questions"] >= ever.covers["questions"] > 0
        counts = ({x.forecaster: x.resolved for x in b.scores if x.resolved} for b in (ever, since))
        assert next(counts) == next(counts)
        assert all(score.rating is not None for score in since.scores)
