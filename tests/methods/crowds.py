"""Simulated crowds of numbers on which a model has little to gain and much to lose."""

import numpy as np

from stream_agg.methods import Aggregator, Panel


def calibrated(seed, questions=240, size=12, tails=np.inf, churn=False, drift=0.0, unit=1.0):
    """Forecasters who all see one signal through their own noise, and all miss a surprise.

    With `drift` the level wanders, and the baseline is where it stood. With `churn` each
    forecaster stays for a fifth of the questions.
    """
    random = np.random.default_rng(seed)
    baseline = 50 + drift * random.normal(size=questions).cumsum()
    signal = baseline + random.normal(size=questions)
    people = 5 * size if churn else size
    noise = random.standard_t(min(tails, 1e6), (questions, people))
    forecasts = signal[:, None] + noise * random.uniform(0.4, 1, people)
    if churn:
        first = np.arange(questions)[:, None] * (people - size) // questions
        forecasts[(np.arange(people) < first) | (np.arange(people) >= first + size)] = np.nan
    outcome = signal + random.normal(size=questions)
    fields = {"outcome": outcome * unit, "baseline": baseline * unit, "series": "s"}
    return Panel.of("numeric", forecasts * unit, **fields)


HARD = {
    "plain": {},
    "short": {"questions": 40},
    "three forecasters": {"size": 3},
    "heavy tails": {"tails": 1.5},
    "churn": {"churn": True},
    "wandering, in odd units": {"drift": 2.0, "unit": 1e-7},
}


def loss_from_a_cold_start(method, pool, **crowd):
    """The method's absolute error over the pool's, with a refit whenever the past has doubled."""
    losses = np.zeros(2)
    for seed in range(4):
        panel, aggregator, start = calibrated(seed, **crowd), Aggregator(method), 0
        while start < len(panel):
            asked = panel.take(slice(start, start := max(2 * start, 10)))
            for at, each in enumerate((aggregator, Aggregator(pool))):
                losses[at] += np.abs(each.predict(asked).values[:, 0] - asked.outcome).sum()
            aggregator = aggregator.fit(panel.take(slice(start)))
    return losses[0] / losses[1]
