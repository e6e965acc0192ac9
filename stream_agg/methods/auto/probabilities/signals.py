"""The base pool of each question, and the signals that may correct it.

The base pool is the geometric mean of the forecasts. A signal is a direction in which it could be
moved, such as towards the recent forecasts. Both are on the scale of log probabilities.
"""

from typing import NamedTuple

import numpy as np

from stream_agg.methods.arrays import EPSILON, Floats
from stream_agg.methods.panel import Panel

SMOOTHING = 0.04
"""Split among the options and added before a logarithm, so one forecast of 0 cannot zero a pool."""

AGE_OFFSET = 3600.0
"""Seconds added to the oldest forecast's age, so that the order within a survey matters little."""

AGREEMENT = 0.05
"""A crowd whose probabilities have this standard deviation counts as half diverse."""

SMALL_CROWD = 20
"""The diversity signal of a crowd with this many votes is half that of a very large crowd."""


class SignalPrior(NamedTuple):
    """The Student's t prior of a signal's coefficient, and the coefficient's bounds.

    A centre below `low` keeps the coefficient at exactly `low` until the evidence is strong.
    """

    centre: float
    scale: float
    low: float = -np.inf
    high: float = np.inf


PRIORS = {
    "confidence": SignalPrior(0, 0.15, low=-1),
    "diversity": SignalPrior(0.2, 0.15),
    "mean": SignalPrior(0.5, 0.5),
    "recency": SignalPrior(0.25, 0.5, low=0),
    "skill": SignalPrior(0.5, 1, low=0),
    "lean_to_yes": SignalPrior(0, 0.15),
    "prior": SignalPrior(0, 0.2),
    "crowd_probability": SignalPrior(1, 1),
    "partial_information": SignalPrior(-0.25, 0.15, low=0, high=1),
}
"""The signals, in the order of the coefficients."""


class Signals(NamedTuple):
    """Option k of a question gets a probability in proportion to exp(base + terms · θ)."""

    base: Floats
    """Questions × options; −∞ in unused columns. A binary question has the options yes and no."""
    terms: Floats
    """Questions × options × `PRIORS`."""

    def logits(self, coefficients: Floats) -> Floats:
        flat = self.terms.reshape(-1, len(coefficients))
        return self.base + (flat @ coefficients).reshape(self.base.shape)


def staleness(panel: Panel, votes: Floats) -> Floats:
    """How old each forecast is: from 0 for a question's newest to nearly ln(n + 1) for its oldest.

    n is the question's number of votes, because a larger crowd can better spare its old forecasts.
    """
    segments = panel.segments
    crowd = segments.sum(votes)
    age = segments.spread(segments.max(panel.time)) - panel.time
    return age * segments.spread(np.log1p(crowd) / (segments.max(age) + AGE_OFFSET))


def read_signals(
    panel: Panel, votes: Floats, log_weight: Floats, revealed: Floats | None = None
) -> Signals:
    """The signals of each question, from its standing forecasts alone.

    `votes` and `log_weight` have an entry for each forecast. `revealed` is partial information's
    probability for each question, or NaN where it has none.
    """
    segments, binary = panel.segments, panel.kind == "binary"
    values = _yes_and_no(panel.points) if binary else panel.values
    width = np.maximum(panel.width, 1 + binary)[:, None]
    used = np.arange(values.shape[1]) < width
    smoothing, floor = SMOOTHING / width, 2 * EPSILON / width
    logs = np.log(values + segments.spread(smoothing))

    def pool(weights: Floats) -> Floats:
        """The log of the geometric mean. Smoothing is undone, so a unanimous forecast is kept."""
        pooled = np.exp(segments.sum(logs * weights[:, None])) * used
        pooled *= (1 + SMOOTHING) / pooled.sum(axis=1, keepdims=True)
        return np.log(np.maximum(pooled - smoothing, floor))

    def reweighted(weights: Floats) -> Floats:
        return pool(weights / segments.spread(segments.sum(weights))) - base

    shares = votes / segments.spread(segments.sum(votes))
    base = pool(shares)
    mean = segments.sum(values * shares[:, None])
    variance = (segments.sum(values**2 * shares[:, None]) - mean**2).max(axis=1, keepdims=True)
    diversity = variance / (variance + AGREEMENT**2)
    crowd = segments.sum(votes)[:, None]
    breadth = diversity * crowd / (crowd + SMALL_CROWD)
    found = {
        "confidence": base,
        "diversity": breadth * base,
        "mean": np.log(np.maximum(mean, floor)) - base,
        "recency": reweighted(votes * np.exp(-staleness(panel, votes))),
    }
    if log_weight.any():
        found["skill"] = reweighted(votes * np.exp(log_weight))
    if binary:
        found["lean_to_yes"] = np.array([1.0, 0.0])
        if not np.isnan(panel.prior).all():
            found["prior"] = news = _beyond(base, panel.prior)
            found["diversity"] = breadth * np.where(np.isnan(panel.prior)[:, None], base, news)
        if not np.isnan(panel.crowd_probability).all():
            surprise = logs - np.log(_yes_and_no(panel.crowd_probability) + SMOOTHING / 2)
            surprise[np.isnan(surprise)] = 0
            found["crowd_probability"] = diversity * segments.sum(surprise * shares[:, None])
        if revealed is not None:
            found["partial_information"] = -_beyond(base, revealed)

    terms = np.zeros((*base.shape, len(PRIORS)))
    for at, name in enumerate(PRIORS):
        if name in found:
            terms[:, :, at] = found[name]
    return Signals(np.where(used, base, -np.inf), terms)


def _yes_and_no(probability: Floats) -> Floats:
    return np.stack([probability, 1 - probability], axis=1)


def _beyond(base: Floats, probability: Floats) -> Floats:
    """The pool's log probabilities minus those of another forecast; 0 where that is NaN."""
    return np.nan_to_num(base - np.log(np.maximum(_yes_and_no(probability), EPSILON)))
