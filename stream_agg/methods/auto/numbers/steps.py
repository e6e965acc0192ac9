"""The corrections of the stack for numbers, gathered into the steps that explain a consensus."""

from collections.abc import Iterator, Sequence

from stream_agg.methods.arrays import Floats
from stream_agg.methods.base import Step

VOTES = "Copies and old forecasts count less"
STEPS = {
    "Weights by track record": ("median", "best_forecasters"),
    "Groups of forecasters (LVBC)": ("lvbc",),
    "Shared information counts once": ("partial_information",),
    "The change from the baseline": ("change_from_baseline",),
    "The domain's bias": ("domain_bias",),
    "The series' bias": ("series_bias", "latest_errors"),
    "The season": ("seasonal_error", "seasonal_growth"),
    "The trend that the series share": ("shared_acceleration", "shared_turn", "shared_level"),
    "The series' usual level": ("usual_level",),
    "The width of the intervals": (
        *("stated_width", "tails", "disagreement", "usual_error", "small_crowd"),
        *("width_with_growth", "usual_width"),
    ),
}


def corrected(pool: Floats, names: Sequence[str], terms: Floats) -> Iterator[Step]:
    """The pool after each step. `terms` is questions × columns × the corrections in `names`."""
    for step, group in STEPS.items():
        pool = pool + terms[..., [at for at, name in enumerate(names) if name in group]].sum(axis=2)
        yield step, pool
