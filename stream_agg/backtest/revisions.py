"""Whether forecasters improved by revising, as the Delphi method expects them to."""

from collections.abc import Sequence

import numpy as np

from stream_agg.backtest.bootstrap import Bootstrap
from stream_agg.backtest.loss_scale import LossScale
from stream_agg.backtest.results import Revisions
from stream_agg.backtest.walk_forward import panels
from stream_agg.engine.sample import Sample
from stream_agg.methods import Aggregator, Panel, scores
from stream_agg.methods.aggregator import fallback
from stream_agg.methods.arrays import Ints


def revisions(samples: Sequence[Sample], scale: LossScale, seed: int) -> Revisions | None:
    """Compare the pool of forecasters' first forecasts with that of their last ones.

    Only forecasters whose forecast stood at the cutoff count. None means that nobody revised.
    """
    pool = Aggregator(fallback(samples[0].kind))
    pooled, has_revision = np.zeros((2, len(samples))), np.zeros(len(samples), bool)
    gains = []
    for places, lives in panels(samples):
        first, last = _first_and_last(lives)
        changed = (lives.values[first] != lives.values[last]).any(axis=1)
        has_revision[places[lives.segments.owner[last[changed]]]] = True
        truth = lives.segments.spread(lives.outcome)
        losses = scores.loss(lives.kind, lives.values, truth, lives.levels)
        gains.append((losses[first] - losses[last])[changed])
        for at, rows in enumerate((first, last)):
            panel = lives.keep(np.isin(np.arange(len(losses)), rows))
            values = pool.predict(panel).values
            pooled[at, places] = scores.loss(lives.kind, values, lives.outcome, lives.levels)
    if not has_revision.any():
        return None
    gain = np.concatenate(gains)
    scaled = scale.scaled(pooled).T[has_revision]
    return Revisions(
        questions=int(has_revision.sum()),
        revised=len(gain),
        improved=int((gain > 0).sum()),
        worsened=int((gain < 0).sum()),
        pool=pool.method.name,
        last_vs_first=Bootstrap(scaled, scale.cutoff[has_revision], seed).ratio(1, 0),
    )


def _first_and_last(lives: Panel) -> tuple[Ints, Ints]:
    """For each standing forecast, the row of its forecaster's first forecast and its own row."""
    author = lives.segments.owner * len(lives.names) + lives.forecaster
    _, first, author = np.unique(author, return_index=True, return_inverse=True)
    last = np.flatnonzero(np.isinf(lives.until))
    return first[author[last]], last
