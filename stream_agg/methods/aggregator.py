"""Running a method: fitting it, predicting with it, and making sure that its answer is valid."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from stream_agg.errors import StreamAggError
from stream_agg.events.kinds import BAND_LEVELS, PROBABILITY_KINDS, Kind
from stream_agg.methods.arrays import Bools, Floats
from stream_agg.methods.base import Method, Model, Pooled, Step
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Columns, Panel
from stream_agg.methods.pools import Mean, Median
from stream_agg.methods.series import SeriesTable, with_series

log = logging.getLogger(__name__)


class UnservedKindError(StreamAggError, ValueError):
    """A method was asked for a kind of question that it does not serve."""

    def __init__(self, method: Method, kind: Kind) -> None:
        served = " and ".join(method.kinds)
        super().__init__(f"{method.name} does not serve {kind} questions, only {served} ones")


@dataclass(frozen=True, eq=False)
class Consensus:
    """One finite, valid forecast for each question of a panel."""

    values: Floats
    """Questions × the panel's columns."""
    band: Floats
    """For numeric questions, quantiles as questions × `BAND_LEVELS`; NaN where there are none."""
    ready: Bools
    """For each question, False if the method had no answer and the `fallback` pool was used."""
    weights: Floats | None
    """Each forecast's share in its question's consensus, or None if the method has no weights."""
    cdfs: dict[int, Floats] = field(default_factory=dict)
    """By question, the probability up to each threshold, where it has those and has quantiles."""
    steps: Callable[[], Iterable[Step]] | None = None
    """As in `Pooled`."""


def fallback(kind: Kind) -> Mean | Median:
    """The pool to use where a method has no answer: the mean of probabilities, else the median."""
    return Mean() if kind in PROBABILITY_KINDS else Median()


@dataclass(frozen=True, eq=False)
class Aggregator:
    """A method with its model. It is immutable: `fit` returns a new one.

    >>> Aggregator(Mean()).predict(Panel.of("binary", [[0.8, 0.6]])).values
    array([[0.7]])
    """

    method: Method
    model: Model | None = None
    series: SeriesTable = field(default_factory=dict)
    columns: Columns = field(default_factory=Columns)
    """The forecasters that it was fitted on."""

    def fit(self, evidence: Evidence | Panel) -> "Aggregator":
        """Return an aggregator fitted on the evidence, or this one if there is too little."""
        self._require(evidence.kind)
        if isinstance(evidence, Panel):
            evidence = Evidence(evidence)
        model = self.method.fit(evidence, self.model)
        if model is None:
            return self
        columns = Columns(evidence.lives.names, evidence.lives.naming)
        return Aggregator(self.method, model, evidence.series, columns)

    def predict(self, panel: Panel) -> Consensus:
        """The consensus on each question of a panel of standing forecasts.

        Raises `UnservedKindError` if the method does not serve the panel's kind of question.
        """
        self._require(panel.kind)
        names = self.columns.names_for(Columns(panel.names, panel.naming))
        if names is not panel.names:
            panel = replace(panel, names=names)
        with np.errstate(all="ignore"):
            pooled = self.method.predict(with_series(panel, self.series), self.model)
        return _with_cdfs(_made_valid(pooled, panel), panel, is_mixture=self.method.is_mixture)

    def predict_or_fall_back(self, panel: Panel) -> Consensus:
        """Like `predict`, but use the `fallback` pool if the method fails or lacks this kind."""
        if panel.kind in self.method.kinds:
            try:
                return self.predict(panel)
            except Exception:
                log.exception("%s failed; a simple pool stands in", self.method.name)
        return _with_cdfs(_made_valid(None, panel), panel, is_mixture=False)

    def _require(self, kind: Kind) -> None:
        if kind not in self.method.kinds:
            raise UnservedKindError(self.method, kind)


def _made_valid(pooled: Pooled | None, panel: Panel) -> Consensus:
    """Fill in missing answers from the fallback, normalise options, and sort and bound numbers."""
    if pooled is None:
        pooled = Pooled(np.full((len(panel), panel.values.shape[1]), np.nan))
    values = pooled.values
    ready: Bools = np.isfinite(values.sum(axis=1))
    if panel.kind == "choice":
        ready &= values.max(axis=1) > 0
    if not ready.all():
        values = np.where(ready[:, None], values, fallback(panel.kind).predict(panel, None).values)
    band = np.full((len(panel), len(BAND_LEVELS)), np.nan)
    if panel.kind in PROBABILITY_KINDS:
        values = np.minimum(np.maximum(values, 0), 1)
        if panel.kind == "choice":
            values = values / values.sum(axis=1, keepdims=True)
    else:
        values = _bounded(values, panel)
        if pooled.band is not None:
            given = ready & np.isfinite(pooled.band).all(axis=1)
            band[given] = _bounded(pooled.band, panel)[given]
    return Consensus(values, band, ready, pooled.weights, steps=pooled.steps)


def _with_cdfs(consensus: Consensus, panel: Panel, *, is_mixture: bool) -> Consensus:
    """Complete the consensus of each question that has `Panel.distributions`, in place."""
    if panel.distributions is None:
        return consensus
    is_numeric = panel.kind == "numeric"
    table = consensus.band if is_numeric else consensus.values
    levels = np.array(BAND_LEVELS) if is_numeric else panel.levels
    for at, given in enumerate(panel.distributions):
        if given and not np.isnan(table[at, 0]):
            bounds = panel.lower_bound[at], panel.upper_bound[at]
            table[at], cdf = (
                given.of_mixture(levels, *bounds)
                if is_mixture
                else given.of_quantiles(table[at], levels, *bounds)
            )
            if len(cdf):
                consensus.cdfs[at] = cdf
    return consensus


def _bounded(quantiles: Floats, panel: Panel) -> Floats:
    low, high = panel.lower_bound[:, None], panel.upper_bound[:, None]
    return np.fmin(np.fmax(np.sort(quantiles, axis=1), low), high)
