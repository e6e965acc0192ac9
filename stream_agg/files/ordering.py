"""Putting the events that were made from tables in order of time."""

from collections.abc import Callable
from typing import NamedTuple

from stream_agg.events import validation
from stream_agg.events.output import encode
from stream_agg.events.rejection import RefusedError
from stream_agg.events.times import format_time
from stream_agg.events.wire import ForecastEvent, QuestionEvent, ResolutionEvent

_RANKS = {QuestionEvent: 0, ForecastEvent: 1, ResolutionEvent: 2}


class DatedEvent(NamedTuple):
    """An encoded event that sorts by time, then by type, and then by content.

    At equal times, questions come before forecasts and forecasts before resolutions. The order of a
    table's rows has no effect on the order of its events.
    """

    time: float
    rank: int
    event: bytes
    line: int


def dated(
    time: float, event: QuestionEvent | ForecastEvent | ResolutionEvent, line: int
) -> DatedEvent:
    """Set the event's time and encode it. `line` is the line of the file that it comes from."""
    event.time = format_time(time)
    return DatedEvent(time, _RANKS[type(event)], encode(event), line)


def name_if_invalid(
    event: ForecastEvent, name: str, line: int, tell: Callable[[str], None]
) -> None:
    """Tell the user which file an invalid forecast is in.

    Its rejection will name only the source, which may be a hub or several tables.
    """
    try:
        validation.forecast(event, 0, 0)
    except RefusedError as refusal:
        tell(f"{name}: line {line}: {refusal.detail}")
