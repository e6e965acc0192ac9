"""A simulated forecast hub, whose weekly series rise and fall with a season."""

import numpy as np
from scipy import special

from stream_agg.methods import Panel
from tests.streams import START, forecast, question, resolution

DAY, WEEK = 86400, 7 * 86400
LEVELS = np.array([0.1, 0.5, 0.9])


def epidemic(kind="numeric", series=8, weeks=130, season=52, horizon=1, swing=1.5, turns=0.0):
    """Questions by week and then by series. Three forecasters expect no change.

    `swing` is the size of the seasonal wave of the logarithm, whose phase differs by series.
    `turns` is the size of shocks to growth that all series share, each of which lasts two weeks.
    """
    random = np.random.default_rng(0)
    week = np.arange(weeks + horizon)[:, None]
    wave = swing * np.sin(2 * np.pi * (week / season + random.uniform(0, 0.25, series)))
    shocks = turns * random.normal(size=week.shape)
    trend = (shocks + np.roll(shocks, 1, axis=0)).cumsum(axis=0)
    size = random.normal(5, 1, series)
    logs = size + wave + trend + random.normal(0, 0.03, wave.shape).cumsum(axis=0)
    guesses = logs[:-horizon].reshape(-1, 1, 1) + random.normal(0, 0.05, (weeks * series, 3, 1))
    opened = (START + WEEK * week[:weeks]).repeat(series)
    return Panel.of(
        kind,
        np.exp(guesses + (0.08 * special.ndtri(LEVELS) if kind == "quantile" else 0)),
        levels=LEVELS if kind == "quantile" else (),
        series=[f"s{number}" for number in range(series)] * weeks,
        time=opened[:, None],
        cutoff=opened + DAY,
        resolved=opened + horizon * WEEK - DAY,
        baseline=np.exp(logs[:-horizon]).ravel(),
        outcome=np.exp(logs[horizon:]).ravel(),
    )


def as_events(panel):
    """The input events of such a panel, in order of time."""
    events = []
    for at, name in enumerate(panel.question):
        rows = range(*panel.segments.offsets[at : at + 2])
        time, closes = panel.time[rows[0]] - START, panel.cutoff[at] - START
        declared = {"series": panel.series[at], "baseline": float(panel.baseline[at])}
        events.append(question(time, name, closes=closes, **declared))
        for row in rows:
            values = panel.values[row].tolist()
            given = {"value": values[0]}
            if panel.kind == "quantile":
                given = {"quantiles": dict(zip(map(str, panel.levels), values, strict=True))}
            events.append(forecast(panel.names[panel.forecaster[row]], time, name, **given))
        outcome = float(panel.outcome[at])
        events.append(resolution(panel.resolved[at] - START, name, outcome=outcome))
    return sorted(events, key=lambda event: event["time"])
