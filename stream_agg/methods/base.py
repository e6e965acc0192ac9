"""The interface of an aggregation method: `Method`, its `Model`, and the answer it gives."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import msgspec
import numpy as np

from stream_agg.events.kinds import Kind
from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.directory import Directory, look_up
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel

Step = tuple[str, Floats]
"""A few plain words that name no forecaster, and a table of values once that has been done."""


@dataclass(frozen=True, eq=False)
class Pooled:
    """A method's answer for a panel, before the `Aggregator` makes it a valid `Consensus`."""

    values: Floats
    """Questions × the panel's columns. A row with NaN means that the method has no answer."""
    band: Floats | None = None
    """For numeric questions, quantiles at `BAND_LEVELS`; NaN until they can be calibrated."""
    weights: Floats | None = None
    """Each forecast's share in its question's answer, or None if the method has no weights."""
    steps: Callable[[], Iterable[Step]] | None = None
    """The way from the plain pool to `values`. It is called only if an explanation is wanted."""


class Roster:
    """The forecasters that a model knows, in the order of its arrays."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = list(names)
        self._index = {name: at for at, name in enumerate(self.names)}

    def __len__(self) -> int:
        return len(self.names)

    def find(self, panel: Panel) -> Ints:
        """For each forecast, its forecaster's index in the roster, or −1 for a newcomer."""
        names, index = panel.names, self._index
        places = names.look_up(index) if isinstance(names, Directory) else look_up(names, index)
        return places.astype(np.int64).take(panel.forecaster)

    def gather(self, panel: Panel, known: Floats, newcomer: float | Floats) -> Floats:
        """For each forecast, its forecaster's entry in `known`, which is in the roster's order.

        A forecaster who is not on the roster gets `newcomer`.
        """
        table = np.concatenate([known, np.full((1, *known.shape[1:]), newcomer)])
        return table.take(self.find(panel), axis=0)


class Model(msgspec.Struct, frozen=True, dict=True, eq=False):
    """What a method learned. It is stored field by field, never pickled.

    Fields may be plain values, arrays, rosters, other models and containers of those.
    """

    def served(self) -> Self:
        """The part of the model that `predict` needs, which is sent to every shard.

        Override this to leave out whatever only the next fit needs.
        """
        return self

    def lasting(self) -> Self | None:
        """What the next fit may start from when the model is otherwise to be fitted afresh.

        That happens when settings change, or a forecaster is excluded or erased. Override this to
        keep what the training window cannot give back and that says nothing of any forecaster.
        """
        return None

    def patience(self) -> float | None:
        """What stands in for the method's `patience` while this model is the newest, if any."""
        return None

    def describe_forecasters(self) -> dict[str, dict[str, Any]]:
        """Fields for each forecaster's `score` event: `weight`, `group` or `peer_score`."""
        return {}

    def explain(self) -> dict[str, Any]:
        """A few plain values for the `metrics` event, which tell an operator what was learned."""
        return {}


class Method(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, eq=False):
    """An aggregation method. Subclass it, set `name` and `kinds`, and implement `predict`.

    A method that learns also sets `learns_from` and `model_type`, and implements `fit`. Both
    operations must be deterministic and free of I/O. The fields of the subclass are the method's
    settings, and the first line of its docstring is what `stream-agg methods` shows.
    """

    name: ClassVar[str]
    kinds: ClassVar[tuple[Kind, ...]]

    learns_from: ClassVar[Literal["nothing", "outcomes", "forecasts"]] = "nothing"
    """What makes a refit due. Only with "forecasts" does the evidence hold open questions."""
    model_type: ClassVar[type[Model]] = Model
    patience: ClassVar[float] = 0.05
    """A refit is due once the new evidence is this share of what the last fit saw."""
    takes_given_weights: ClassVar[bool] = False
    """Whether `predict` reads `Panel.given_weight`."""
    is_mixture: ClassVar[bool] = False
    """Whether it is the plain mean of the distributions. The `Aggregator` then computes that
    exactly for a question with thresholds or a whole distribution.
    """

    def fit(self, evidence: Evidence, previous: Any) -> Model | None:
        """Learn a model, or return None if there is too little evidence.

        `previous` is the last model, from which a fit may start, or None if there is none.
        """
        return None

    def predict(self, panel: Panel, model: Any) -> Pooled | None:
        """Pool the standing forecasts, or return None if not ready. `model` is None until a fit.

        The caller renormalises options, sorts quantiles and applies declared bounds.
        """
        raise NotImplementedError
