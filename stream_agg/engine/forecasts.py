"""One question's forecasts, packed into a few buffers.

A question's forecasts are pooled and stored at every change. With an object for each, that would
cost thousands of cache misses. Packed, it costs a few copies of contiguous memory.
"""

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Sequence
from copy import copy
from itertools import compress
from math import isnan, nan
from operator import attrgetter
from sys import intern

import numpy as np
from msgspec import Struct

from stream_agg.events.kinds import Kind
from stream_agg.events.valid import Forecast, Labels

_ROW = struct.Struct("<dqdq")
_TIME, _STAMP, _CROWD, _FORM = range(4)
_FIELDS = 4
_pack, _unpack, _ROW_BYTES = _ROW.pack, _ROW.unpack_from, _ROW.size
_unpack_time = struct.Struct("<d").unpack_from
_in_order = attrgetter("time", "forecaster")

_Bytes = bytes | bytearray


class ForecastForm(Struct, array_like=True, gc=False):
    """What a forecast's values stand for: its kind, and its options or quantile levels.

    The form alone decides whether a forecast fits its question, so that is checked once for each
    form and not for each forecast.
    """

    kind: Kind | None
    """None for a withdrawal."""
    labels: Labels
    size: int
    """How many bytes the values of one forecast take."""
    refused: bool = False
    """Whether it does not fit the question. Its forecasts stay, as a late event may change that."""


class Forecasts(Struct, array_like=True, gc=False):
    """A list of forecasts and withdrawals, sorted by time and then by forecaster.

    A forecast's *place* is its index in this list. No two have the same time and forecaster.
    """

    forms: list[ForecastForm] = []
    """Each form that is in use, once. Most questions have just one."""
    forecasters: list[str] = []
    rows: bytearray = bytearray()
    """For each forecast: time, record timestamp, crowd probability or NaN, and index in `forms`."""
    values: bytearray = bytearray()
    """The values of all forecasts, end to end, as little-endian doubles."""

    def __len__(self) -> int:
        return len(self.forecasters)

    def __iter__(self) -> Iterator[Forecast]:
        start = 0
        for place in range(len(self)):
            forecast = self._unpacked(place, start)
            start += len(forecast.values)
            yield forecast

    def __getitem__(self, place: int) -> Forecast:
        return self._unpacked(place, self._start(place))

    @property
    def size(self) -> int:
        """About how many bytes they take when stored."""
        return len(self.rows) * 3 // 2 + len(self.values)

    def times(self) -> "memoryview[float]":
        """The time of each forecast.

        Like `stamps` and `crowd_probabilities`, this is a view of `rows` and not a copy. Adding a
        forecast while such a view is alive raises `BufferError`.
        """
        return memoryview(self.rows).cast("d")[_TIME::_FIELDS]

    def stamps(self) -> "memoryview[int]":
        return memoryview(self.rows).cast("q")[_STAMP::_FIELDS]

    def crowd_probabilities(self) -> "memoryview[float]":
        return memoryview(self.rows).cast("d")[_CROWD::_FIELDS]

    def form_at(self, place: int) -> ForecastForm:
        return self.forms[_unpack(self.rows, place * _ROW_BYTES)[_FORM]]

    def each_form(self) -> Iterator[ForecastForm]:
        """The form of each forecast."""
        return map(self.forms.__getitem__, self._form_indices().tolist())

    def count_until(self, time: float) -> int:
        """How many forecasts are dated no later than `time`."""
        return bisect_right(self.times(), time)

    def find(self, time: float, forecaster: str) -> tuple[int, bool]:
        """The place for a forecast of this time and forecaster, and whether it is taken."""
        times, forecasters = self.times(), self.forecasters
        end = bisect_right(times, time)
        if not end or times[end - 1] < time:
            return end, False
        place = bisect_left(forecasters, forecaster, bisect_left(times, time, 0, end), end)
        return place, place < end and forecasters[place] == forecaster

    def append(self, forecast: Forecast) -> bool:
        """Add a forecast at the end, and return whether that was possible.

        This is for building a `log.Run`: the forecast must have the same form as the others, and
        sort after them.
        """
        rows, forecasters, crowd = self.rows, self.forecasters, forecast.crowd_probability
        if rows:
            form, [last] = self.forms[0], _unpack_time(rows, -_ROW_BYTES)
            if form.kind != forecast.kind or form.labels != forecast.labels:
                return False
            if last >= forecast.time and (last, forecasters[-1]) >= _in_order(forecast):
                return False
        else:
            self._index_of_form(forecast)
        forecasters.append(forecast.forecaster)
        rows += _pack(forecast.time, forecast.stamp, nan if crowd is None else crowd, 0)
        self.values += forecast.values
        return True

    def insert(self, place: int, forecast: Forecast) -> None:
        """Add a forecast of any form, at the place that `find` gave."""
        index, crowd = self._index_of_form(forecast), forecast.crowd_probability
        row = _pack(forecast.time, forecast.stamp, nan if crowd is None else crowd, index)
        self._splice(place, [forecast.forecaster], row, forecast.values)

    def merge(self, run: "Forecasts") -> int:
        """Add the forecasts of a run, from its start, and return how many were added.

        None are added unless the run's form is the first of `forms`. Merging stops at a forecast
        whose time and forecaster are here already, since the caller must decide which of the two
        stands.
        """
        ours, [form] = self.forms[0], run.forms
        if ours.kind != form.kind or ours.labels != form.labels:
            return 0
        for at, (time, forecaster) in enumerate(zip(run.times(), run.forecasters, strict=True)):
            place, is_taken = self.find(time, forecaster)
            if is_taken:
                return at
            is_last = place == len(self.forecasters)  # Then the rest go at the end too.
            end = len(run.forecasters) if is_last else at + 1
            rows = run.rows[at * _ROW_BYTES : end * _ROW_BYTES]
            values = run.values[at * form.size : end * form.size]
            self._splice(place, run.forecasters[at:end], rows, values)
            if is_last:
                break
        return len(run)

    def take(self, places: Sequence[int]) -> "Forecasts":
        """A copy with only the forecasts at those places."""
        kept = np.zeros(len(self), np.bool_)
        kept[np.fromiter(places, np.intp, len(places))] = True
        rows = np.frombuffer(self.rows, np.int64).reshape(-1, _FIELDS)
        widths = np.array([form.size // 8 for form in self.forms], np.intp)[rows[:, _FORM]]
        rows = rows[kept]
        in_use = np.bincount(rows[:, _FORM], minlength=len(self.forms)) > 0
        rows[:, _FORM] = (in_use.cumsum() - 1)[rows[:, _FORM]]
        return Forecasts(
            list(map(copy, compress(self.forms, in_use.tolist()))),
            list(compress(self.forecasters, kept.tolist())),
            bytearray(rows.tobytes()),
            bytearray(np.frombuffer(self.values)[kept.repeat(widths)].tobytes()),
        )

    def only(self, places: Sequence[int]) -> "Forecasts":
        """Like `take`, but returns this very object if nothing is left out. Do not change it."""
        return self if len(places) == len(self) else self.take(places)

    def without(self, forecasters: Collection[str]) -> "Forecasts":
        """Like `only`, with the forecasts of everybody else."""
        if not forecasters:
            return self
        names = set(forecasters)
        return self.only([at for at, name in enumerate(self.forecasters) if name not in names])

    def stretch(self, start: int, end: int) -> "Forecasts":
        """A copy of the forecasts from one place up to another, with all the forms."""
        rows = self.rows[start * _ROW_BYTES : end * _ROW_BYTES]
        values = self.values[self._start(start) if start else 0 : self._start(end)]
        return Forecasts(self.forms, self.forecasters[start:end], rows, values)

    def starts_with(self, earlier: "Forecasts") -> bool:
        """Whether joining that stretch to the rest of these forecasts would give them all."""
        return (
            self.rows.startswith(earlier.rows)
            and self.values.startswith(earlier.values)
            and self.forecasters[: len(earlier)] == earlier.forecasters
            and self._start(len(earlier)) == len(earlier.values)
        )

    def followed_by(self, rest: "Forecasts") -> "Forecasts":
        """Join two stretches. The forms are those of the later, which is stored more often."""
        forecasters = list(map(intern, self.forecasters + rest.forecasters))
        return Forecasts(rest.forms, forecasters, self.rows + rest.rows, self.values + rest.values)

    def _splice(self, place: int, forecasters: list[str], rows: _Bytes, values: _Bytes) -> None:
        start = self._start(place)
        # Interned, each forecaster's name is one string, which stays in the processor's cache.
        self.forecasters[place:place] = map(intern, forecasters)
        self.rows[place * _ROW_BYTES : place * _ROW_BYTES] = rows
        self.values[start:start] = values

    def _index_of_form(self, forecast: Forecast) -> int:
        """The index of the forecast's form, which is added if it is new."""
        for index, form in enumerate(self.forms):
            if form.kind == forecast.kind and form.labels == forecast.labels:
                return index
        self.forms.append(ForecastForm(forecast.kind, forecast.labels, len(forecast.values)))
        return len(self.forms) - 1

    def _form_indices(self) -> "memoryview[int]":
        return memoryview(self.rows).cast("q")[_FORM::_FIELDS]

    def _start(self, place: int) -> int:
        """The offset of a forecast in `values`, counted from the end, where most changes are."""
        if len(self.forms) == 1:
            return place * self.forms[0].size
        later = (self.forms[index].size for index in self._form_indices()[place:])
        return len(self.values) - sum(later)

    def _unpacked(self, place: int, start: int) -> Forecast:
        time, stamp, crowd, index = _unpack(self.rows, place * _ROW_BYTES)
        form, forecaster = self.forms[index], self.forecasters[place]
        values = bytes(self.values[start : start + form.size])
        crowd = None if isnan(crowd) else crowd
        return Forecast(forecaster, time, stamp, form.kind, values, form.labels, crowd)
