"""No consensus depends on an outcome that was not known at its time."""

import json
from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pytest

from stream_agg.demo.crowd import simulate
from stream_agg.events.times import format_time
from tests.epidemics import as_events, epidemic
from tests.streams import Replayed

T = "2000-02-15T00:00:00Z"


@cache
def events():
    """The demo's crowd, with its questions restated so that there are all four kinds."""
    found = list(map(json.loads, islice(simulate(), 3400)))
    return [twin for event in found for twin in (event, _restated(event))]


def _restated(event):
    twin = {k: v for k, v in event.items() if k not in ("kind", "value", "probability")}
    twin["domain"] += " again"
    if "value" in event:
        twin["quantiles"] = {str(level): event["value"] + 40 * level for level in (0.05, 0.5, 0.95)}
    if "probability" in event:
        twin["probabilities"] = {"x": event["probability"], "y": 1 - event["probability"]}
    if isinstance(event.get("outcome"), bool):
        twin["outcome"] = "x" if event["outcome"] else "y"
    return twin


def changed(event):
    outcome = event.get("outcome")
    if outcome is None or event["time"] <= T:
        return event
    if isinstance(outcome, float):
        return event | {"outcome": 1000 - outcome}
    return event | {"outcome": {"x": "y", "y": "x", True: False, False: True}[outcome]}


@pytest.mark.parametrize("method", ["auto", "lvbc", "mlpol"])
def test_changing_every_outcome_after_a_time_changes_no_consensus_up_to_it(method):
    real, other = (
        Replayed(each, method=method).feed for each in (events(), map(changed, events()))
    )

    def until(feed):
        return [event for event in feed if event["time"] <= T]

    def learned(feed):
        return [e for e in feed if e["status"] == "open" and e["model_version"]]

    assert until(real) == until(other)
    # The test could fail: models were in use before that time, and the change does reach them.
    assert len({event["kind"] for event in learned(until(real))}) == len(
        {event["kind"] for event in learned(real)}
    )
    assert learned(real) != learned(other)


@pytest.mark.parametrize("kind", ["numeric", "quantile"])
def test_seasons_do_not_look_ahead_either(kind):
    """A season has 8 weeks. The window holds 6, so earlier ones come from the model's history."""
    panel = epidemic(kind, series=3, weeks=30, season=8, horizon=2)
    moment = panel.cutoff[3 * 22]
    altered = replace(panel, outcome=np.where(panel.resolved > moment, 3, 1) * panel.outcome)

    def feed(panel, season_days):
        options = {"methods": {"auto": {"season_days": season_days}}, "training_window": 18}
        found = Replayed(as_events(panel), method="auto", **options).feed
        found = [event for event in found if event["status"] == "open"]
        early = [event for event in found if event["time"] <= format_time(moment)]
        return early, found[len(early) :]

    (early, late), (other_early, other_late) = feed(panel, 56), feed(altered, 56)
    assert early == other_early
    # The test could fail: the change reaches later events, and earlier seasons were in use.
    assert late != other_late
    assert early[-1] != feed(panel, 5600)[0][-1]
