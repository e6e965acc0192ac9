"""One method's scores on each question, before any scaling."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from stream_agg.events.kinds import BAND_LEVELS, PROBABILITY_KINDS
from stream_agg.methods import Consensus, Panel, scores
from stream_agg.methods.arrays import Floats, Ints, regrid

_BINS = 10
_LEVELS = np.array(BAND_LEVELS)


@dataclass(frozen=True, eq=False)
class Scoresheet:
    """Arrays with an entry for each question, which is NaN where the score does not apply.

    `calibration` is the exception: it is a table of sums over all questions.
    """

    ready: Floats
    loss: Floats
    log_score: Floats
    point: Floats
    """The probability of yes, the value or the median."""
    covered_50: Floats
    covered_90: Floats
    calibration: Floats
    """Count, Σ stated probability and Σ happened, for each tenth of probability or band level."""

    @classmethod
    def blank(cls, questions: int) -> "Scoresheet":
        """A scoresheet on which nothing is recorded yet."""
        columns = (np.full(questions, np.nan) for _ in fields(cls)[:-1])
        return cls(*[*columns, np.zeros((_BINS, 3))])

    @classmethod
    def join(cls, sheets: Sequence["Scoresheet"]) -> "Scoresheet":
        """Concatenate the scoresheets of several domains, and add up their calibration."""
        *columns, tables = ([getattr(sheet, each.name) for sheet in sheets] for each in fields(cls))
        return cls(*[*map(np.concatenate, columns), np.sum(tables, axis=0)])

    def record(self, places: Ints, panel: Panel, consensus: Consensus, outcome: Floats) -> None:
        """Score the consensus on a panel, whose questions are at `places` in this scoresheet."""
        values = consensus.values
        self.ready[places] = consensus.ready
        self.loss[places] = scores.loss(panel.kind, values, outcome, panel.levels)
        if panel.kind == "quantile":
            self.point[places] = regrid(values, panel.levels, np.array([0.5]))[:, 0]
            self._record_band(places, regrid(values, panel.levels, _LEVELS), outcome)
        elif panel.kind != "choice":
            self.point[places] = values[:, 0]
        if panel.kind == "numeric":
            given = ~np.isnan(consensus.band[:, 0])
            self._record_band(places[given], consensus.band[given], outcome[given])
        if panel.kind in PROBABILITY_KINDS:
            self.log_score[places] = scores.log_score(values, outcome)
            tenth = np.minimum(values * _BINS, _BINS - 1).astype(np.int64)
            self._add_to_calibration(tenth, values, scores.indicator(values, outcome))

    def _record_band(self, places: Ints, band: Floats, outcome: Floats) -> None:
        self.covered_50[places] = scores.covered(band, outcome, _LEVELS, 0.5)
        self.covered_90[places] = scores.covered(band, outcome, _LEVELS, 0.9)
        column = np.broadcast_to(np.arange(len(_LEVELS)), band.shape)
        self._add_to_calibration(
            column, _LEVELS[column], (outcome[:, None] <= band).astype(np.float64)
        )

    def _add_to_calibration(self, bins: Ints, stated: Floats, happened: Floats) -> None:
        for at, weights in enumerate((None, stated.ravel(), happened.ravel())):
            self.calibration[:, at] += np.bincount(bins.ravel(), weights, _BINS)
