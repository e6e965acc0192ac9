"""The fitted models that the stack may draw on, and their out-of-sample predictions.

The candidates are LVBC and partial information. `auto.validation` explains the scheme.
"""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
from msgspec.structs import replace

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.auto.validation import Schedule, Validation, earliest, validate
from stream_agg.methods.base import Method, Model, Roster
from stream_agg.methods.bayesian_consensus.lvbc import GroupModel, Lvbc
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel
from stream_agg.methods.partial_information import PartialInformation
from stream_agg.methods.storage import dump_model, load_model

FITTED_METHODS: dict[str, Method] = {
    "lvbc": Lvbc(restarts=4),
    "partial_information": PartialInformation(forecasters=20, grid=3),
}
SCHEDULES = {"lvbc": Schedule(patience=0.3), "partial_information": Schedule(patience=1.0)}
"""These fits are the costly part of a refit, so they wait for 30% and 100% more questions."""
SERVED = {"numeric": ("lvbc", "partial_information"), "quantile": ("lvbc",)}
"""The candidates for each kind of question."""


class CandidateFit(Model, frozen=True):
    """One fit of a candidate. The model is held serialised, as each method has its own type."""

    method: str
    time: float
    """When the last outcome that it was trained on became known."""
    stored: bytes

    @cached_property
    def model(self) -> Any:
        return load_model(self.stored, FITTED_METHODS[self.method].model_type)

    @cached_property
    def groups(self) -> dict[str, int]:
        """Each forecaster's group, if the method has groups."""
        described = self.model.describe_forecasters()
        return {name: fields.get("group", 0) for name, fields in described.items()}

    def narrowed_to(self, names: list[str]) -> "CandidateFit":
        """A smaller copy to send to the shards, which keeps LVBC's memberships of `names` only."""
        model, wanted = self.model, set(names)
        if not isinstance(model, GroupModel):
            return self
        kept = [at for at, name in enumerate(model.roster.names) if name in wanted]
        if len(kept) in (0, len(model.roster)):
            return self
        roster = Roster(model.roster.names[at] for at in kept)
        model = replace(model, roster=roster, membership=model.membership[:, kept].astype("f4"))
        return replace(self, stored=dump_model(model))

    def centres(self, panel: Panel) -> Floats:
        """The model's central estimate for each question, or NaN where it has none."""
        if panel.kind == "quantile":  # The other levels only shape the quantiles around the centre.
            medians = panel.points[:, None]
            panel = dataclasses.replace(panel, kind="numeric", values=medians, levels=np.empty(0))
        pooled = FITTED_METHODS[self.method].predict(panel, self.model)
        return np.full(len(panel), np.nan) if pooled is None else pooled.values[:, 0]


def validate_candidates(
    evidence: Evidence, previous: dict[str, Validation[CandidateFit]]
) -> tuple[dict[str, Validation[CandidateFit]], Floats]:
    """Each candidate's validation, and their predictions as questions × `FITTED_METHODS`."""
    validations, centres = {}, np.full((len(evidence.resolved), len(FITTED_METHODS)), np.nan)
    for at, name in enumerate(FITTED_METHODS):
        if name in SERVED[evidence.kind]:
            validations[name] = validate_candidate(name, evidence, previous.get(name))
            centres[:, at] = validations[name].predictions[:, 0]
    return validations, centres


def validate_candidate(
    name: str, evidence: Evidence, previous: Validation[CandidateFit] | None
) -> Validation[CandidateFit]:
    """Test one of the `FITTED_METHODS`. Its prediction is its central estimate at the cutoff."""
    window = evidence.resolved

    def fit(count: int, last: CandidateFit | None) -> CandidateFit | None:
        model = FITTED_METHODS[name].fit(earliest(evidence, count), last.model if last else None)
        time = float(window.resolved[count - 1])
        return CandidateFit(name, time, dump_model(model)) if model else None

    def predict(fitted: CandidateFit, questions: Ints) -> Floats:
        return fitted.centres(window.take(questions))[:, None]

    untested = np.array([np.nan])
    return validate(previous, window, SCHEDULES[name], fit=fit, predict=predict, untested=untested)
