"""What distribution a quantile forecast stands for, in each of the forms that it can be given in.

Each form is a class that holds a table with a row for each forecast. `at` gives the quantiles that
methods pool and that are scored, and `curves` gives the whole distribution functions.
"""

from dataclasses import dataclass
from math import erfc, sqrt

import numpy as np
import scipy

from stream_agg.methods.arrays import Floats, regrid
from stream_agg.methods.curves import Curves

_NORMAL_LEVELS = np.array([erfc(-z / sqrt(2)) / 2 for z in np.linspace(-6.5, 6.5, 261)])
"""Straight lines between these levels follow a normal distribution function to within 0.0001."""
_TAIL_SHARES = np.array([erfc(z / sqrt(2)) for z in np.linspace(0, 5, 41)[1:]])
"""At each point of a tail, the share of its mass that lies further out."""
_TAIL_MASSES = (1e-12, 0.999)
"""A tail is shaped as if its mass were within these, where the normal scale is finite."""
_HAIR = 1e-6
"""How far mass above a CDF's only point reaches, relative to that point's value."""

_ABSURD = 1e6
"""A mixture leaves out a forecast this many times larger than the crowd's and the thresholds."""
_ROUNDING = 1e-14
"""A pooled quantile may be off by this share of its size."""
_DECIMALS = 12
"""A published probability is rounded, so that 0.3 does not come out as 0.30000000000000004."""


@dataclass(frozen=True, eq=False)
class Quantiles:
    """Quantiles at the same levels, joined by straight lines on the normal scale."""

    table: Floats
    levels: Floats

    def at(self, levels: Floats) -> Floats:
        is_same = np.array_equal(levels, self.levels)
        return self.table if is_same else regrid(self.table, self.levels, levels)

    def curves(self) -> Curves:
        levels = np.union1d(self.levels, _NORMAL_LEVELS)
        values = np.maximum.accumulate(self.at(levels), axis=1)
        return Curves.of(values, np.concatenate([[0], levels[1:-1], [1]]))


@dataclass(frozen=True, eq=False)
class Draws:
    """Sorted draws that are all equally likely. Every quantile is one of them."""

    table: Floats

    def at(self, levels: Floats) -> Floats:
        ranks = np.ceil(levels * self.table.shape[1] - 1e-10).astype(np.int64)
        return self.table[:, ranks - 1]

    def curves(self) -> Curves:
        count = self.table.shape[1]
        steps = (np.arange(count + 1) / count).repeat(2)[1:-1]
        return Curves.of(self.table.repeat(2, axis=1), steps)


@dataclass(frozen=True, eq=False)
class CdfPoints:
    """Points of distribution functions, joined by straight lines.

    Mass beyond an end lies in a normal tail, which stops at the question's bound. That is the tail
    of the normal distribution through the end and the middle of the given mass, with a standard
    deviation of at most the distance between the two ends.
    """

    values: Floats
    probabilities: Floats
    lower_bound: float = -np.inf
    upper_bound: float = np.inf

    def at(self, levels: Floats) -> Floats:
        return self.curves().quantiles(levels)

    def curves(self) -> Curves:
        x, p = self.values, self.probabilities
        first, last = x[:, :1], x[:, -1:]
        middle, half = self._middle()
        reach, beyond = _tail(p[:, :1], half, middle - first, last - first)
        low = np.maximum(first - reach, np.minimum(first, self.lower_bound))[:, ::-1]
        below = beyond[:, ::-1]
        width = np.where(last > first, last - first, _HAIR * np.where(last, np.abs(last), 1))
        reach, beyond = _tail(1 - p[:, -1:], 1 - half, last - middle, width)
        high = np.minimum(last + reach, np.maximum(last, self.upper_bound))
        above = np.maximum(1 - beyond, p[:, -1:])
        return Curves.of(np.hstack([low, x, high]), np.hstack([below, p, above]))

    def _middle(self) -> tuple[Floats, Floats]:
        """The value and probability at which each row has half of the mass between its ends."""
        x, p = self.values, self.probabilities
        half = (p[:, :1] + p[:, -1:]) / 2
        rise = np.diff(p)
        passed = np.divide(half - p[:, :-1], rise, out=1.0 * (p[:, 1:] < half), where=rise > 1e-300)
        return x[:, :1] + (passed.clip(0, 1) * np.diff(x)).sum(axis=1, keepdims=True), half


def _tail(mass: Floats, inner: Floats, distance: Floats, widest: Floats) -> tuple[Floats, Floats]:
    """The points of a tail: how far each lies past the end, and how much mass lies past it.

    `mass` lies past the end, and `inner` past a point that is `distance` further in.
    """
    shaped = mass.clip(*_TAIL_MASSES)
    end = scipy.special.ndtri(shaped)
    span = scipy.special.ndtri(inner.clip(*_TAIL_MASSES)) - end
    deviation = np.divide(distance, span, out=widest.copy(), where=distance < widest * span)
    reach = (mass > 0) * deviation * (end - scipy.special.ndtri(shaped * _TAIL_SHARES))
    return reach, mass * np.append(_TAIL_SHARES[:-1], 0)


Form = Quantiles | Draws | CdfPoints


@dataclass(frozen=True, eq=False)
class Distributions:
    """One question's standing forecasts as they were given, and the thresholds that it declares."""

    forms: list[Form]
    thresholds: Floats

    def curves(self) -> Curves:
        return Curves.joined([form.curves() for form in self.forms])

    def of_mixture(self, levels: Floats, low: float, high: float) -> tuple[Floats, Floats]:
        """The quantiles of the mean of the distributions, and its CDF at the thresholds.

        `low` and `high` are the question's bounds, or NaN. Mass beyond one is moved onto it.
        """
        curves = self._mixed()
        cdf = self._cdf(curves, low, high)
        # Rounding must not put a quantile on the wrong side of a threshold.
        fences = np.concatenate([[-np.inf], self.thresholds, [np.inf]])
        least = np.nextafter(fences[cdf.searchsorted(levels)], np.inf)
        most = fences[cdf.searchsorted(levels, "right") + 1]
        return _bounded(curves.mixture_quantiles(levels).clip(least, most), low, high), cdf

    def of_quantiles(
        self, quantiles: Floats, levels: Floats, low: float, high: float
    ) -> tuple[Floats, Floats]:
        """Like `of_mixture`, for a consensus that is known only by its quantiles.

        One that rounding has lifted off a threshold is put back. Otherwise a point mass at 0.1
        could be pooled to just above it, and be missed there.
        """
        passed = self.thresholds.searchsorted(quantiles, "right")
        below = np.append(-np.inf, self.thresholds)[passed]
        is_on = quantiles - below <= _ROUNDING * np.abs(quantiles)
        quantiles = _bounded(np.where(is_on, below, quantiles), low, high)
        return quantiles, self._cdf(Quantiles(quantiles[None], levels).curves(), low, high)

    def _cdf(self, curves: Curves, low: float, high: float) -> Floats:
        cdf = curves.mixture_cdf(self.thresholds).round(_DECIMALS)
        return np.where(self.thresholds >= high, 1.0, np.where(self.thresholds < low, 0.0, cdf))

    def _mixed(self) -> Curves:
        """The curves that go into the question's mixture: all but the absurd ones.

        The limit is far wider than that of other pools, since a mixture is meant to show a small
        camp that is far from a narrow crowd.
        """
        curves = self.curves()
        ends = curves.quantiles(np.array([0.01, 0.99]))
        sizes = np.abs(ends).max(axis=1)
        usual = max(np.sort(sizes)[len(sizes) // 2], np.abs(self.thresholds).max(initial=0))
        return curves.keep(sizes <= _ABSURD * usual) if usual else curves


def _bounded(quantiles: Floats, low: float, high: float) -> Floats:
    return np.fmin(np.fmax(np.maximum.accumulate(quantiles), low), high)
