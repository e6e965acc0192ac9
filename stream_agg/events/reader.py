"""Turning the bytes of input records into valid events, and rejections for what is not valid."""

from contextlib import suppress

from stream_agg.events import bulk, decoding, limits, validation
from stream_agg.events.columns import WORTH_COLUMNS, Columns
from stream_agg.events.records import InputRecords
from stream_agg.events.rejection import Origin, RefusedError, Rejection
from stream_agg.events.times import check_timestamp, format_time, parse_time
from stream_agg.events.valid import (
    INDEX_BITS,
    Declaration,
    Event,
    Exclusion,
    Forecast,
    Resolution,
    ThresholdDeclaration,
    WholeForm,
)
from stream_agg.events.wire import (
    DEFAULT_DOMAIN,
    ForecasterEvent,
    ForecastEvent,
    InputEvent,
    QuestionEvent,
)


class Reader:
    """Reads the records of one partition or file, and collects `events` and `rejections`.

    For a file, `topic` is its name. `now` is the wall clock, and an event may be dated at most
    `max_future_seconds` after it. Unless `is_upgraded`, a worker of stored format 1 may get the
    events, so those that it could not read are rejected.
    """

    def __init__(
        self,
        topic: str,
        partition: int,
        now: float,
        max_future_seconds: float = limits.MAX_FUTURE_SECONDS,
        *,
        is_upgraded: bool = True,
    ) -> None:
        self.topic, self.partition, self.now = topic, partition, now
        self.max_future_seconds, self.is_upgraded = max_future_seconds, is_upgraded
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
            text = decoding.payload(value)
            if not text.startswith(b"["):
                self._read_event(text, value or text, key, offset << INDEX_BITS, stamp)
                return
            elements = decoding.elements(text)
        except RefusedError as refusal:
            origin = Origin(self.topic, self.partition, offset, key, value, stamp)
            self._reject(decoding.explained(refusal, value), origin)
            return
        for position, element in enumerate(elements, offset << INDEX_BITS):
            try:
                self._read_event(element, element, key, position, stamp)
            except RefusedError as refusal:
                self._reject(
                    refusal, Origin(self.topic, self.partition, offset, key, element, stamp)
                )

    def read_many(self, records: InputRecords) -> Columns | None:
        """Like `read` on each record, but return the forecasts by column, which costs far less.

        If any record is an array or an exclusion, or any forecast is invalid or dated ahead, then
        all are left to `read`, and None is returned.
        """
        columns = None
        if len(records) >= WORTH_COLUMNS:
            with suppress(RefusedError):
                columns, records = self._take_forecasts(records)
        for record in records:
            self.read(*record)
        return columns

    def _take_forecasts(self, records: InputRecords) -> tuple[Columns | None, InputRecords]:
        """The forecasts by column, if they can be taken, and the records that are left."""
        given = decoding.events(records.values, records.keys)
        forecasts = [each for each in given if isinstance(each, ForecastEvent)]
        taken, left = records, InputRecords()
        if len(forecasts) < len(given):
            if not forecasts or ForecasterEvent in map(type, given):
                return None, records
            are_forecasts = [isinstance(each, ForecastEvent) for each in given]
            taken = records.where(are_forecasts)
            left = records.where([not each for each in are_forecasts])
        columns = bulk.forecasts(forecasts, taken)
        forms = columns.contents.forms
        if not self.is_upgraded and any(form and type(form[1]) is WholeForm for form in forms):
            return None, records
        leeway = min(self.max_future_seconds, limits.CLOCK_TOLERANCE_SECONDS)
        return (columns, left) if max(columns.times) <= self.now + leeway else (None, records)

    def json(self) -> list[bytes]:
        """Each of the `events` as it came."""
        raws = (e.raw if isinstance(e, Event) else e.origin and e.origin.value for e in self.events)
        return [raw for raw in raws if raw]

    def undated(self, stamp: int) -> float:
        """The time to give an event that has none: its record's timestamp, in seconds."""
        check_timestamp(stamp)
        return parse_time(stamp, "the record's timestamp")

    def _read_event(
        self, text: bytes, raw: bytes, key: bytes | None, position: int, stamp: int
    ) -> None:
        """Add the event in the JSON `text`, or raise. `raw` is what a dead letter would hold."""
        given = decoding.event(text, key)
        time = self.undated(stamp) if given.time is None else parse_time(given.time)
        if time > self.now + self.max_future_seconds:
            when = "the record's timestamp" if given.time is None else f"time {format_time(time)}"
            limit = f"{self.max_future_seconds:.12g} s ahead of the clock (max_future_seconds)"
            raise RefusedError("future_time", f"{when} is more than {limit}")
        event = self._validated(given, time, stamp, position, key, raw)
        if not self.is_upgraded and (what := _new_in_format_2(event)):
            raise RefusedError("invalid", f"{what} need all workers to be upgraded; resend it then")
        self.events.append(event)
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


def _new_in_format_2(event: Event | Exclusion) -> str | None:
    """The sort of event that this is, if format 1 cannot hold it."""
    match event:
        case Exclusion():
            return "forecaster events"
        case Event(body=Forecast(labels=WholeForm(field))):
            return f"forecasts with {field}"
        case Event(body=ThresholdDeclaration()):
            return "questions with thresholds"
    return None


def _domain(event: InputEvent) -> str:
    return DEFAULT_DOMAIN if event.domain is None else validation.identifier(event.domain)
