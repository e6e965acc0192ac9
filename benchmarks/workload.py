"""The benchmarks' stream: a fixed number of open questions, which fill up and are replaced."""

import math
import random
from dataclasses import dataclass
from statistics import NormalDist

from stream_agg.events.output import encode
from stream_agg.events.times import format_time

START = 1_600_000_000
HUB_LEVELS = [0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99]
_SCORES = {str(level): NormalDist().inv_cdf(level) for level in HUB_LEVELS}


@dataclass
class _Question:
    name: str
    truth: float
    waiting: list[int]


class Workload:
    """An endless iterator of (is a resolution, question, value).

    Forecasters differ in bias and noise. `progress` holds how far each question has got: its
    number of forecasts, or infinity once it is resolved.
    """

    def __init__(self, kind, *, crowd=500, per_question=50, open_questions=1000, keyed=True):
        self.keyed = keyed
        self.kind, self._per_question, self._random = kind, per_question, random.Random(0)
        draw = self._random
        self._crowd = [(draw.gauss(0, 0.3), draw.uniform(0.3, 1.5)) for _ in range(crowd)]
        self.progress, self._count = {}, 0
        # The first questions get fewer forecasts, so that resolutions come from the start.
        self._open = [self._ask(draw.randint(1, per_question)) for _ in range(open_questions)]

    def __iter__(self):
        return self

    def __next__(self):
        self._count += 1
        slot = self._random.randrange(len(self._open))
        question = self._open[slot]
        named = {"domain": "bench", "question": question.name}
        named["time"] = format_time(START + self._count)
        if not question.waiting:
            size = self._random.randint(self._per_question * 4 // 5, self._per_question * 6 // 5)
            self._open[slot], self.progress[question.name] = self._ask(size), math.inf
            outcome = (
                question.truth > 0 if self.kind == "binary" else round(100 + question.truth, 3)
            )
            return True, question.name, encode({"type": "resolution", **named, "outcome": outcome})
        author = question.waiting.pop()
        self.progress[question.name] += 1
        event = {"type": "forecast", **named, "forecaster": f"forecaster-{author}"}
        return False, question.name, encode(event | self._forecast(question, author))

    def _ask(self, size):
        name = f"question-{len(self.progress)}"
        self.progress[name] = 0
        authors = self._random.sample(range(len(self._crowd)), size)
        return _Question(name, self._random.gauss(0, 1), authors)

    def _forecast(self, question, author):
        bias, noise = self._crowd[author]
        belief = question.truth + self._random.gauss(bias, noise)
        if self.kind == "binary":
            return {"probability": round(1 / (1 + math.exp(-belief)), 3)}
        if self.kind == "numeric":
            return {"value": round(100 + belief, 3)}
        return {"quantiles": {k: round(100 + belief + noise * z, 3) for k, z in _SCORES.items()}}


def progress_of(consensus):
    """How far a question had got, by one of its consensus events."""
    return math.inf if consensus["status"] == "resolved" else consensus["forecasters"]
