"""A load of all kinds of event, and the check that a disturbed run ended as a calm one does."""

import json
import random
import threading
from collections import defaultdict
from functools import cache

from stream_agg.engine.track_records import TABLES
from stream_agg.kafka.publisher import Publisher
from tests.services.rig import as_bytes, newest, wait_for
from tests.streams import (
    NEW_SCORES,
    Replayed,
    assert_same,
    assert_same_scores,
    forecast,
    question,
    resolution,
)

QUESTIONS = 200
BAD_EVERY = 40


def _answer(kind, draw):
    match kind:
        case "binary":
            return {"probability": draw.random()}, draw.random() < 0.5
        case "choice":
            share = draw.random()
            return {"probabilities": {"x": share, "y": 1 - share}}, draw.choice("xy")
        case "numeric":
            return {"value": draw.gauss(50, 9)}, draw.gauss(50, 9)
    middle = draw.gauss(50, 9)
    return {"quantiles": {"0.1": middle - 5, "0.5": middle, "0.9": middle + 7}}, draw.gauss(50, 9)


@cache
def events():
    """About 5,000 events in time order, with revisions, corrections and a few bad records."""
    draw, found = random.Random(0), []
    for number in range(QUESTIONS):
        kind, start = ("binary", "choice", "numeric", "quantile")[number % 4], 10 * number
        name = {"question": f"q{number}", "domain": f"d{number % 3}"}
        found.append(question(start, closes=start + 500, kind=kind, **name))
        for moment in draw.sample(range(1, 520), 24):
            fields = {"withdrawn": True} if draw.random() < 0.05 else _answer(kind, draw)[0]
            found.append(forecast(f"f{draw.randrange(30)}", start + moment, **name, **fields))
        for delay in (600, 900)[: draw.choice([0, 1, 1, 1, 2])]:
            found.append(resolution(start + delay, outcome=_answer(kind, draw)[1], **name))
        if number % BAD_EVERY == 0:
            found.append(forecast("percent", start + 1, probability=70, **name))
            # A forecast of the wrong kind would not do: if it overtakes the question and all
            # earlier forecasts, it is restated, and its dead letter differs from run to run.
            found.append(resolution(start + 400, outcome="misfit", **name))
    return [as_bytes(event) for event in sorted(found, key=lambda event: event["time"])]


def shares(count):
    """The events, cut into so many stretches."""
    size = len(events()) // count + 1
    return [events()[start : start + size] for start in range(0, len(events()), size)]


@cache
def undisturbed(config=None):
    return Replayed(events(), config=config)


class Load:
    """Sends the events in the background, slowly until `finish`, so that faults meet traffic."""

    def __init__(self, rig, seconds=15):
        self.rig, self.sent = rig, 0
        self._pause = seconds / len(events())
        self._hurry = threading.Event()
        assert rig.topics
        self._thread = threading.Thread(target=self._send, daemon=True)
        self._thread.start()

    def _send(self):
        publisher, topics = Publisher(self.rig.settings), self.rig.topics
        while chunk := events()[self.sent : self.sent + 40]:
            for event in chunk:
                role = "resolutions" if b'"resolution"' in event else "forecasts"
                publisher.send(topics[role].name, None, event)
            publisher.flush()
            self.sent += len(chunk)
            self._hurry.wait(self._pause * len(chunk))

    def await_progress(self, worker, count=300):
        """Wait until a worker has applied that many more events, or all there are."""
        target = worker.metric("stream_agg_events_total") + count
        wait_for(lambda: worker.metric("stream_agg_events_total") >= target or self._is_spent())

    def _is_spent(self):
        return not self._thread.is_alive() and not self.rig.lag("forecasts", "shards")

    def finish(self):
        self._hurry.set()
        self._thread.join()
        assert self.sent == len(events())
        assert_undisturbed(self.rig)


def assert_undisturbed(rig, *, was_upgraded=False):
    """Formats 1 and 2 kept no ratings, so those lack the questions from before an upgrade."""
    ignoring, lacking = (NEW_SCORES, ("ratings", "recency")) if was_upgraded else ((), ())
    rig.drain()
    expected = undisturbed(rig.options["config"]) if rig.settings.views else undisturbed()
    if rig.settings.views:
        views = newest(expected.views_feed, "domain", "question", "view")
        assert_same(_of_the_load(rig.views()), views, tolerance=0)
    assert_one_event_per_version(rig)
    assert_same(_of_the_load(rig.consensus()), expected.consensus, tolerance=0)
    assert_same_scores(_of_the_load(rig.scores()), expected.scores, ignoring)
    assert {letter["value"] for letter in rig.dead_letters()} == {
        rejection.origin.value for rejection in expected.rejections
    }
    assert_same_state(rig.overview, expected.replay.shard, lacking)


def _of_the_load(by_key):
    return {key: event for key, event in by_key.items() if key[0] in undisturbed().metrics}


def assert_one_event_per_version(rig):
    by_version = defaultdict(list)
    for event in rig.events("consensus"):
        by_version[event["domain"], event["question"], event["version"]].append(event)
    assert [same for same in by_version.values() if same.count(same[0]) < len(same)] == []


def assert_versions_never_go_back(rig):
    """A sink that keeps each key's last record never goes back in time."""
    for role in ("consensus", "scores", "metrics"):
        versions = defaultdict(list)
        for record in rig.records(role):
            if record.value():
                versions[record.key()].append(json.loads(record.value())["version"])
        assert {key: each for key, each in versions.items() if each != sorted(each)} == {}


def assert_same_state(view, shard, lacking=()):
    """Redis holds every forecast once, and track records that agree to the last digit."""

    def contents(state):
        return [(each.forecaster, each.time, each.values) for each in state.forecasts]

    for key, state in shard.states.items():
        assert contents(view.state(*key)) == contents(state)
    for domain, summary in shard.summaries.items():
        stored = view.summaries_of(domain)
        assert sum(each.late for each in stored) == summary.late
        for kind, count in summary.forecasts.items():
            assert sum(each.forecasts.get(kind, 0) for each in stored) == count
            for table in set(TABLES).difference(lacking):
                assert _rows(view.track_records(domain, kind, table)) == _rows(
                    shard.track_records(domain, kind, table)
                )


def _rows(track_records):
    rows = zip(track_records.names, *track_records.sums().values(), strict=True)
    return {name: sums for name, *sums in rows if any(sums)}
