"""The fitted models among the candidates, each tested on a question before it is trained on it."""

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
"""A refit is due once the new questions are this share of what the last one saw."""
KEPT_FITS = 3
"""A question is tested on a fit from before its cutoff, which is not always the newest."""


class CandidateFit(Model, frozen=True):
    """One method's model, in the stored form because each method has its own type."""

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
        """A fit small enough to serve: LVBC's memberships for these forecasters only."""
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
        """The model's central estimate for each question, or NaN."""
        method = FITTED_METHODS[self.method]
        pooled = method.predict(panel, self.model) if panel.kind in method.kinds else None
        return np.full(len(panel), np.nan) if pooled is None else centre_of(pooled.values, panel)


class CandidateHistory(Model, frozen=True):
    """A method's last fits, oldest first, and how far the next one is off."""

    method: str
    fits: tuple[CandidateFit, ...] = ()
    due_in: float = MIN_QUESTIONS

    def after(self, evidence: Evidence, new_questions: int) -> "CandidateHistory":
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
        """Each question's estimate by the newest fit from before its cutoff, or NaN."""
        centres = np.full(len(panel), np.nan)
        newest = newest_fit_before([fit.time for fit in self.fits], panel.cutoff)
        for at, fit in enumerate(self.fits):
            if (chosen := newest == at).any():
                centres[chosen] = fit.centres(panel if chosen.all() else panel.take(chosen))
        return centres


class CutoffValidation(Model, frozen=True):
    """The methods on trial, and what each said of the questions in the training window."""

    histories: list[CandidateHistory] = field(name="trials")
    questions: list[str]
    centres: Floats
    """Questions × methods."""

    @classmethod
    def start(cls, evidence: Evidence) -> "CutoffValidation":
        """Train on the older half of a first window, so that the newer half can be a test."""
        histories = [CandidateHistory(name) for name in FITTED_METHODS]
        half = len(evidence.lives) // 2
        if half >= MIN_QUESTIONS:
            older = Evidence(evidence.lives.take(slice(half)))
            histories = [history.after(older, len(older.resolved)) for history in histories]
        return cls(histories, [], np.empty((0, len(histories))))

    def after(self, evidence: Evidence) -> "CutoffValidation":
        """Test on the newly resolved questions, then train where that is due."""
        panel = evidence.resolved
        row = previous_rows(self.questions, panel.question)
        centres = np.empty((len(panel), len(self.histories)))
        centres[row >= 0] = self.centres[row[row >= 0]]
        new = panel.take(row < 0)
        centres[row < 0] = np.transpose([history.predict_unseen(new) for history in self.histories])
        histories = [history.after(evidence, len(new)) for history in self.histories]
        return CutoffValidation(histories, panel.question.tolist(), centres)

    def newest(self) -> dict[str, CandidateFit]:
        return {history.method: history.fits[-1] for history in self.histories if history.fits}
