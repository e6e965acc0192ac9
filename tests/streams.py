"""Building events, replaying them, and comparing results."""

import json

import pytest

from stream_agg.engine.replay import Replay
from stream_agg.events.limits import MAX_FUTURE_SECONDS
from stream_agg.events.output import encode
from stream_agg.inputs.files import validated
from stream_agg.settings import load_settings
from tests.services.rig import as_bytes, newest

START = 1_700_000_000
NEW_SCORES = (
    *("contribution", "time_averaged_contribution", "last_resolved"),
    *("rating", "rating_low", "rating_high"),
)
"""These leave out the questions that a release of format 1 or 2 scored."""


def at(seconds):
    """An event time in epoch milliseconds."""
    return round((START + seconds) * 1000)


def question(time=0, question="q", **fields):
    if "closes" in fields:
        fields["closes"] = at(fields["closes"])
    return {"type": "question", "question": question, "time": at(time), **fields}


def forecast(forecaster, time, question="q", **fields):
    named = {"type": "forecast", "question": question, "forecaster": forecaster}
    return named | {"time": at(time), **fields}


def resolution(time, question="q", **fields):
    return {"type": "resolution", "question": question, "time": at(time), **fields}


def exclusion(forecaster, time, excluded=True, **fields):
    return profile(forecaster, time, excluded=excluded, **fields)


def profile(forecaster, time, **fields):
    return {"type": "forecaster", "forecaster": forecaster, "time": at(time), **fields}


def batches(events):
    """Dicts or raw lines, validated as the lines of a file are."""
    return validated("test", enumerate(map(as_bytes, events), 1), MAX_FUTURE_SECONDS)


class Replayed:
    """The output of replaying dicts or raw lines."""

    def __init__(self, events, **options):
        self.replay = Replay(load_settings({"method": "mean"} | options, {}))
        self.feed, self.views_feed, self.rejections = [], [], []
        for changes in self.replay.run("test", batches(events)):
            self.feed += [json.loads(encode(event)) for event in changes.consensus.values()]
            self.views_feed += [json.loads(encode(event)) for event in changes.views.values()]
            self.rejections += changes.rejections
        reports = [json.loads(encode(event)) for event in self.replay.reports()]
        self.consensus = newest(self.feed, "domain", "question")
        self.scores = newest([e for e in reports if e["type"] == "score"], "domain", "forecaster")
        self.metrics = {e["domain"]: e for e in reports if e["type"] == "metrics"}

    @property
    def final(self):
        """The last consensus on the question that the builders above name by default."""
        return self.consensus["default", "q"]

    def view(self, name):
        return newest([e for e in self.views_feed if e["view"] == name], "domain", "question")

    def score(self, forecaster):
        return self.scores["default", forecaster]


def assert_same(actual, expected, ignoring=("version",), tolerance=1e-9):
    """Two sets of events by key are equal, apart from some fields and rounding."""
    assert actual.keys() == expected.keys()
    for key, event in expected.items():
        left, right = (
            {k: v for k, v in e.items() if k not in ignoring} for e in (actual[key], event)
        )
        if left != right:
            close = {
                name: pytest.approx(leaf, rel=tolerance, abs=tolerance)
                if type(leaf) is float
                else leaf
                for name, leaf in _flat(right).items()
            }
            assert _flat(left) == close, key


def assert_same_scores(actual, expected, ignoring=()):
    """A forecaster whose only outcome was taken back has a score event in one run, or none."""
    actual, expected = ({k: e for k, e in s.items() if e["resolved"]} for s in (actual, expected))
    assert_same(actual, expected, ignoring=("version", "time", *ignoring))


def _flat(value, path=""):
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {
        name: leaf for key, each in items for name, leaf in _flat(each, f"{path}/{key}").items()
    }
