"""The fitted models that the stack may draw on, and their out-of-sample predictions.

The candidates are LVBC and partial information. `auto.validation` explains the scheme.
"""

from functools import cached_property
from typing import Any

import numpy as np
from msgspec import field
from msgspec.structs import replace

from stream_agg.methods.arrays import Floats
from stream_agg.methods.auto.numbers.crowd import centre_of
from stream_agg.methods.auto.validation import MIN_QUESTIONS, newest_fit_before, previous_rows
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
PATIENCE = {"lvbc": 0.3, "partial_information": 1.0}
"""A candidate is refitted once the new questions are this share of those that it last saw."""
KEPT_FITS = 3
"""How many fits of a candidate are kept: the newest may be too late for a question's cutoff."""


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
        method = FITTED_METHODS[self.method]
        pooled = method.predict(panel, self.model) if panel.kind in method.kinds else None
        return np.full(len(panel), np.nan) if pooled is None else centre_of(pooled.values, panel)


class CandidateHistory(Model, frozen=True):
    """The last few fits of one candidate, oldest first."""

    method: str
    fits: tuple[CandidateFit, ...] = ()
    due_in: float = MIN_QUESTIONS
    """How many more questions must be resolved before the next fit."""

    def after(self, evidence: Evidence, new_questions: int) -> "CandidateHistory":
        """The history once `new_questions` more are resolved, with a new fit if one is due."""
        method, resolved = FITTED_METHODS[self.method], evidence.resolved
        if new_questions < self.due_in or evidence.kind not in method.kinds:
            return CandidateHistory(self.method, self.fits, self.due_in - new_questions)
        fits = self.fits
        if model := method.fit(evidence, fits[-1].model if fits else None):
            fits = (
                *fits,
                CandidateFit(self.method, float(resolved.resolved[-1]), dump_model(model)),
            )
        due_in = max(PATIENCE[self.method] * len(resolved), MIN_QUESTIONS)
        return CandidateHistory(self.method, fits[-KEPT_FITS:], due_in)

    def predict_unseen(self, panel: Panel) -> Floats:
        """Predict each question with the newest fit from before its cutoff, or give NaN."""
        centres = np.full(len(panel), np.nan)
        newest = newest_fit_before([fit.time for fit in self.fits], panel.cutoff)
        for at, fit in enumerate(self.fits):
            if (chosen := newest == at).any():
                centres[chosen] = fit.centres(panel if chosen.all() else panel.take(chosen))
        return centres


class CutoffValidation(Model, frozen=True):
    """Each candidate's history, and its prediction at the cutoff of each question in the window."""

    histories: list[CandidateHistory] = field(name="trials")
    questions: list[str]
    centres: Floats
    """Questions × candidates; NaN where a candidate had no fit from before the cutoff."""

    @classmethod
    def start(cls, evidence: Evidence) -> "CutoffValidation":
        """Fit the candidates on the older half of a first window, so the newer half tests them."""
        histories = [CandidateHistory(name) for name in FITTED_METHODS]
        half = len(evidence.lives) // 2
        if half >= MIN_QUESTIONS:
            older = Evidence(evidence.lives.take(slice(half)))
            histories = [history.after(older, len(older.resolved)) for history in histories]
        return cls(histories, [], np.empty((0, len(histories))))

    def after(self, evidence: Evidence) -> "CutoffValidation":
        """Predict the newly resolved questions, and then refit the candidates that are due."""
        panel = evidence.resolved
        row = previous_rows(self.questions, panel.question)
        centres = np.empty((len(panel), len(self.histories)))
        centres[row >= 0] = self.centres[row[row >= 0]]
        new = panel.take(row < 0)
        centres[row < 0] = np.transpose([history.predict_unseen(new) for history in self.histories])
        histories = [history.after(evidence, len(new)) for history in self.histories]
        return CutoffValidation(histories, panel.question.tolist(), centres)

    def newest(self) -> dict[str, CandidateFit]:
        """The newest fit of each candidate that has one, by the name of its method."""
        return {history.method: history.fits[-1] for history in self.histories if history.fits}
