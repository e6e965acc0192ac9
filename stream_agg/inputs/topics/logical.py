"""Logical types: times and decimals that a schema stores as integers or bytes.

No conversion raises. What cannot be converted stays as it is, since it may lie in a column that no
event needs, like a date of "infinity".
"""

from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
from msgspec import Struct

Conversion = Callable[[Any], Any]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MAX_DECIMAL_BYTES, _MAX_SCALE = 128, 300
"""Far beyond what a float can hold, and small enough to keep the arithmetic quick."""


class Unset(Struct, frozen=True, gc=False):
    """A number or flag that Protobuf did not write, which may mean zero or nothing at all."""

    zero: Any

    def __bool__(self) -> bool:
        return False


def timestamp(in_a_second: int, count: Any) -> Any:
    """The moment that lies so many fractions of a second after the epoch."""
    if type(count) is not int:
        return count
    try:
        return _EPOCH + timedelta(0, 0, count * 1_000_000 // in_a_second)
    except OverflowError:
        return count


def day(count: Any) -> Any:
    """The date that lies so many days after the epoch."""
    try:
        return date.fromordinal(_EPOCH.toordinal() + count)
    except (OverflowError, TypeError, ValueError):
        return count


def decimal(scale: Any, unscaled: Any) -> Any:
    """A big-endian two's-complement integer over 10 to the power `scale`. An int if that is 0."""
    is_sound = type(unscaled) is bytes and len(unscaled) <= _MAX_DECIMAL_BYTES
    if not (is_sound and type(scale) is int and abs(scale) <= _MAX_SCALE):
        return unscaled
    number = int.from_bytes(unscaled, signed=True)
    try:
        return number / 10**scale if scale > 0 else number * 10**-scale
    except OverflowError:
        return unscaled


def single_precision(number: float) -> float:
    """The shortest decimal that a 32-bit float stands for: 0.7, and not 0.699999988."""
    return float(str(np.float32(number)))


_MILLISECONDS, _MICROSECONDS, _NANOSECONDS = (partial(timestamp, 10**n) for n in (3, 6, 9))

TIMES: dict[str, Conversion] = {
    "date": day,
    "timestamp-millis": _MILLISECONDS,
    "timestamp-micros": _MICROSECONDS,
    "timestamp-nanos": _NANOSECONDS,
    "local-timestamp-millis": _MILLISECONDS,
    "local-timestamp-micros": _MICROSECONDS,
    "local-timestamp-nanos": _NANOSECONDS,
    "org.apache.kafka.connect.data.Date": day,
    "org.apache.kafka.connect.data.Timestamp": _MILLISECONDS,
    "io.debezium.time.Date": day,
    "io.debezium.time.Timestamp": _MILLISECONDS,
    "io.debezium.time.MicroTimestamp": _MICROSECONDS,
    "io.debezium.time.NanoTimestamp": _NANOSECONDS,
}
"""By their names in Avro, Kafka Connect and Debezium. A time without a zone is taken as UTC."""
