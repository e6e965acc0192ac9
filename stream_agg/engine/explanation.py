"""How a consensus came about: the steps from the plain pool, and each forecast's weight.

An explanation is stored once its consensus may outlive its model. That is when the question ends,
or when `min_change` keeps the consensus past a refit. Any other is worked out on request.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from msgspec.structs import replace

from stream_agg.engine.alignment import in_columns
from stream_agg.engine.sample import Estimate, Explanation, Sample, Step
from stream_agg.events.valid import Labels, unpack_levels
from stream_agg.methods.aggregator import Consensus, fallback
from stream_agg.methods.arrays import Floats, regrid
from stream_agg.methods.panel import Panel

_ROUNDING = 1e-12
"""A step that moves the figure by less than this share of it is left out."""
_NOT_RECORDED = "The method's steps, whose model is gone"


def explanations(
    method: str, consensus: Consensus, panel: Panel, samples: Sequence[Sample], wanted: list[int]
) -> dict[int, Explanation]:
    """Those of the `wanted` questions of a panel. The last step always ends at the consensus."""
    pool, result = fallback(panel.kind), f"The result of {method}"
    with np.errstate(all="ignore"):
        steps = [(f"The {pool.name} of the forecasts", pool.predict(panel, None).values)]
        if consensus.steps:
            steps += consensus.steps()
            if panel.kind == "quantile":
                steps.append(("Crossed quantiles are put in order", np.sort(steps[-1][1])))
        steps.append(("The question's bounds" if consensus.steps else result, consensus.values))
        figures = np.array([_figures(table[wanted], samples[0].labels) for _, table in steps])
        moves = (np.abs(np.diff(figures, axis=0)) > _ROUNDING * np.abs(figures[1:])).any(axis=2)
    (first, *names), found = (name for name, _ in steps), {}
    rows = zip(wanted, moves.T.tolist(), figures.swapaxes(0, 1).tolist(), strict=True)
    for at, moved, (start, *later) in rows:
        is_ready = consensus.ready[at]
        taken = list(compress(zip(names, later, strict=True), moved)) if is_ready else []
        last = taken.pop()[0] if taken else result if is_ready else f"{method} has no answer"
        found[at] = explanation = Explanation([(first, start), *taken, (last, later[-1])])
        if is_ready and consensus.weights is not None:
            explanation.forecasters = list(samples[at].forecasters)
            weights = consensus.weights[panel.segments.starts[at] :][: panel.counts[at]]
            explanation.weights = weights.astype(np.float64).tobytes()
    return found


def explanation_from(again: Estimate | None, published: Estimate) -> Explanation:
    """That of a consensus that was computed `again`, with an explanation, from what stands now.

    If that gave other numbers, only the pool and the result are known.
    """
    if not (again and again.explanation):
        return Explanation([(_NOT_RECORDED, figure_of(published))])
    is_same = (again.method, again.labels) == (published.method, published.labels)
    if is_same and again.values == published.values:
        return again.explanation
    if is_same and np.allclose(again.values, published.values, rtol=1e-9, atol=0):
        *steps, (last, _) = again.explanation.steps
        return replace(again.explanation, steps=[*steps, (last, figure_of(published))])
    pool = _for_options(again.explanation.steps[:1], again.labels, published.labels)
    return Explanation([*pool, (_NOT_RECORDED, figure_of(published))])


def after_late_events(before: Estimate, explanation: Explanation, after: Estimate) -> Explanation:
    """Go on from the explanation of a final consensus to what late events have made of it."""
    steps = _for_options(explanation.steps, before.labels, after.labels)
    if (figure := figure_of(after)) != steps[-1][1]:
        steps = [*steps, ("Events that came after the question had ended", figure)]
    return replace(explanation, steps=steps)


def figure_of(estimate: Estimate) -> list[float]:
    """What the steps lead to: the probability, one for each option, the value, or the median."""
    figure: list[float] = _figures(np.array([estimate.values]), estimate.labels)[0].tolist()
    return figure


def _figures(table: Floats, labels: Labels) -> Floats:
    if isinstance(labels, tuple) or not labels:
        return table
    return regrid(table, np.array(unpack_levels(labels)), np.array([0.5]))


def _for_options(steps: list[Step], own: Labels, wanted: Labels) -> list[Step]:
    """The steps of a choice whose options have changed. A new option had no probability."""
    if isinstance(wanted, bytes) or own == wanted:
        return steps
    absent = np.zeros(len(wanted))
    return [(name, in_columns(row, own, wanted, absent).tolist()) for name, row in steps]
