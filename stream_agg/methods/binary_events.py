"""Choice questions as binary events, one for each option."""

from dataclasses import replace

import numpy as np

from stream_agg.methods.arrays import Floats, clipped
from stream_agg.methods.base import Pooled
from stream_agg.methods.panel import Panel
from stream_agg.methods.segments import Segments


def as_events(panel: Panel) -> Panel:
    """A binary question for each option, with an even prior. Other kinds are left as they are."""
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
    """The answer for a panel, from a probability for each of its events."""
    return Pooled(probabilities.reshape(len(panel), panel.values.shape[1]))


def base_rate(events: Panel) -> float:
    """How often the events with no declared prior happened, by Laplace's rule."""
    outcomes = events.outcome[np.isnan(events.prior)]
    return float((outcomes.sum() + 1) / (len(outcomes) + 2))


def priors(events: Panel, otherwise: float) -> Floats:
    """p₀ for each event: its declared prior, if it has one."""
    return clipped(np.where(np.isnan(events.prior), otherwise, events.prior))
