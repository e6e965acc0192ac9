"""`auto` on simulated crowds whose mean or median is hard to beat, over a domain's first questions.

Run as `python -m benchmarks.hard_crowds`. Each crowd has 12 forecasters. Every question is
predicted before its outcome is learned, and `auto` is refitted as often as in `replay`.
"""

import argparse
from math import ceil

import numpy as np
from scipy import special

from stream_agg.methods import Aggregator, Panel, create, scores
from stream_agg.methods.auto import Auto

QUESTIONS, FORECASTERS = SHAPE = 200, 12
POOLS = ("mean", "median")


def votes_by_chance(random):
    chance = special.expit(random.normal(0, 1.5, QUESTIONS))
    votes = random.random(SHAPE) < chance[:, None]
    return Panel.of("binary", votes, outcome=random.random(QUESTIONS) < chance)


def votes_by_knowledge(random, right):
    outcome = random.random(QUESTIONS) < 0.5
    return Panel.of("binary", (random.random(SHAPE) < right) == outcome[:, None], outcome=outcome)


def numbers(random, errors, surprise=0.0):
    signal = random.normal(0, 3, QUESTIONS)
    return Panel.of("numeric", signal[:, None] + errors, outcome=random.normal(signal, surprise))


def half_exact(random, is_exact, surprise=0.0):
    return numbers(random, random.normal(size=SHAPE) * np.where(is_exact, 0.01, 1), surprise)


_HALF = np.arange(FORECASTERS) < FORECASTERS / 2
CROWDS = {
    "Votes of 0 or 1, cast with the true probability": votes_by_chance,
    "Votes of 0 or 1, each right 65% of the time": lambda r: votes_by_knowledge(r, 0.65),
    "Half the crowd is nearly exact": lambda r: half_exact(r, _HALF),
    "The same, with a surprise in every outcome": lambda r: half_exact(r, _HALF, surprise=1),
    "A different half is nearly exact each time": lambda r: half_exact(r, r.random(SHAPE) < 0.5),
    "Cauchy errors": lambda r: numbers(r, r.standard_cauchy(SHAPE)),
    "Student's t errors, 2 degrees of freedom": lambda r: numbers(r, r.standard_t(2, SHAPE), 0.3),
    "Log-normal errors": lambda r: numbers(r, r.lognormal(size=SHAPE) - 1, surprise=0.5),
}
"""The tests hold `auto` to within 3% of the better pool on these. The next are only shown."""
OTHER_CROWDS = {
    "Votes of 0 or 1, each right 80% of the time": lambda r: votes_by_knowledge(r, 0.8),
    "Normal errors": lambda r: numbers(r, r.normal(size=SHAPE)),
    "The same, with a surprise in every outcome": lambda r: numbers(r, r.normal(size=SHAPE), 1),
}


def against_better_pool(crowd, runs, patience=Auto.patience):
    """`auto`'s total loss over seeded runs, divided by the lower of the mean's and the median's."""
    totals = np.zeros(3)
    for seed in range(runs):
        panel, aggregator, known = crowd(np.random.default_rng(seed)), Aggregator(Auto()), 0
        while known < QUESTIONS:
            asked = panel.take(slice(known, known := known + max(ceil(patience * known), 1)))
            for at, each in enumerate((aggregator, *(Aggregator(create(n)) for n in POOLS))):
                values = each.predict(asked).values
                totals[at] += scores.loss(panel.kind, values, asked.outcome, panel.levels).sum()
            aggregator = aggregator.fit(panel.take(slice(known)))
    return totals[0] / totals[1:].min()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=8)
    runs = parser.parse_args().runs
    print("| Crowd | vs the better pool |\n|---|--:|")
    for name, crowd in [*CROWDS.items(), *OTHER_CROWDS.items()]:
        print(f"| {name} | {against_better_pool(crowd, runs):.3f} |", flush=True)


if __name__ == "__main__":
    main()
