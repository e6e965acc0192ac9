"""Samples: single questions in a compact, storable form, which join into a `Panel` for methods.

`sampling` makes a sample from a question's state.
"""

import struct
from collections import Counter
from collections.abc import Collection, Sequence
from functools import reduce
from itertools import compress, starmap
from math import inf, isnan, nan
from operator import attrgetter, iadd

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from stream_agg.engine.alignment import at_levels
from stream_agg.events.kinds import Kind
from stream_agg.events.valid import Labels, pack_values, unpack_levels
from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.directory import CodedNames, Directory
from stream_agg.methods.distributions import Distributions
from stream_agg.methods.panel import Panel
from stream_agg.methods.segments import Segments

_ROWS_AT_ONCE = 8000
_BYTES_AT_ONCE = 750_000
"""A panel ends at about this many forecasts or bytes of values, to fit the processor's cache."""
_MOST_PADDING = 3
"""A large training panel takes at most this many times the bytes of its samples' values."""

Step = tuple[str, list[float]]
"""What was done, and the `explanation.figure_of` the consensus afterwards."""


class Explanation(Struct, array_like=True, gc=False):
    """See `engine.explanation`."""

    steps: list[Step]
    forecasters: list[str] = []
    weights: bytes = b""
    """A double for each of `forecasters`. Both are empty if the method has no weights."""

    def weight_by_name(self) -> dict[str, float]:
        return dict(zip(self.forecasters, np.frombuffer(self.weights).tolist(), strict=True))

    def remove(self, forecaster: str) -> None:
        weights = self.weight_by_name()
        weights.pop(forecaster, None)
        self.forecasters, self.weights = list(weights), pack_values(list(weights.values()))


class Estimate(Struct, array_like=True, gc=False):
    """The consensus on one question, as computed and stored. A `ConsensusEvent` publishes it."""

    method: str
    """The method that was really used, which may be the fallback."""
    model_version: int
    """0 if no model was used."""
    time: float
    """The newest event time among the forecasts and the model's evidence."""
    forecasters: int = 0
    labels: Labels = b""
    values: list[float] = []
    """One number, or one for each label. Empty if no forecast stands."""
    band: list[float] = []
    """The quantiles at `BAND_LEVELS` around a numeric consensus, if the method gave any."""
    quartiles: list[list[float]] = []
    """The three quartiles of the forecasts: one such list, or one for each option."""
    baseline: float = nan
    scale: float = nan
    in_sample: bool = False
    """Whether its model may know an earlier outcome of this question. If so, it is not scored."""
    cdf: list[float] = []
    """The probability up to each of the question's thresholds, if there are quantiles."""
    lacks_quorum: bool = False
    """If so, its numbers are neither published nor scored."""
    explanation: Explanation | None = None
    model_time: float = inf
    """The newest event time in its model's evidence, if that is known."""


class Sample(Struct, array_like=True, gc=False):
    """One question's forecasts, aligned to the same options or levels, with facts about it.

    The fields mean what those of `Panel` do. `values`, `time`, `until` and `crowd_probability` hold
    little-endian doubles, with an entry or a row for each item of `forecasters`.
    """

    question: str
    kind: Kind
    labels: Labels
    forecasters: Sequence[str]
    """A list in every sample that is stored. The standing sample of a large question has codes."""
    values: bytes
    time: bytes
    until: bytes
    crowd_probability: bytes
    series: str
    baseline: float
    prior: float
    lower_bound: float
    upper_bound: float
    cutoff: float
    scale: float = nan
    resolved: float = nan
    outcome: float = nan
    estimate: Estimate | None = None
    """The consensus that is scored along with the forecasters."""
    excluded: list[str] = []
    """Those of the forecasters who were left out of that consensus."""
    views: dict[str, Estimate] | None = None
    """The consensus of each view that had one, by `Recipe.id`."""
    given_weights: bytes = b""
    """Only in a standing sample, for a method that takes them."""
    is_rated: bool = False
    """False if it was scored in format 1 or 2, with no ratings and nobody left out of skill."""

    @property
    def width(self) -> int:
        """The number of values in each forecast."""
        return len(self.values) // 8 // len(self.forecasters)

    @property
    def shape(self) -> tuple[Kind, bytes | int]:
        """The kind, with the quantile levels or the number of options.

        Samples of equal shape join into a panel with no padding and no interpolation, so joining
        them changes nothing about any of them.
        """
        return self.kind, self.labels if isinstance(self.labels, bytes) else len(self.labels)

    @property
    def directory(self) -> Directory | None:
        """The directory of the forecasters' codes, if they are held as codes."""
        return self.forecasters.directory if type(self.forecasters) is CodedNames else None

    def mentions(self, forecaster: str) -> bool:
        return forecaster in self.forecasters or forecaster in self.excluded

    def without(self, forecasters: Collection[str]) -> "Sample | None":
        """The sample with everybody else's forecasts, or None if none of those stands."""
        kept = np.array([name not in forecasters for name in self.forecasters])
        excluded = [name for name in self.excluded if name not in forecasters]
        if kept.all():  # Somebody whose forecasts all came late may be among the excluded.
            return self if excluded == self.excluded else replace(self, excluded=excluded)
        if not np.isinf(np.frombuffer(self.until)[kept]).any():
            return None
        arrays = {
            name: np.frombuffer(getattr(self, name)).reshape(len(kept), -1)[kept].tobytes()
            for name in ("values", "time", "until", "crowd_probability")
        }
        return replace(
            self,
            forecasters=list(compress(self.forecasters, kept.tolist())),
            excluded=excluded,
            **arrays,
        )


class DistributionSample(Sample, kw_only=True, gc=False):
    """The standing sample of a question with thresholds or a whole distribution. Never stored."""

    distributions: Distributions


_SCALARS = (
    *("baseline", "prior", "lower_bound", "upper_bound", "cutoff", "scale", "resolved", "outcome"),
)
_scalars_of = attrgetter(*_SCALARS)
_pack_scalars = struct.Struct(f"{len(_SCALARS)}d").pack


def panel_of(samples: Sequence[Sample]) -> Panel:
    """Join samples of one kind into a panel.

    If their shapes differ, quantiles are interpolated to the most common set of levels, and choices
    with fewer options are padded with zeros.
    """
    kind = samples[0].kind
    names, codes = _coded(samples)
    counts = [len(sample.forecasters) for sample in samples]
    width = np.ones(len(samples), np.int64)
    levels = b""
    if kind == "quantile":
        [(common, _)] = Counter([sample.labels for sample in samples]).most_common(1)
        assert isinstance(common, bytes)
        levels, width[:] = common, len(unpack_levels(common))
        values = [at_levels(sample.values, sample.labels, levels) for sample in samples]
    elif kind == "choice":
        width[:] = [sample.width for sample in samples]
        widest = width.max()
        values = [_padded(sample, widest) for sample in samples]
    else:
        values = [sample.values for sample in samples]
    scalars = np.frombuffer(b"".join(starmap(_pack_scalars, map(_scalars_of, samples))))
    return Panel(
        kind=kind,
        segments=Segments.of_counts(counts),
        names=names,
        naming="ids",
        levels=np.array(unpack_levels(levels)),
        values=_joined(values).reshape(len(codes), -1),
        forecaster=codes,
        time=_joined([sample.time for sample in samples]),
        until=_joined([sample.until for sample in samples]),
        crowd_probability=_joined([sample.crowd_probability for sample in samples]),
        question=np.array([sample.question for sample in samples], object),
        series=np.array([sample.series for sample in samples], object),
        width=width,
        given_weight=_joined([x.given_weights for x in samples])
        if samples[0].given_weights
        else None,
        distributions=_distributions(samples),
        **dict(zip(_SCALARS, scalars.reshape(len(samples), -1).T.copy(), strict=True)),
    )


def training_panel(samples: Sequence[Sample]) -> Panel:
    """Like `panel_of`, but a few choices with very many options do not widen all the others."""
    if samples[0].kind != "choice":
        return panel_of(samples)
    rows = sum(len(sample.forecasters) for sample in samples)
    room = max(_MOST_PADDING * sum(len(sample.values) for sample in samples), _BYTES_AT_ONCE)
    width = max(2, *(sample.width for sample in samples if sample.width * rows * 8 <= room))
    return panel_of([_folded(each, width) if each.width > width else each for each in samples])


def panel_parts(samples: Sequence[Sample]) -> list[slice]:
    """Cut a list of samples into slices that each make a panel of moderate size."""
    parts, start, rows, size = [], 0, 0, 0
    for end, sample in enumerate(samples, 1):
        rows, size = rows + len(sample.forecasters), size + len(sample.values)
        if rows >= _ROWS_AT_ONCE or size >= _BYTES_AT_ONCE or end == len(samples):
            parts.append(slice(start, end))
            start, rows, size = end, 0, 0
    return parts


def _coded(samples: Sequence[Sample]) -> tuple[Directory, Ints]:
    """A directory of the samples' forecasters, and the code of each. Shared codes are kept."""
    lists = [sample.forecasters for sample in samples]
    if directory := samples[0].directory:
        coded = [each for each in lists if type(each) is CodedNames and each.directory is directory]
        if len(coded) == len(lists):
            return directory, np.concatenate([each.codes for each in coded])
    directory = Directory()
    return directory, directory.codes_of(reduce(iadd, lists, []))


def _distributions(samples: Sequence[Sample]) -> NDArray[np.object_] | None:
    if DistributionSample not in map(type, samples):
        return None
    return np.array([getattr(sample, "distributions", None) for sample in samples], object)


def _joined(parts: list[bytes]) -> Floats:
    return np.frombuffer(b"".join(parts))


def _padded(sample: Sample, width: int) -> bytes:
    if sample.width == width:
        return sample.values
    table = np.zeros((len(sample.forecasters), width))
    table[:, : sample.width] = np.frombuffer(sample.values).reshape(len(table), -1)
    return table.tobytes()


def _folded(sample: Sample, width: int) -> Sample:
    """The same choice among so many options: those that the crowd favours, and one for the rest."""
    table = np.frombuffer(sample.values).reshape(-1, sample.width)
    ranks = np.argsort(-table.sum(axis=0), kind="stable").argsort()
    columns = np.minimum(ranks, width - 1)
    return replace(
        sample,
        labels=tuple(map(str, range(width))),
        values=(table @ np.eye(width)[columns]).tobytes(),
        outcome=nan if isnan(sample.outcome) else float(columns[int(sample.outcome)]),
    )
