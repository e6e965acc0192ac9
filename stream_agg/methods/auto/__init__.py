"""`auto`, the default method, which learns from outcomes how to combine simpler methods.

It is a stack: a regression that weighs several simple pools and fitted models by how well each
predicted past outcomes. `probabilities` has the stack for binary and choice questions, and
`numbers` has the one for numeric and quantile questions. Both find `copies` in the same way, and
test their models by the same `validation`. `docs/reference/auto.md` says in plain words how it
works. Each constant is explained where it is defined.
"""

from typing import Any

from stream_agg.events.kinds import KINDS, PROBABILITY_KINDS
from stream_agg.methods.auto.numbers.model import NumberModel
from stream_agg.methods.auto.numbers.stack import NumberStack
from stream_agg.methods.auto.probabilities.stack import ProbabilityModel, ProbabilityStack
from stream_agg.methods.base import Method, Model, Pooled
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel

__all__ = ["Auto"]

SHORTEST_SEASON, LONGEST_SEASON = 0.01, 10_000


class AutoModel(Model, frozen=True):
    """The model of one domain and kind. Only the field for that kind of question is set."""

    probabilities: ProbabilityModel | None = None
    numbers: NumberModel | None = None

    @property
    def stack(self) -> Model:
        return self.probabilities or self.numbers or Model()

    def served(self) -> "AutoModel":
        probabilities, numbers = self.probabilities, self.numbers
        return AutoModel(probabilities and probabilities.served(), numbers and numbers.served())

    def lasting(self) -> "AutoModel | None":
        numbers = self.numbers and self.numbers.lasting()
        return AutoModel(numbers=numbers) if numbers else None

    def patience(self) -> float | None:
        return self.stack.patience()

    def describe_forecasters(self) -> dict[str, dict[str, Any]]:
        return self.stack.describe_forecasters()

    def explain(self) -> dict[str, Any]:
        return self.stack.explain()


class Auto(Method, frozen=True):
    """Learns from known outcomes how to combine robust pools and fitted models."""

    name = "auto"
    kinds = KINDS
    learns_from = "outcomes"
    model_type = AutoModel
    patience = 0.02

    season_days: float | None = None
    """The length of a season of numbers, or 0 for none. If not set, it is chosen from the data."""

    def __post_init__(self) -> None:
        if self.season_days and not SHORTEST_SEASON <= self.season_days <= LONGEST_SEASON:
            raise ValueError(
                f"season_days is {self.season_days:g}; give {SHORTEST_SEASON:g} to "
                f"{LONGEST_SEASON:g} days, such as 364 for a year of weeks, or 0 for no season"
            )

    def fit(self, evidence: Evidence, previous: AutoModel | None) -> AutoModel | None:
        previous = previous or AutoModel()
        if evidence.kind in PROBABILITY_KINDS:
            probabilities = ProbabilityStack().fit(evidence, previous.probabilities)
            return AutoModel(probabilities=probabilities) if probabilities else None
        numbers = NumberStack(season_days=self.season_days).fit(evidence, previous.numbers)
        return AutoModel(numbers=numbers) if numbers else None

    def predict(self, panel: Panel, model: AutoModel | None) -> Pooled | None:
        if panel.kind in PROBABILITY_KINDS:
            return ProbabilityStack().predict(panel, model.probabilities if model else None)
        return NumberStack().predict(panel, model.numbers if model else None)


METHODS = (Auto,)
