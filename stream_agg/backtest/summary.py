"""Summarising a method's scores on many questions in a few figures."""

import numpy as np

from stream_agg.backtest.loss_scale import LossScale
from stream_agg.backtest.results import Scores, finite
from stream_agg.backtest.scoresheet import Scoresheet
from stream_agg.events.kinds import PROBABILITY_KINDS, Kind
from stream_agg.methods import scores
from stream_agg.methods.arrays import Floats


@np.errstate(all="ignore")
def summarise(kind: Kind, sheet: Scoresheet, scale: LossScale, *, raw: bool) -> Scores:
    """The scores that apply to the kind. `raw` adds those in the questions' own unit."""
    if kind in PROBABILITY_KINDS:
        figures = {"brier": sheet.loss.mean(), "log_score": sheet.log_score.mean()}
        if kind == "binary":
            figures |= _of_events(sheet.point[:, None], scale)
    else:
        figures = _of_numbers(kind, sheet, scale, raw=raw)
    return {name: finite(figure) for name, figure in figures.items()}


def _of_events(probabilities: Floats, scale: LossScale) -> dict[str, float]:
    outcome, base_rate = scale.outcome, scale.centre
    return {
        "asymmetric_log_score": scores.asymmetric_log_score(
            probabilities, outcome, base_rate
        ).mean(),
        "auc": scores.auc(probabilities, outcome),
    }


def _of_numbers(kind: Kind, sheet: Scoresheet, scale: LossScale, *, raw: bool) -> dict[str, float]:
    error = sheet.point - scale.outcome
    scaled = scale.scaled(error)
    forms = {"scaled_": (scale.scaled(sheet.loss), scaled)}
    if raw:
        forms[""] = (sheet.loss, error)
    figures = {}
    for prefix, (losses, errors) in forms.items():
        if kind == "quantile":
            figures[f"{prefix}wis"] = losses.mean()
        figures[f"{prefix}mae"] = np.abs(errors).mean()
        figures[f"{prefix}rmse"] = np.sqrt((errors**2).mean())
    deviation = (scale.outcome - scale.centre) / scale.unit
    figures["r_squared"] = scores.r_squared((deviation + scaled)[:, None], deviation)
    for name, covered in (("coverage_50", sheet.covered_50), ("coverage_90", sheet.covered_90)):
        figures[name] = np.nansum(covered) / np.isfinite(covered).sum()
    return figures
