"""Reading a source's records as events, and rejecting the records that give none.

A rejection holds only what the mapping has read, since a record's other columns may be anybody's
secrets. Its place leads back to the whole record.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from stream_agg.events import decoding, foreign
from stream_agg.events.batch import EventBatch
from stream_agg.events.records import InputRecords
from stream_agg.events.rejection import Origin, Reason, RefusedError, Rejection
from stream_agg.events.validator import Validator
from stream_agg.inputs.topics import framing, json
from stream_agg.inputs.topics.debezium import WHOLE_ROWS, Doubt, Table
from stream_agg.inputs.topics.envelopes import ENVELOPES
from stream_agg.inputs.topics.framing import Decoder, Frame
from stream_agg.inputs.topics.logical import Unset
from stream_agg.inputs.topics.mapping import Mapping, has_verdict, without_mark
from stream_agg.inputs.topics.source import Source

_encode = msgspec.json.Encoder().encode
_TEXT_FOR_NUMBER = re.compile(r"Expected `float[^`]*`, got `str`")
_BASE64 = re.compile(rb'"(?:[\w+/]{4})*[\w+/]{2}[\w+/=]{2}"[,}\]]')
_UNSET_OUTCOME = (
    "the outcome is 0 or false, or else the question is still open: Protobuf writes both alike. "
    "Make the field optional in the schema"
)


class Fault(NamedTuple):
    """Why a record is a dead letter, as far as that shows before its events are checked."""

    at: int
    reason: Reason
    detail: str
    read: bytes = b""


class SourceReader:
    """Turns the records of one topic's sources into the JSON of a default topic.

    `decoder_for` and `key_decoder_for` give the schemas, which JSON does not need.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        decoder_for: Callable[[Frame], Decoder] | None = None,
        key_decoder_for: Callable[[Frame], Decoder] | None = None,
    ) -> None:
        self._sources = sources
        self._decoder_for, self._key_decoder_for = decoder_for, key_decoder_for
        self._mappings = [Mapping(source, sources) for source in sources]
        topic, self._envelope = sources[0].topic, sources[0].envelope
        self._table = Table(topic, self._mappings) if self._envelope == "debezium" else None
        self._rows: Callable[[InputRecords], list[Any]]
        if decoder_for:
            self._rows = partial(framing.rows, decoder_for)
        else:
            is_wrapped = self._envelope in ("connect", "debezium")
            self._rows = json.unwrapped_rows if is_wrapped else json.rows

    def with_sources(self, sources: Sequence[Source]) -> "SourceReader":
        """A reader of the same topic under other mappings. The format stays this one's."""
        same = [replace(each, format=self._sources[0].format) for each in sources]
        return SourceReader(same, self._decoder_for, self._key_decoder_for)

    def validate(self, records: InputRecords, validator: Validator) -> EventBatch:
        values, faults = self.translate(records)
        events = InputRecords(values, records.keys, records.offsets, records.timestamps)
        if None in values:
            events = events.where([each is not None for each in values])
        batch = validator.validate(events)
        rejections = [
            replace(each, detail=each.detail + self._advice(records, each))
            for each in batch.rejections
        ]
        for at, reason, detail, read in faults:
            place = validator.topic, validator.partition, records.offsets[at]
            origin = Origin(*place, records.keys[at], read, records.timestamps[at])
            rejections.append(Rejection(reason, detail, origin))
        batch.rejections = sorted(rejections, key=lambda each: each.origin.offset)
        return batch

    def translate(self, records: InputRecords) -> tuple[list[bytes | None], list[Fault]]:
        """Each record's event or array of events, if it has any, and the faults among them.

        All go at once. A refusal does not say which is at fault, so then each half is tried.
        """
        try:
            return self._translate(records)
        except RefusedError as refusal:
            if not (half := len(records) // 2):
                return [None], [Fault(0, refusal.reason, refusal.detail + self._hint(records))]
        (values, faults), (rest, later) = map(self.translate, (records[:half], records[half:]))
        return values + rest, faults + [each._replace(at=each.at + half) for each in later]

    def _translate(self, records: InputRecords) -> tuple[list[bytes | None], list[Fault]]:
        rows = self._rows(records)
        if self._table:
            results = self._table.events(rows, self._keys(records), records)
        else:
            mapped = [ENVELOPES[self._envelope](rows, records, each) for each in self._mappings]
            if len(mapped) == 1:
                return list(map(_encode, mapped[0])), []
            results = [
                [each for each in own if each.type != "resolution" or has_verdict(each)]
                for own in zip(*mapped, strict=True)
            ]
        values: list[bytes | None] = []
        faults: dict[int, Fault] = {}
        for at, result in enumerate(map(_doubting_unset_outcomes, results)):
            events = [each for each in result if type(each) is not Doubt]
            values.append(_encode(events if len(events) > 1 else events[0]) if events else None)
            for detail, read in (each for each in result if type(each) is Doubt):
                fault = Fault(at, "incomplete", detail, _encode(read) if read else b"")
                faults.setdefault(at, fault)
        return values, list(faults.values())

    def _keys(self, records: InputRecords) -> list[Any]:
        if not (decoder_for := self._key_decoder_for):
            return [key and json.key(key) for key in records.keys]
        pairs = zip(records.keys, records.headers, strict=True)
        return [key and framing.key(decoder_for, key, headers) for key, headers in pairs]

    def _hint(self, record: InputRecords) -> str:
        """For a record that could not be decoded."""
        found = self._sources[0].format == "json" and decoding.framed(record.values[0])
        return f"; {found}" if found else ""

    def _advice(self, records: InputRecords, rejection: Rejection) -> str:
        """What to add to the reason why one of the records' events was refused."""
        event = without_mark(rejection.origin.value or b"")
        if not (missing := decoding.missing_field(event)):
            cure = ", or set time_unit" if "epoch" in rejection.detail else ""
            if _TEXT_FOR_NUMBER.match(rejection.detail) and _BASE64.search(event):
                cure = "; if it is a decimal in Base64, give Debezium decimal.handling.mode=string"
            elif self._table and rejection.detail.endswith(("only null", "is empty")):
                cure = f"; if the change left a large array as it was, {WHOLE_ROWS}"
            return f"{cure}; the record was read as {event[:500].decode(errors='ignore')}"
        at = records.offsets.index(rejection.origin.offset)
        found = foreign.envelope(self._rows(records[at : at + 1])[0])
        if found and self._envelope not in found.setting:
            return f"; {found}"
        if paths := [str(path) for each in self._sources if (path := each.fields.get(missing))]:
            return f"; the record has nothing at its path, {' or '.join(dict.fromkeys(paths))}"
        return "; give it in the source's fields or values"


def _doubting_unset_outcomes(results: list[Any]) -> list[Any]:
    return [
        Doubt(_UNSET_OUTCOME, replace(each, outcome=each.outcome.zero, row=None))
        if type(each) is not Doubt and type(each.outcome) is Unset
        else each
        for each in results
    ]
