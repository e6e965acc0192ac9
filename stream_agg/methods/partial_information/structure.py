"""The model of `partial_information`."""

from typing import Any

import numpy as np
from msgspec import field

from stream_agg.methods.base import Model, Roster
from stream_agg.methods.partial_information.factor import CommonFactor
from stream_agg.methods.partial_information.scores import SeriesPriors


class InformationStructure(Model, frozen=True):
    """Σ for the roster. δⱼ = Σⱼⱼ is the share of all information that j has, Σᵢⱼ the overlap."""

    roster: Roster
    sigma: np.ndarray[Any, Any]
    kappa: float
    questions: int
    priors: SeriesPriors = field(default_factory=dict)
    factor: CommonFactor | None = None
    """None in the paper's form, which has no noise."""
    coefficients: dict[str, float] = field(default_factory=dict)
    """How far each of the moves in `noisy` is made."""
    band: tuple[float, ...] = ()
    """Quantiles of outcome − consensus in units of `Scores`; empty or NaN while they are few."""
    width: float = 1.0
    """The factor on the width of the pooled quantiles."""

    def describe_forecasters(self) -> dict[str, dict[str, Any]]:
        shares = zip(self.roster.names, self.sigma.diagonal().tolist(), strict=True)
        return {name: {"information": share} for name, share in shares}

    def explain(self) -> dict[str, Any]:
        delta = self.sigma.diagonal()
        return {
            "kappa": self.kappa,
            "forecasters": len(delta),
            "questions": self.questions,
            "mean_information": float(delta.mean()),
            "mean_overlap": float(self.sigma[np.triu_indices(len(delta), 1)].mean()),
            "pooled_information": float(delta @ np.linalg.solve(self.sigma, delta)),
            **({"coefficients": self.coefficients} if self.factor else {}),
        }
