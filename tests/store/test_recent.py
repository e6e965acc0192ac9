"""A deployment's `recent` is the same whatever its shards, and follows every change to a sample."""

import json
from pathlib import Path

import pytest

from stream_agg.engine.applying import advance, questions_needed
from stream_agg.engine.log import Erasure, Packet, shard_of, watermarks_of
from stream_agg.events.kinds import KINDS
from stream_agg.settings import Settings
from stream_agg.store import recent as stored_results
from stream_agg.store.connection import connect
from stream_agg.store.copies.backup import restore
from stream_agg.store.overview import Overview
from stream_agg.store.shards import ShardStore
from stream_agg.worker.jobs import Jobs
from tests.engine.test_packer import NOW, read
from tests.engine.test_recent import odd, recent_of, resolved, rounds
from tests.services.released import COMMITS
from tests.streams import Replayed, forecast, resolution

OPTIONS = {"method": "median", "training_window": 10}


class Shards:
    """So many shards in Redis, with no Kafka before them."""

    def __init__(self, redis, count):
        settings = Settings(redis_url=redis.url, **OPTIONS)
        self.overview = Overview(connect(settings), settings, count)
        self.store = ShardStore(self.overview.client, settings, count, "")
        self.restart()

    def restart(self):
        store, self.jobs = self.store, Jobs(self.overview)
        self.claims = [store.load(at, store.take_over(at)[0]) for at in range(store.shards)]

    def holds(self, claim, question):
        return shard_of("default", question, len(self.claims)) == claim.number

    def send(self, events):
        for claim in self.claims:
            own = read([each for each in events if self.holds(claim, each["question"])])
            self.commit(claim, Packet("in", "", 0, NOW, own, watermarks_of(own)))

    def erase(self, forecaster, questions):
        for claim in self.claims:
            own = [("default", name) for name in questions if self.holds(claim, name)]
            self.commit(claim, Erasure(forecaster, None, 0, own))

    def commit(self, claim, entry):
        claim.offset += 1
        self.store.fetch({claim: (questions_needed(claim.shard, [entry]), NOW)})
        advance({claim.shard: [(claim.offset, entry)]})
        assert self.store.commit({claim: claim.shard.take_changes()}) == [True]

    def metrics(self):
        return json.loads(self.jobs.report("default", None).metrics[1])["kinds"]["numeric"]


@pytest.mark.parametrize("count", [1, 3, 16])
def test_the_newest_questions_are_those_of_a_replay(redis, count):
    """Questions resolve 30 at a time, so the 500 end within a round."""
    shards, events = Shards(redis, count), rounds(20, series=30) + odd([1, 2, 1e30], 2)
    changes = [resolution(600, "0/00", outcome=90), forecast("late", 191, "19/01", value=50)]
    changes += [resolution(600, f"18/{at:02}", void=True) for at in range(30)]
    for more in (events, changes):
        shards.send(more)
        found = shards.metrics()
    assert found["recent"]["questions"] == 500
    assert found == Replayed(events + changes, **OPTIONS).metrics["default"]["kinds"]["numeric"]
    shards.restart()
    assert shards.metrics() == found


def test_an_erased_forecaster_leaves_the_pools(redis):
    shards, events = Shards(redis, 3), rounds(2)
    shards.send(events)
    shards.metrics()
    shards.erase("e", resolved(events))
    found = shards.metrics()["recent"]
    medians = (
        Replayed(each, **OPTIONS).metrics["default"]["kinds"]["numeric"]["methods"]["median"]["mae"]
        for each in (events, [x for x in events if x.get("forecaster") != "e"])
    )
    assert found["loss_vs_median"]["value"] == pytest.approx(next(medians) / next(medians))
    assert found != recent_of(Replayed(events, **OPTIONS))


def test_a_report_scores_only_the_questions_that_are_new_to_it(redis, monkeypatch):
    shards, scored, score = Shards(redis, 3), [], stored_results.results_of
    monkeypatch.setattr(stored_results, "results_of", lambda x: scored.extend(x) or score(x))
    for start in range(3):
        shards.send(rounds(1, start=start))
        shards.metrics()
    assert len(scored) == 60


@pytest.mark.parametrize("version", COMMITS)
def test_the_windows_of_an_older_format_give_the_losses_that_it_summed(redis, version):
    settings = Settings(redis_url=redis.url)
    overview = Overview(connect(settings), settings, 2)
    backup = Path(__file__).with_name(f"format-{version}") / "backup.jsonl.gz"
    restore(overview.client, settings.prefix, backup)
    for kind in KINDS:
        metrics = json.loads(Jobs(overview).report(kind, None).metrics[1])["kinds"][kind]
        ever, recent = metrics["methods"]["auto"], metrics["recent"]
        assert recent["questions"] + recent["without_model"] == ever["resolved"] > 0
        results = list(
            filter(None, stored_results.RecentResults(overview).newest_results(kind, kind))
        )
        loss, mean = sum(each.loss for each in results), sum(each.mean_loss for each in results)
        assert loss / mean == pytest.approx(ever["loss_vs_mean"])
