"""Turning the bytes of input records into valid events, and rejections for what is not valid."""

import re
from itertools import accumulate

import msgspec

from stream_agg.events import limits, validation
from stream_agg.events.rejection import Origin, Reason, RefusedError, Rejection
from stream_agg.events.times import format_time, parse_time
from stream_agg.events.valid import INDEX_BITS, Declaration, Event, Exclusion, Forecast, Resolution
from stream_agg.events.wire import (
    DEFAULT_DOMAIN,
    ForecasterEvent,
    ForecastEvent,
    InputEvent,
    QuestionEvent,
)

_decode_event = msgspec.json.Decoder(InputEvent).decode
_decode_array = msgspec.json.Decoder(list[msgspec.Raw]).decode
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_REGISTRY_PREFIX_BYTES = 5
_OPEN_BRACE, _OPEN_BRACKET = b"{["


class Reader:
    """Reads the records of one partition or file, and collects `events` and `rejections`.

    For a file, `topic` is its name. `now` is the wall clock, and an event may be dated at most
    `max_future_seconds` after it.
    """

    def __init__(
        self,
        topic: str,
        partition: int,
        now: float,
        max_future_seconds: float = limits.MAX_FUTURE_SECONDS,
    ) -> None:
        self.topic, self.partition, self.now = topic, partition, now
        self.max_future_seconds = max_future_seconds
        self.events: list[Event | Exclusion] = []
        self.rejections: list[Rejection] = []
        self.ahead: list[float] = []
        """For each accepted event whose producer's clock seems wrong, how far ahead it is dated."""

    def read(self, value: bytes | None, key: bytes | None, offset: int, stamp: int) -> None:
        """Read one record, whose timestamp is `stamp` epoch milliseconds. Bad input never raises.

        If the record is an array, each element is an event of its own. A bad one is rejected with
        just its own bytes, and the others go through.
        """
        try:
            is_bare_object = value and value[0] == _OPEN_BRACE
            text = value if value and is_bare_object else _payload(value)
            if is_bare_object or not text.startswith(b"["):
                self._read_event(text, value or text, key, offset << INDEX_BITS, stamp)
                return
            elements = _elements(text)
        except RefusedError as refusal:
            self._reject(refusal, Origin(self.topic, self.partition, offset, key, value, stamp))
            return
        for position, element in enumerate(elements, offset << INDEX_BITS):
            try:
                self._read_event(element, element, key, position, stamp)
            except RefusedError as refusal:
                self._reject(
                    refusal, Origin(self.topic, self.partition, offset, key, element, stamp)
                )

    def undated(self, stamp: int) -> float:
        """The time to give an event that has none: its record's timestamp, in seconds."""
        if stamp < 0:
            detail = "the event has no time, and its record has no timestamp; give it a time"
            raise RefusedError("invalid", detail)
        return parse_time(stamp, "the record's timestamp")

    def _read_event(
        self, text: bytes, raw: bytes, key: bytes | None, position: int, stamp: int
    ) -> None:
        """Add the event in the JSON `text`, or raise. `raw` is what a dead letter would hold."""
        if len(text) + (len(key) if key else 0) > limits.MAX_EVENT_BYTES:
            detail = f"the event and its key have more than {limits.MAX_EVENT_BYTES} bytes"
            raise RefusedError("limit", detail)
        # Most events have no array and no brace but their first byte, so nothing is nested.
        if _OPEN_BRACKET in text or text.rfind(_OPEN_BRACE):
            _check_nesting(text)
        try:
            if not text.isascii():
                text.decode()  # The decoder does not look at the bytes of fields that it skips.
            given = _decode_event(text)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise _refusal(error) from None
        time = self.undated(stamp) if given.time is None else parse_time(given.time)
        if time > self.now + self.max_future_seconds:
            when = "the record's timestamp" if given.time is None else f"time {format_time(time)}"
            limit = f"{self.max_future_seconds:.12g} s ahead of the clock (max_future_seconds)"
            raise RefusedError("future_time", f"{when} is more than {limit}")
        self.events.append(self._validated(given, time, stamp, position, key, raw))
        if time > self.now + limits.CLOCK_TOLERANCE_SECONDS:
            self.ahead.append(time - self.now)

    def _validated(
        self,
        given: InputEvent,
        time: float,
        stamp: int,
        position: int,
        key: bytes | None,
        raw: bytes,
    ) -> Event | Exclusion:
        if isinstance(given, ForecasterEvent):
            origin = Origin(self.topic, self.partition, position >> INDEX_BITS, key, raw, stamp)
            forecaster = validation.identifier(given.forecaster)
            return Exclusion(_domain(given), forecaster, time, stamp, given.excluded, origin)
        body: Forecast | Declaration | Resolution
        if isinstance(given, ForecastEvent):
            body = validation.forecast(given, time, stamp)
        elif isinstance(given, QuestionEvent):
            body = validation.declaration(given, time, stamp)
        else:
            body = validation.resolution(given, time, stamp)
        return Event(
            _domain(given), validation.identifier(given.question), body, position, key, raw
        )

    def _reject(self, refusal: RefusedError, origin: Origin) -> None:
        self.rejections.append(Rejection(refusal.reason, refusal.detail, origin))


def _domain(event: InputEvent) -> str:
    return DEFAULT_DOMAIN if event.domain is None else validation.identifier(event.domain)


def _payload(value: bytes | None) -> bytes:
    """The JSON text, without a Schema Registry prefix, a byte-order mark or white space."""
    if value is None:
        raise RefusedError("malformed", "the record's value is null")
    if len(value) > limits.MAX_RECORD_BYTES:
        raise RefusedError("limit", f"the record has more than {limits.MAX_RECORD_BYTES} bytes")
    if value.startswith(b"\0"):
        value = value[_REGISTRY_PREFIX_BYTES:]
    if payload := value.removeprefix(b"\xef\xbb\xbf").strip():
        return payload
    raise RefusedError("malformed", "the record is empty")


def _elements(array: bytes) -> list[bytes]:
    try:
        return [bytes(element) for element in _decode_array(array)]
    except RecursionError:
        raise _too_deep() from None
    except msgspec.DecodeError as error:
        raise _refusal(error) from None


def _check_nesting(text: bytes) -> None:
    """Refuse JSON that is nested too deeply. Brackets inside strings do not count."""
    if text.count(b"[") + text.count(b"{") <= limits.MAX_NESTING:
        return
    brackets = _STRING.sub(b"", text).translate(None, _NOT_BRACKETS)
    depths = accumulate(1 if bracket in b"[{" else -1 for bracket in brackets)
    if any(depth > limits.MAX_NESTING for depth in depths):
        raise _too_deep()


def _too_deep() -> RefusedError:
    return RefusedError("limit", f"the JSON is nested more than {limits.MAX_NESTING} deep")


def _refusal(error: Exception) -> RefusedError:
    """The refusal, with its reason, for an error from decoding."""
    if isinstance(error, UnicodeDecodeError):
        return RefusedError("malformed", f"not UTF-8: {error.reason} at byte {error.start}")
    reason: Reason = "malformed"
    if isinstance(error, msgspec.ValidationError):
        reason = "limit" if "length <=" in str(error) else "invalid"
    return RefusedError(reason, f"{error!s:.300}")
