"""The regression estimators of section 6.3: learn X ≈ g(f), then average g over the crowd."""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from stream_agg.errors import StreamAggError
from stream_agg.events.kinds import NUMBER_KINDS
from stream_agg.methods.arrays import Floats
from stream_agg.methods.base import Method, Model, Pooled
from stream_agg.methods.bayesian_consensus.changes import (
    MIN_QUESTIONS,
    consensus_at,
    learnable,
    usable_changes,
)
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel
from stream_agg.methods.series import MAX_CHANGE, changes

FOREST_QUESTIONS = 1000
"""The forest learns from this many of the newest questions."""
TREE_FORECASTS = 2000
"""Each tree draws at most this many of their forecasts."""


class RegressionLine(Model, frozen=True):
    """The outcome's change as a straight-line function of a forecast's change."""

    slope: float
    intercept: float

    def __call__(self, change: Floats) -> Floats:
        return self.intercept + self.slope * change

    def explain(self) -> dict[str, Any]:
        return {"slope": self.slope, "intercept": self.intercept}


class StepFunction(Model, frozen=True):
    """A forest on one input, stored as the step function that its trees average to.

    `heights[i]` is its value up to `edges[i]`. Predicting from it needs no scikit-learn.
    """

    edges: Floats
    heights: Floats

    def __call__(self, change: Floats) -> Floats:
        # scikit-learn compares inputs in single precision.
        rounded = np.clip(change, -MAX_CHANGE, MAX_CHANGE).astype(np.float32)
        return self.heights[np.searchsorted(self.edges, rounded)]


class _Regression(Method, frozen=True):
    kinds = NUMBER_KINDS
    learns_from = "outcomes"

    def predict(self, panel: Panel, model: RegressionLine | StepFunction | None) -> Pooled | None:
        if model is None:
            return None
        forecasts, counted = usable_changes(panel)
        return Pooled(consensus_at(panel, panel.segments.mean(model(forecasts), counted)))


class Ridge(_Regression, frozen=True):
    """The mean of the forecasts, each corrected by a ridge regression of outcomes on forecasts.

    slope = Σ (f − f̄)(X − X̄) ÷ (Σ (f − f̄)² + penalty), and the intercept is free.
    """

    name = "ridge"
    model_type = RegressionLine

    penalty: Annotated[float, Meta(ge=1e-6, le=1e12)] = 1.0

    def fit(self, evidence: Evidence, previous: RegressionLine | None) -> RegressionLine | None:
        panel = learnable(evidence.resolved)
        if len(panel) < MIN_QUESTIONS:
            return None
        f, x = _examples(panel)
        centred = f - f.mean()
        slope = (centred * x).sum() / ((centred**2).sum() + self.penalty)
        return RegressionLine(float(slope), float(x.mean() - slope * f.mean()))


class Forest(_Regression, frozen=True):
    """The mean of the forecasts, each corrected by a random forest. Needs the extra `forest`."""

    name = "forest"
    model_type = StepFunction
    patience = 0.5

    trees: Annotated[int, Meta(ge=1, le=1000)] = 20
    depth: Annotated[int, Meta(ge=1, le=16)] = 6
    leaf_size: Annotated[int, Meta(ge=1)] = 10
    seed: Annotated[int, Meta(ge=0, lt=2**32)] = 0

    def fit(self, evidence: Evidence, previous: StepFunction | None) -> StepFunction | None:
        try:
            from sklearn.ensemble import RandomForestRegressor
        except ImportError:
            raise StreamAggError(
                "the method forest needs scikit-learn, which is not installed; "
                "run `pip install 'stream-agg[forest]'`, or choose another method"
            ) from None
        panel = learnable(evidence.resolved).take(slice(-FOREST_QUESTIONS, None))
        if len(panel) < MIN_QUESTIONS:
            return None
        forecasts, outcomes = _examples(panel)
        f = forecasts.astype(np.float32)
        # Sorted, so that the bootstrap does not depend on the order of the forecasters.
        order = np.argsort(f, kind="stable")
        forest = RandomForestRegressor(
            self.trees,
            max_depth=self.depth,
            min_samples_leaf=self.leaf_size,
            max_samples=min(len(f), TREE_FORECASTS),
            random_state=self.seed,
        ).fit(f[order, None], outcomes[order])

        trees = [estimator.tree_ for estimator in forest.estimators_]
        edges = np.unique(np.concatenate([tree.threshold[tree.feature == 0] for tree in trees]))
        inside = np.append(edges, MAX_CHANGE).astype(np.float32)
        rounded_up = np.flatnonzero(inside[:-1] > edges)
        inside[rounded_up] = np.nextafter(inside[rounded_up], np.float32(-np.inf))
        return StepFunction(edges, forest.predict(inside[:, None]))


def _examples(panel: Panel) -> tuple[Floats, Floats]:
    """The training pairs: each usable forecast's standardised change, and its outcome's."""
    forecasts, counted = usable_changes(panel)
    outcomes, kept = panel.segments.spread(changes(panel)[1]), counted > 0
    return np.clip(forecasts[kept], -MAX_CHANGE, MAX_CHANGE), outcomes[kept]
