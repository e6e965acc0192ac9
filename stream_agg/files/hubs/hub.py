"""Reading a hub's folder as events, one round at a time."""

import time
from collections import Counter
from collections.abc import Iterator
from heapq import heappop, heappush
from pathlib import Path

from stream_agg.events.times import format_time
from stream_agg.events.wire import ForecastEvent, QuestionEvent, ResolutionEvent
from stream_agg.files.flags import FileFlags
from stream_agg.files.hubs.config import KINDS_OF_OUTPUT, HubConfig
from stream_agg.files.hubs.models import RoundReader, Task, submissions
from stream_agg.files.hubs.targets import DEFAULT_DELAY_DAYS, TargetData
from stream_agg.files.ordering import DatedEvent, dated, name_if_invalid
from stream_agg.files.source import Line


class Hub:
    """Iterating over a hub gives its events in order of time.

    Its files do not say when they were submitted, so each forecast is dated at its round's
    deadline.
    """

    def __init__(self, folder: Path, flags: FileFlags) -> None:
        self.config, self._flags = HubConfig.read(folder), flags
        self.tasks: dict[tuple[str, str], Task] = {}
        """The hub's task for each domain and question read so far, which the export needs."""
        self._skipped: Counter[str] = Counter()
        self._unresolved: Counter[str] = Counter()

    def __iter__(self) -> Iterator[Line]:
        rounds = submissions(self.config, self._flags)
        deadlines = sorted((self.config.deadline(round_id), round_id) for round_id in rounds)
        data = TargetData(self.config, self._flags, deadlines[-1][0])
        pending: list[DatedEvent] = []
        for deadline, round_id in deadlines:
            for event in self._round(round_id, rounds[round_id], deadline, data):
                heappush(pending, event)
            while pending and pending[0].time < deadline:
                due = heappop(pending)
                yield due.line, due.event
        yield from ((each.line, each.event) for each in sorted(pending))
        self._report(data)

    def _round(
        self, round_id: str, files: list[tuple[str, Path]], deadline: float, data: TargetData
    ) -> Iterator[DatedEvent]:
        """The forecasts, questions and resolutions of one round, in no particular order."""
        reader = RoundReader(self.config, round_id, self._flags, self._skipped)
        # No event is dated in the future, even if the round is still open.
        now = time.time()
        made = min(deadline, now)
        lines: dict[Task, int] = {}
        options: dict[Task, dict[str, None]] = {}
        for model, path in files:
            for task, values, line in reader.forecasts(path):
                event = ForecastEvent(domain=task.domain, question=task.question, forecaster=model)
                if task.output_type == "quantile":
                    event.quantiles = dict(sorted(values.items(), key=lambda each: float(each[0])))
                elif task.output_type == "pmf":
                    event.probabilities = dict(sorted(values.items()))
                    options.setdefault(task, {}).update(dict.fromkeys(values))
                else:
                    event.value = values[""]
                name_if_invalid(event, str(path), line, self._flags.tell)
                lines.setdefault(task, line)
                yield dated(made, event, line)
        for task, line in lines.items():
            self.tasks[task.domain, task.question] = task
            outcomes = data.outcomes(task, deadline) if deadline < now else []
            declaration = _declaration(task, deadline, sorted(options.get(task, ())), data)
            yield dated(made, declaration, line)
            for known, outcome, line in outcomes:
                assert known is not None
                yield dated(
                    min(known, now),
                    ResolutionEvent(domain=task.domain, question=task.question, outcome=outcome),
                    line,
                )
            self._unresolved[task.target.target_id] += not outcomes

    def _report(self, data: TargetData) -> None:
        """Tell the user what was skipped or assumed."""
        notes = [f"rows skipped for {why}: {count}" for why, count in sorted(self._skipped.items())]
        notes += [
            f"questions of {target!r} with no outcome in the target data: {count}"
            for target, count in sorted((+self._unresolved).items())
        ]
        if data.is_assumed and self._flags.delay is None:
            notes.append(
                "target data without as_of may hold later revisions, and counts as published "
                f"{DEFAULT_DELAY_DAYS} days after the time it covers; --delay changes that"
            )
        for note in notes:
            self._flags.tell(f"{self.config.folder}: {note}")


def _declaration(task: Task, deadline: float, named: list[str], data: TargetData) -> QuestionEvent:
    """The `question` event of a task. `named` holds the options that its forecasts mention."""
    event = QuestionEvent(
        domain=task.domain,
        question=task.question,
        kind=KINDS_OF_OUTPUT[task.output_type],
        closes=format_time(deadline),
        series=task.series,
    )
    output = task.model_task.output_type[task.output_type]
    if task.output_type == "pmf":
        # The hub's order, which for an ordinal target is the order of size.
        listed = [str(each) for each in output.output_type_id.values if str(each) in named]
        event.options = list(dict.fromkeys([*listed, *named]))
    else:
        event.baseline = data.baseline(task, deadline)
        event.lower_bound, event.upper_bound = output.value.minimum, output.value.maximum
    return event
