"""The benchmarks' streams of events. Each is the same at every run."""

import math
import random
from dataclasses import dataclass, field
from statistics import NormalDist

from stream_agg.events.output import encode
from stream_agg.events.times import format_time

DOMAIN = "bench"
START = 1_600_000_000
HUB_LEVELS = [0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99]
_SCORES = {str(level): NormalDist().inv_cdf(level) for level in HUB_LEVELS}


@dataclass
class _Question:
    domain: str
    name: str
    truth: float
    authors: list[int] = field(default_factory=list)


class _Stream:
    """An endless iterator of (is a resolution, question, value).

    Forecasters differ in bias and noise, and no two events have the same time. `progress` holds
    how far each question has got: its number of forecasts, or infinity once it is resolved.
    """

    keyed = True

    def __init__(self, kind, crowd, domains=1):
        self.kind, self._random = kind, random.Random(0)
        draw = self._random
        self._crowd = [(draw.gauss(0, 0.3), draw.uniform(0.3, 1.5)) for _ in range(crowd)]
        self._domains = [DOMAIN, *(f"{DOMAIN}-{number}" for number in range(1, domains))]
        self.progress, self._count = {}, 0

    def __iter__(self):
        return self

    def progress_of(self, consensus):
        """How far a question had surely got, by one of its consensus events."""
        return math.inf if consensus["status"] == "resolved" else consensus["forecasters"]

    def _ask(self):
        number = len(self.progress)
        name = f"question-{number}"
        self.progress[name] = 0
        return _Question(self._domains[number % len(self._domains)], name, self._random.gauss(0, 1))

    def _history(self):
        """Resolved questions for a model to learn from."""
        for _ in range(500):
            question = self._ask()
            authors = self._random.sample(range(len(self._crowd)), 20)
            yield from (self._forecast(question, author) for author in authors)
            yield self._resolve(question)

    def _forecast(self, question, author):
        self.progress[question.name] += 1
        bias, noise = self._crowd[author]
        belief = question.truth + self._random.gauss(bias, noise)
        event = self._event("forecast", question) | {"forecaster": f"forecaster-{author}"}
        if self.kind == "binary":
            event["probability"] = round(1 / (1 + math.exp(-belief)), 3)
        elif self.kind == "numeric":
            event["value"] = round(100 + belief, 3)
        else:
            event["quantiles"] = {k: round(100 + belief + noise * z, 3) for k, z in _SCORES.items()}
        return False, question.name, encode(event)

    def _resolve(self, question):
        self.progress[question.name] = math.inf
        outcome = question.truth > 0 if self.kind == "binary" else round(100 + question.truth, 3)
        event = self._event("resolution", question) | {"outcome": outcome}
        return True, question.name, encode(event)

    def _event(self, type_name, question):
        self._count += 1
        self._time = format_time(START + self._count)
        named = {"domain": question.domain, "question": question.name}
        return {"type": type_name, **named, "time": self._time}


class Workload(_Stream):
    """A fixed number of open questions, each of which fills up, is resolved and is replaced."""

    def __init__(
        self, kind, *, crowd=500, per_question=50, open_questions=1000, keyed=True, domains=1
    ):
        super().__init__(kind, crowd, domains)
        self.keyed, self._sizes = keyed, (per_question * 4 // 5, per_question * 6 // 5)
        # The first questions get fewer forecasts, so that resolutions come from the start.
        self._open = [self._ask_some(1, per_question) for _ in range(open_questions)]

    def __next__(self):
        slot = self._random.randrange(len(self._open))
        question = self._open[slot]
        if question.authors:
            return self._forecast(question, question.authors.pop())
        self._open[slot] = self._ask_some(*self._sizes)
        return self._resolve(question)

    def _ask_some(self, fewest, most):
        question, size = self._ask(), self._random.randint(fewest, most)
        question.authors = self._random.sample(range(len(self._crowd)), size)
        return question


class Revisions(_Stream):
    """Questions that the whole crowd has forecast in `opening`, and then goes on revising."""

    def __init__(self, kind, *, crowd, questions):
        super().__init__(kind, crowd)
        self._open = [self._ask() for _ in range(questions)]
        self._progress_at = {}

    def opening(self):
        yield from self._history()
        for question in self._open:
            yield from (self._forecast(question, author) for author in range(len(self._crowd)))

    def __next__(self):
        question = self._open[self._count % len(self._open)]
        event = self._forecast(question, self._random.randrange(len(self._crowd)))
        self._progress_at[question.name, self._time] = self.progress[question.name]
        return event

    def progress_of(self, consensus):
        """A revision adds no forecaster, so it is known by its time.

        A consensus has the time of its model if that is newer, and then proves nothing.
        """
        return self._progress_at.get((consensus["question"], consensus["time"]), 0)


class OpenQuestions(_Stream):
    """Many open questions with few forecasts. After `opening`, a twentieth of events resolve one.

    The event after a resolution opens a question in its place.
    """

    FORECASTS_EACH = 5

    def __init__(self, kind, *, questions):
        super().__init__(kind, crowd=500)
        self.open = [self._ask() for _ in range(questions)]
        self._vacant = None

    def opening(self):
        yield from self._history()
        for question in self.open:
            yield from (self._forecast_anew(question) for _ in range(self.FORECASTS_EACH))

    def __next__(self):
        if (slot := self._vacant) is not None:
            self.open[slot], self._vacant = self._ask(), None
            return self._forecast_anew(self.open[slot])
        slot = self._random.randrange(len(self.open))
        if self._count % 20:
            return self._forecast_anew(self.open[slot])
        self._vacant = slot
        return self._resolve(self.open[slot])

    def _forecast_anew(self, question):
        while (author := self._random.randrange(len(self._crowd))) in question.authors:
            pass
        question.authors.append(author)
        return self._forecast(question, author)
