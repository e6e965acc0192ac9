"""One sink's topic, used as a table: rows are put and deleted by key.

Rows are written as Kafka Connect's JSON with a schema, or as Avro in a schema registry's framing.
The bytes of a key must never change from one release to the next, since compaction goes by them.
"""

import io
import logging
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, cast

import msgspec

from stream_agg.errors import StreamAggError
from stream_agg.events.output import encode
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.registry import registry_client, registry_failure, require_extra
from stream_agg.outputs.sinks.layouts import LAYOUTS, Column, ColumnType, Row
from stream_agg.settings import Settings, Sink

if TYPE_CHECKING:
    from confluent_kafka.schema_registry import SchemaRegistryClient

_NAMESPACE = "stream_agg"
_CONNECT_TYPES: dict[ColumnType, dict[str, Any]] = {
    "text": {"type": "string"},
    "integer": {"type": "int64"},
    "number": {"type": "double"},
    "boolean": {"type": "boolean"},
    "time": {"type": "int64", "name": "org.apache.kafka.connect.data.Timestamp", "version": 1},
}
_AVRO_TYPES: dict[ColumnType, Any] = {
    "text": "string",
    "integer": "long",
    "number": "double",
    "boolean": "boolean",
    "time": {"type": "long", "logicalType": "timestamp-millis"},
}
_FRAME_BYTES = 5
"""A zero, and the schema's id in four bytes."""

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0
_WARN_SECONDS = 60.0


class RegistryAwayError(StreamAggError):
    """The schema registry did not answer, but may later."""


class Format(Protocol):
    """Writes the keys, or the values, of one topic."""

    def prepare(self) -> None:
        """Call this until it has returned once, before `write`. Raises `RegistryAwayError`."""

    def write(self, row: Row) -> bytes:
        """The row must have exactly the format's columns."""

    def read(self, record: bytes) -> Row | None:
        """The row, or None if the record is not one that `write` makes."""


class ConnectJson:
    """What Connect's `JsonConverter` reads with `schemas.enable=true`."""

    def __init__(self, name: str, columns: Sequence[Column]) -> None:
        fields = [
            {"field": column.name, **_CONNECT_TYPES[column.type], "optional": column.is_optional}
            for column in columns
        ]
        schema = {"type": "struct", "name": f"{_NAMESPACE}.{name}", "optional": False}
        self._start = b'{"schema":%b,"payload":' % encode(schema | {"fields": fields})

    def prepare(self) -> None:
        pass

    def write(self, row: Row) -> bytes:
        return b"%b%b}" % (self._start, encode(row))

    def read(self, record: bytes) -> Row | None:
        if not record.startswith(self._start):
            return None
        try:
            return msgspec.json.decode(record[len(self._start) : -1], type=Row)
        except ValueError:
            return None


class Avro:
    """Once the schema has its id, the registry is not needed again."""

    def __init__(
        self, name: str, columns: Sequence[Column], subject: str, settings: Settings
    ) -> None:
        require_extra("avro")
        import fastavro

        self._subject, self._settings, self._fastavro = subject, settings, fastavro
        self._client: SchemaRegistryClient = registry_client(settings)
        fields = list(map(_avro_field, columns))
        schema = {"type": "record", "name": name, "namespace": _NAMESPACE, "fields": fields}
        self._text, self._schema = encode(schema).decode(), fastavro.parse_schema(schema)
        self._frame = b""

    def prepare(self) -> None:
        if self._frame:
            return
        try:
            self._frame = self._schema_id().to_bytes(_FRAME_BYTES)
        except Exception as error:  # The client lets those of its HTTP and OAuth libraries through.
            failure, status = registry_failure(error, self._settings), _status(error)
            if not 400 <= status < 500 or status in (408, 429):
                raise RegistryAwayError(failure) from None
            if status in (409, 422):
                failure = f"the sink needs a topic and subjects of its own ({failure})"
            raise StreamAggError(f"cannot register {self._subject}: {failure}") from None

    def write(self, row: Row) -> bytes:
        buffer = io.BytesIO()
        self._fastavro.schemaless_writer(buffer, self._schema, row)
        return self._frame + buffer.getvalue()

    def read(self, record: bytes) -> Row | None:
        if not record.startswith(self._frame):
            return None
        try:
            body = io.BytesIO(record[_FRAME_BYTES:])
            return cast(Row, self._fastavro.schemaless_reader(body, self._schema))
        except (EOFError, IndexError, ValueError):
            return None

    def _schema_id(self) -> int:
        """Looking first lets a worker that may only read use schemas that are there already."""
        from confluent_kafka.schema_registry import Schema

        schema = Schema(self._text, "AVRO")
        try:
            return cast(int, self._client.lookup_schema(self._subject, schema).schema_id)
        except Exception as error:
            if _status(error) != 404:
                raise
        return self._client.register_schema(self._subject, schema)


def _avro_field(column: Column) -> dict[str, Any]:
    if column.is_optional:
        return {"name": column.name, "type": ["null", _AVRO_TYPES[column.type]], "default": None}
    return {"name": column.name, "type": _AVRO_TYPES[column.type]}


def _status(error: Exception) -> int:
    return getattr(error, "http_status_code", 0)


class Table:
    """The caller flushes the publisher."""

    def __init__(self, sink: Sink, settings: Settings, publisher: Publisher) -> None:
        self.topic, self._publisher = sink.topic, publisher
        layout = LAYOUTS["history" if sink.history else sink.events]
        self.headers = [("history", f"view={sink.view or ''}".encode())] if sink.history else []
        """Those of each row. In any format, they tell a history's topic from any other."""

        def format_of(side: str, name: str, columns: Sequence[Column]) -> Format:
            if sink.format == "avro":
                return Avro(name, columns, f"{sink.topic}-{side}", settings)
            return ConnectJson(name, columns)

        self._key_names = [column.name for column in layout.key]
        self._keys = format_of("key", f"{layout.name}Key", layout.key)
        self._values = format_of("value", layout.name, layout.columns)

    def prepare(self) -> None:
        """Call this until it has returned once, before anything else. See `Format.prepare`."""
        self._keys.prepare()
        self._values.prepare()

    def put(self, row: Row) -> None:
        key = self._keys.write({name: row[name] for name in self._key_names})
        self._publisher.send(self.topic, key, self._values.write(row), headers=self.headers)

    def delete(self, *key: str) -> None:
        self._publisher.send(self.topic, self.key(*key), None)

    def key(self, *columns: str) -> bytes:
        return self._keys.write(dict(zip(self._key_names, columns, strict=True)))

    def key_of(self, record_key: bytes) -> list[str] | None:
        """The columns of a record's key, or None if something else wrote the record."""
        row = self._keys.read(record_key) or {}
        return list(row.values()) if list(row) == self._key_names else None


class Attempts:
    """Spaces the attempts at what a sink needs first, and warns now and then while they fail."""

    def __init__(self, *retriable: type[StreamAggError]) -> None:
        self._retriable = retriable
        self._retry_at = self._warn_at = 0.0

    def succeeds(self, attempt: Callable[[], bool]) -> bool:
        if time.monotonic() < self._retry_at:
            return False
        try:
            return attempt()
        except self._retriable as error:
            now = time.monotonic()
            self._retry_at = now + _RETRY_SECONDS
            if now >= self._warn_at:
                self._warn_at = now + _WARN_SECONDS
                log.warning("output is held back for a sink: %s", error)
            return False
