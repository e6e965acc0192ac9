"""Support for methods that are defined for binary events only.

Such a method serves a choice question by treating each option as an event of its own. The
`Aggregator` then scales the options' probabilities to sum to 1.
"""

from dataclasses import replace

import numpy as np

from stream_agg.methods.arrays import Floats, clipped
from stream_agg.methods.base import Pooled
from stream_agg.methods.panel import Panel
from stream_agg.methods.segments import Segments


def as_events(panel: Panel) -> Panel:
    """Turn each option of a choice into a binary question with a prior of 1 / the options.

    A panel of any other kind is returned as it is.
    """
    if panel.kind != "choice":
        return panel
    options = Segments.of_counts(panel.width)
    events = panel.take(options.owner)
    column = events.segments.spread(options.position)
    return replace(
        events,
        kind="binary",
        values=np.take_along_axis(events.values, column[:, None], axis=1),
        width=np.ones_like(events.width),
        prior=1 / events.width,
        outcome=np.where(np.isnan(events.outcome), np.nan, events.outcome == options.position),
    )


def from_events(panel: Panel, probabilities: Floats) -> Pooled:
    """Arrange a probability for each event of `as_events(panel)` as the answer for the panel."""
    return Pooled(probabilities.reshape(len(panel), panel.values.shape[1]))


def base_rate(events: Panel) -> float:
    """How often the events with no declared prior happened, as (happened + 1) / (events + 2)."""
    outcomes = events.outcome[np.isnan(events.prior)]
    return float((outcomes.sum() + 1) / (len(outcomes) + 2))


def priors(events: Panel, otherwise: float) -> Floats:
    """Each event's prior probability p₀: the declared one, or else `otherwise`."""
    return clipped(np.where(np.isnan(events.prior), otherwise, events.prior))
