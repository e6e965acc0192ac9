"""Events that were made from tables, on their way out in event-time order."""

from collections.abc import Callable
from typing import NamedTuple

from stream_agg.events import validation
from stream_agg.events.output import encode
from stream_agg.events.rejection import RefusedError
from stream_agg.events.times import format_time
from stream_agg.events.wire import ForecastEvent, InputEvent, QuestionEvent, ResolutionEvent

_RANKS = {QuestionEvent: 0, ForecastEvent: 1, ResolutionEvent: 2}


class DatedEvent(NamedTuple):
    """These sort by time and then by content, so the order of rows leaves no trace."""

    time: float
    rank: int
    event: bytes
    line: int


def dated(time: float, event: InputEvent, line: int) -> DatedEvent:
    event.time = format_time(time)
    return DatedEvent(time, _RANKS[type(event)], encode(event), line)


def name_if_invalid(
    event: ForecastEvent, name: str, line: int, tell: Callable[[str], None]
) -> None:
    """A rejection names only its source. Where that has many files, this says which it was."""
    try:
        validation.forecast(event, 0, 0)
    except RefusedError as refusal:
        tell(f"{name}: line {line}: {refusal.detail}")
