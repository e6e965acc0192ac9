"""A simulated crowd with the faults of real ones: bias, noise and overlapping information."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, product
from operator import itemgetter
from typing import Any

import numpy as np
from scipy.special import ndtr

from stream_agg.events.output import encode
from stream_agg.events.times import format_time
from stream_agg.methods.arrays import Floats
from stream_agg.views import ViewSettings

VIEWS = {"people": ViewSettings(without_tags=("bot",)), "bots": ViewSettings(tags=("bot",))}

_DOMAINS = ("demand", "launches")
_GOODS = ("bicycles", "kettles", "tents", "lamps", "scooters", "radios", "kayaks")
_CLUES = 24
"""An outcome is the sum of this many independent clues, of which each forecaster sees some."""
_DAY = 86_400
_FIRST_DAY = 946_684_800
_DAYS_OPEN = 6
_DELPHI_EVERY, _REVEALED_AFTER, _DELPHI_DAYS = 4, 18, 27
"""Every fourth question gets a second, blind round. So many days after the question opens, that
round ends, and then the question resolves."""
_SIGNS = (
    ("The supplier has missed two deadlines.", "The supplier has delivered early."),
    ("The newest batch failed its safety test.", "The newest batch passed every test."),
    ("No shop has placed an order yet.", "Three chains have already ordered."),
    ("The advertising has been put off.", "The advertising is booked and paid for."),
    ("The factory is short of staff.", "The factory has added a night shift."),
)
"""The bad sign and the good one that each analyst gives as a reason."""


@dataclass(frozen=True)
class _Forecaster:
    name: str
    sees: Floats
    bias: float
    noise: float


def simulate(seed: int = 0) -> Iterator[bytes]:
    """Endless events, in order. Each simulated day opens a question in each domain."""
    random = np.random.default_rng(seed)
    crowd = list(_crowd(random))
    pending: dict[int, list[dict[str, Any]]] = {}
    for day in count():
        for domain in _DOMAINS:
            for days_on, event in _question(domain, day, crowd, random):
                time = _time(day + days_on)
                event |= {"domain": domain, "question": f"{domain}-{day}", "time": time}
                pending.setdefault(day + int(days_on), []).append(event)
        yield from map(encode, sorted(pending.pop(day), key=itemgetter("time")))


def introductions() -> Iterator[bytes]:
    """The events that tag the bots, which come before all others."""
    for domain, forecaster in product(_DOMAINS, _crowd(np.random.default_rng())):
        if forecaster.name.startswith("bot"):
            named = {"type": "forecaster", "domain": domain, "forecaster": forecaster.name}
            yield encode(named | {"time": _time(0), "tags": ["bot"]})


def _crowd(random: np.random.Generator) -> Iterator[_Forecaster]:
    def clues(share: float) -> Floats:
        return (random.random(_CLUES) < share).astype(np.float64)

    for number in range(5):
        yield _Forecaster(f"analyst-{number}", clues(0.8), 0.0, 0.15)
    for number in range(7):
        yield _Forecaster(f"optimist-{number}", clues(0.5), 0.8, 0.3)
    for number in range(5):
        yield _Forecaster(f"guesser-{number}", clues(0.2), 0.0, 1.2)
    headlines = clues(0.3)
    for number in range(7):
        yield _Forecaster(f"bot-{number}", headlines, 0.2, 0.1)


def _question(
    domain: str, day: int, crowd: list[_Forecaster], random: np.random.Generator
) -> Iterator[tuple[float, dict[str, Any]]]:
    """A question's events, each with the number of days after its opening."""
    clues = random.normal(0, _CLUES**-0.5, _CLUES)
    is_numeric, baseline = domain == "demand", round(500 + 80 * float(np.sin(day / 9)))
    terms = {"kind": "numeric", "baseline": baseline} if is_numeric else {"kind": "binary"}
    goods, week = _GOODS[day % 7], day // 7 + 1
    title = f"How many {goods} will sell" if is_numeric else f"Will the new {goods} launch"
    is_delphi = day % _DELPHI_EVERY == 0
    tags = [goods, "delphi"] if is_delphi else [goods]
    yield 0, {"type": "question", "title": f"{title} in week {week}?", "tags": tags, **terms}

    def forecast_by(forecaster: _Forecaster) -> dict[str, Any]:
        belief = clues @ forecaster.sees + random.normal(forecaster.bias, forecaster.noise)
        named = {"type": "forecast", "forecaster": forecaster.name}
        if is_numeric:
            return named | {"value": round(baseline + 40 * float(belief), 1)}
        doubt = np.sqrt(1.05 - forecaster.sees.mean())
        return named | {"probability": round(float(ndtr(belief / doubt)), 3)}

    for forecaster in crowd:
        event = forecast_by(forecaster)
        yield int(random.integers(4 * _DAYS_OPEN)) / 4, event
    if is_delphi:
        yield _DAYS_OPEN, {"type": "question", "reveals": _time(day + _REVEALED_AFTER)}
        for turn, (analyst, signs) in enumerate(zip(crowd, _SIGNS, strict=False), 1):
            event = forecast_by(analyst)
            is_hopeful = event["value"] > baseline if is_numeric else event["probability"] > 0.5
            yield _DAYS_OPEN + 2 * turn, event | {"rationale": signs[is_hopeful]}
    truth = float(clues.sum())
    outcome = round(baseline + 40 * truth, 1) if is_numeric else truth > 0
    yield _DELPHI_DAYS if is_delphi else _DAYS_OPEN, {"type": "resolution", "outcome": outcome}


def _time(days: float) -> str:
    return format_time(_FIRST_DAY + days * _DAY)
