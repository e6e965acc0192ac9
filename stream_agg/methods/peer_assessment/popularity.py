"""The answer that is more popular than the crowd expected."""

from typing import Annotated

import numpy as np
import scipy
from msgspec import Meta

from stream_agg.methods.arrays import Floats, logit
from stream_agg.methods.base import Method, Pooled
from stream_agg.methods.panel import Panel


def surprise(panel: Panel) -> Floats:
    """logit(mean probability) − logit(mean `crowd_probability`); NaN where nobody gave that."""
    segments, given = panel.segments, ~np.isnan(panel.crowd_probability)
    expected = segments.mean(np.nan_to_num(panel.crowd_probability), given.astype(np.float64))
    gap = logit(segments.mean(panel.points)) - logit(expected)
    return np.where(segments.sum(given) > 0, gap.round(12), np.nan)


class SurprisinglyPopular(Method, frozen=True):
    """Favours the answer that gets more support than expected; needs `crowd_probability`.

    The rule itself only says yes or no. Here logit p̂ = sharpness · (logit p̄ − logit m̄), where m̄ is
    the mean `crowd_probability`, so p̂ is above one half exactly when the rule says yes.
    """

    name = "surprisingly_popular"
    kinds = ("binary",)

    sharpness: Annotated[float, Meta(gt=0, le=1e9)] = 4.0
    """A large value gives the rule's own 0 or 1."""

    def predict(self, panel: Panel, model: None) -> Pooled:
        return Pooled(scipy.special.expit(self.sharpness * surprise(panel))[:, None])
