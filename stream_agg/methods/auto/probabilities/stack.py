"""The stack for probabilities as a method, and its model.

A field's `name=` is its key in a stored model. Other releases read those keys, so they are fixed.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from msgspec.structs import replace

from stream_agg.events.kinds import PROBABILITY_KINDS
from stream_agg.methods.arrays import Floats
from stream_agg.methods.auto.copies import ORIGINAL, find_copy_groups, is_poll, members_present
from stream_agg.methods.auto.probabilities.signals import (
    INITIAL_COEFFICIENTS,
    PRIORS,
    Signals,
    posterior_mode,
    probabilities,
    read_signals,
    staleness,
)
from stream_agg.methods.auto.probabilities.snapshots import (
    SkillRecords,
    Snapshots,
    revealed,
    validate_candidate,
)
from stream_agg.methods.auto.validation import Validation
from stream_agg.methods.base import Method, Model, Pooled, Roster, Step
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel
from stream_agg.methods.partial_information import InformationStructure

MIN_VOTES = 5
"""A crowd keeps at least this many votes: beside one wild forecaster, the rest look like copies."""

NOTICEABLE = 0.005
"""The summary names the signals that move the consensus by this much on average."""

_WORDING = {
    "confidence": ("bolder forecasts", "more cautious forecasts"),
    "diversity": ("boldness when the crowd is diverse", "caution when the crowd is diverse"),
    "mean": ("the plain mean", "the most confident forecasters"),
    "recency": ("recent forecasts",) * 2,
    "skill": ("forecasters with good records",) * 2,
    "lean_to_yes": ("higher probabilities", "lower probabilities"),
    "prior": ("the crowd's departure from the prior", "the declared prior"),
    "crowd_probability": ("surprisingly popular answers", "what the crowd expects of itself"),
    "partial_information": ("the partial information aggregate",) * 2,
    "majority": ("the majority in a poll", "even odds in a poll"),
}
"""What a positive and a negative coefficient lean towards."""

STEPS = {
    "The odds are pooled, copies counting once": ("mean",),
    "Recent forecasts count more": ("recency",),
    "Weights by track record": ("skill",),
    "Shared information counts once": ("partial_information",),
    "The crowd's usual confidence": ("confidence", "diversity", "majority"),
    "The declared prior": ("prior",),
    "What the crowd expects of itself": ("crowd_probability",),
    "The domain's bias": ("lean_to_yes",),
}
"""The signals, gathered into the steps that explain a consensus."""


class Copies(Model, frozen=True):
    """The forecasters who have a copy. Copies of each other share a number in `group`."""

    roster: Roster
    group: np.ndarray[Any, Any]

    @classmethod
    def among(cls, panel: Panel) -> "Copies":
        """Find the copies in a panel of standing forecasts that is in order of resolution."""
        labels = find_copy_groups(panel)
        copied = np.flatnonzero(labels > ORIGINAL).tolist()
        return cls(Roster(panel.names[at] for at in copied), labels[copied].astype(np.int16))

    def votes(self, panel: Panel) -> Floats:
        """Each forecast's vote: 1 divided by the members of its group who answered the question.

        Where that would leave a question fewer than `MIN_VOTES`, the votes are reduced by less.
        """
        votes = np.ones(len(panel.forecaster))
        if not len(self.roster):
            return votes
        segments, place = panel.segments, self.roster.find(panel)
        rows = np.flatnonzero(place >= 0)
        votes[rows] = 1 / members_present(segments.owner[rows], self.group[place[rows]])
        removed = segments.sum(1 - votes)
        removable = np.clip(panel.counts - MIN_VOTES, 0, removed)
        return 1 - (1 - votes) * segments.spread(removable / np.maximum(removed, 1))


class ProbabilityModel(Model, frozen=True):
    """The coefficient of each signal, and what the signals need to know of the forecasters."""

    coefficients: dict[str, float]
    effects: dict[str, float]
    """How far each signal moves a probability of the training window, on average."""
    questions: int
    roster: Roster
    merit: np.ndarray[Any, Any]
    """The logarithm of each forecaster's weight for skill, in the order of the roster."""
    copies: Copies
    structure: InformationStructure | None = None
    """Partial information's Σ, or None while that signal's coefficient is 0."""
    validation: Validation[InformationStructure] | None = None
    """Progressive validation's record. Only a refit needs it, so the served model has None."""
    majority_effect: float | None = None
    """The effect of `majority`. A stored model that lacks it treats a poll as any question."""

    @cached_property
    def _vector(self) -> Floats:
        """The coefficients in the order of `PRIORS`."""
        return np.array([self.coefficients.get(name, 0.0) for name in PRIORS])

    @cached_property
    def _log_weights(self) -> Floats:
        """`merit`, followed by a newcomer's."""
        return np.append(self.merit, 0.0).astype(np.float64)

    def served(self) -> Self:
        return replace(self, validation=None)

    def describe_forecasters(self) -> dict[str, dict[str, Any]]:
        """Each forecaster's share of a question that all of them answered at once."""
        everyone = Panel.of("binary", np.zeros(len(self.roster)), names=self.roster.names)
        votes = self.copies.votes(everyone)
        weights = _influence(self.coefficients, votes, self.merit.astype(np.float64), 0.0)
        shares = zip(self.roster.names, (weights / weights.sum()).tolist(), strict=True)
        return {name: {"weight": share} for name, share in shares}

    def explain(self) -> dict[str, Any]:
        """What the model learned, for the `metrics` event. Signals come in order of effect."""
        effects = self.effects | {"majority": self.majority_effect or 0.0}
        ranked = sorted(effects, key=effects.__getitem__, reverse=True)
        leanings = [
            _WORDING[name][self.coefficients[name] < 0]
            for name in ranked[:3]
            if effects[name] >= NOTICEABLE
        ]
        verdict = "leans towards " + "; then ".join(leanings) if leanings else "adds little to it"
        outcomes = f"{self.questions:,} outcome{'s' * (self.questions != 1)}"
        return {
            "summary": f"Starts from the pooled odds and, after {outcomes}, {verdict}.",
            "leans_on": {n: round(self.coefficients[n], 3) for n in ranked if effects[n]},
            "questions": self.questions,
            "copies": len(self.copies.roster),
        }


_INITIAL = dict(zip(PRIORS, INITIAL_COEFFICIENTS.tolist(), strict=True))
_UNTRAINED = ProbabilityModel(
    _INITIAL,
    {},
    0,
    Roster(()),
    np.zeros(0),
    Copies(Roster(()), np.zeros(0, np.int16)),
    majority_effect=0.0,
)


class ProbabilityStack(Method, frozen=True):
    """Pools the odds, and corrects them by the signals that known outcomes have borne out.

    >>> ProbabilityStack().predict(Panel.of("binary", [[0, 1], [0.7, 0.7]]), None).values.round(9)
    array([[0.5],
           [0.7]])
    """

    name = "probability_stack"
    kinds = PROBABILITY_KINDS
    learns_from = "outcomes"
    model_type = ProbabilityModel

    def fit(self, evidence: Evidence, previous: ProbabilityModel | None) -> ProbabilityModel | None:
        if not len(evidence.resolved):
            return None
        lives, snapshots = evidence.lives, Snapshots.of(evidence.lives)
        panel = snapshots.panel
        copies = Copies.among(evidence.resolved)
        votes = copies.votes(panel)
        records = SkillRecords(snapshots, votes)
        log_weight_then = records.log_weight(
            panel.forecaster, panel.segments.spread(snapshots.known)
        )

        happened, validation, answers = panel.outcome.astype(np.int64), None, None
        if panel.kind == "binary":
            happened = 1 - happened
            earlier = previous.validation if previous else None
            validation = validate_candidate(evidence, snapshots, earlier)
            answers = validation.predictions[snapshots.question, snapshots.stage]
        signals = read_signals(
            panel, votes, staleness(panel, votes), log_weight_then, answers, is_poll(panel)
        )
        fitted = posterior_mode(signals, happened, snapshots.weight).round(6)

        coefficients = dict(zip(PRIORS, fitted.tolist(), strict=True))
        effects = dict(
            zip(PRIORS, _effects(signals, fitted, snapshots.weight).tolist(), strict=True)
        )
        majority_effect = effects.pop("majority")
        members = np.flatnonzero(np.bincount(panel.forecaster))
        return ProbabilityModel(
            coefficients,
            effects,
            len(lives),
            Roster(panel.names[member] for member in members.tolist()),
            records.log_weight(members).astype(np.float32),
            copies,
            validation.newest if validation and coefficients["partial_information"] else None,
            validation,
            majority_effect,
        )

    def predict(self, panel: Panel, model: ProbabilityModel | None) -> Pooled:
        model, segments = model or _UNTRAINED, panel.segments
        votes = model.copies.votes(panel)
        stale, log_weight = staleness(panel, votes), model._log_weights[model.roster.find(panel)]
        answers = revealed(panel, model.structure) if model.structure else None
        polls = np.zeros(len(panel), np.bool_) if model.majority_effect is None else is_poll(panel)
        signals = read_signals(panel, votes, stale, log_weight, answers, polls)
        width = panel.values.shape[1]
        values = probabilities(signals, model._vector)[:width].T
        weights = _influence(model.coefficients, votes, log_weight, stale)
        shares = weights / segments.spread(segments.sum(weights))
        return Pooled(values, weights=shares, steps=partial(_steps, signals, model._vector, width))


def _steps(signals: Signals, coefficients: Floats, width: int) -> Iterator[Step]:
    """The probabilities as one group of signals after another is turned on."""
    used: set[str] = set()
    for step, group in STEPS.items():
        used.update(group)
        is_on = [name in used for name in PRIORS]
        yield step, probabilities(signals, coefficients * is_on)[:width].T


def _influence(
    coefficients: dict[str, float], votes: Floats, log_weight: Floats, stale: Floats | float
) -> Floats:
    """Each forecast's weight, for display and not yet normalised.

    The stack mixes several pools. These are the weights of the single pool that agrees with that
    mix to first order.
    """
    tilt = coefficients["skill"] * log_weight - coefficients["recency"] * stale
    return votes * np.exp(tilt)


def _effects(signals: Signals, coefficients: Floats, weight: Floats) -> Floats:
    """The probability that each signal moves between options, to first order and on average."""
    chances = probabilities(signals, coefficients)
    expected = np.einsum("koq,oq->kq", signals.terms, chances)[:, None]
    moved = np.abs(signals.terms - expected).reshape(len(PRIORS), -1) @ (chances * weight).ravel()
    return (moved / 2 / weight.sum() * np.abs(coefficients)).round(6)
