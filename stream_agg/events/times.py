"""Converting event times between their forms in JSON and epoch seconds, which all code uses."""

from datetime import UTC, datetime, timedelta

from stream_agg.events.rejection import RefusedError

_EPOCH = datetime(1970, 1, 1)
_EARLIEST, _LATEST = (datetime(*day, tzinfo=UTC).timestamp() for day in ((1, 1, 2), (9999, 12, 31)))
_COMPACT_DATE = len("20250104")
"""A string of more digits than this is epoch milliseconds, and not an ISO 8601 date."""


def parse_time(given: str | float) -> float:
    """Epoch seconds from ISO 8601, where no zone means UTC, or from epoch milliseconds."""
    try:
        if isinstance(given, str) and not (len(given) > _COMPACT_DATE and given.isdigit()):
            moment = datetime.fromisoformat(given)
            seconds = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        else:
            seconds = float(given) / 1000
    except ValueError:
        detail = f"time {given!r:.60} is neither ISO 8601 nor epoch milliseconds"
        raise RefusedError("invalid", detail) from None
    if seconds > _LATEST:
        raise RefusedError("future_time", f"time {given!r:.60} is past the year 9999")
    if seconds < _EARLIEST:
        raise RefusedError("invalid", f"time {given!r:.60} is before the year 1")
    return seconds


def format_time(seconds: float) -> str:
    """Epoch seconds as ISO 8601 in UTC."""
    return f"{(_EPOCH + timedelta(0, seconds)).isoformat()}Z"
