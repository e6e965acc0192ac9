"""State that a released worker stored must open whole, for good.

`format-1/` was made by `make_fixture.py` and is never made again: a backup of Redis part-way
through a stream, the rest of the shard topic, and what the worker published.
"""

import base64
import gzip
import json
from pathlib import Path
from threading import Event

import pytest

from stream_agg.engine.consensus import consensus_event
from stream_agg.engine.fitting import aggregator_of
from stream_agg.events.kinds import KINDS
from stream_agg.events.output import encode
from stream_agg.kafka.shard_reader import ShardRecord
from stream_agg.store.backup import restore
from stream_agg.store.connection import connect
from stream_agg.store.view import View
from stream_agg.worker.aggregate import Aggregate
from stream_agg.worker.jobs import Jobs
from stream_agg.worker.metrics import Metrics
from stream_agg.worker.priority import Priority
from tests.streams import assert_same

FIXTURE = Path(__file__).with_name("format-1")
SHARDS = 2


@pytest.fixture(scope="module")
def recorded():
    return json.loads(gzip.decompress((FIXTURE / "topics.json.gz").read_bytes()))


@pytest.fixture
def view(make_rig):
    rig = make_rig(shards=SHARDS)
    assert rig.topics
    view = View(connect(rig.settings), rig.settings, SHARDS)
    restore(view.client, rig.settings.prefix, FIXTURE / "backup.jsonl.gz")
    return view


def assert_shows(view, published, ignoring=()):
    expected = {(e["domain"], e["question"]): e for e in published["consensus"]}
    stored = {key: json.loads(encode(consensus_event(view.state(*key)))) for key in expected}
    assert_same(stored, expected, ignoring)
    scores = [
        json.loads(encode(e)) for domain in KINDS for e in view.domain_report(domain).score_events()
    ]
    by_name = (
        {(e["domain"], e["forecaster"]): e for e in each} for each in (scores, published["scores"])
    )
    assert_same(*by_name, ignoring=("version", "time", "weight", "group"))


def test_books_and_track_records_open(view, recorded):
    assert_shows(view, recorded["at_backup"])


@pytest.mark.parametrize("kind", KINDS)
def test_models_and_training_windows_open(view, kind):
    fit = view.models.fit(kind, kind)
    assert aggregator_of(view.settings.method_for(kind), fit).model is not None
    assert Jobs(view).refit(view.models.acquire(kind), kind)
    assert view.models.fit(kind, kind).version == fit.version + 1


@pytest.mark.parametrize("start", ["the backup", "an empty Redis"])
def test_the_shard_log_applies(view, recorded, start):
    if start == "an empty Redis":
        view.client.flushall()
    batch = {
        shard: [ShardRecord(offset=at, value=base64.b64decode(v)) for at, v in enumerate(log)]
        for shard, log in enumerate(recorded["shards"])
    }
    offsets = Aggregate(
        view.settings, view, Metrics(), Priority(), log_id="", upgraded=Event()
    ).process(range(SHARDS), batch)
    assert offsets == {shard: len(log) for shard, log in batch.items()}
    # `auto` may be improved, so what it computes anew is not compared.
    assert_shows(view, recorded["at_end"], ("probability", "probabilities", "value", "quantiles"))
