"""Letting the things compared take turns, and printing the results as Markdown tables."""

from statistics import median
from typing import NamedTuple


class Target(NamedTuple):
    bound: float
    is_floor: bool = False
    unit: str = "×"

    def is_met_by(self, figure):
        return figure >= self.bound if self.is_floor else figure <= self.bound

    def __str__(self):
        return f"at {'least' if self.is_floor else 'most'} {self.bound:.3g}{self.unit}"


def at_least(bound):
    return Target(bound, is_floor=True)


def at_most(bound, unit="×"):
    return Target(bound, unit=unit)


def in_turns(turns, measures):
    """Each measure's result in each turn, by name. Every other turn goes in the reverse order."""
    results = {name: [] for name in measures}
    for turn in range(turns):
        for name in list(measures)[:: -1 if turn % 2 else 1]:
            results[name].append(measures[name]())
    return results


def ratios(these, those, figure=float):
    return [figure(this) / figure(that) for this, that in zip(these, those, strict=True)]


def middle(runs, figure):
    """The run with the median figure, or the higher of the two in the middle."""
    return sorted(runs, key=figure)[len(runs) // 2]


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*header):
    print()
    row(*header)
    row(*["---"] * len(header))


def results_table():
    table("What", "Result", "Target", "Met", "Each turn", "Measured")


def result(what, turns, target, measured, *, unit="×", void=""):
    """A row of `results_table`: the median of the turns. `void` says why it proves nothing."""
    figure, unit = median(turns), target.unit if target else unit
    verdict = void or (target and ("yes" if target.is_met_by(figure) else "NO"))
    each_turn = ", ".join(f"{each:.2f}" for each in turns)
    row(what, f"{figure:.2f}{unit}", target or "none", verdict or "", each_turn, measured)
