"""Decoding Protobuf by the schema that it was written with."""

from base64 import b64decode
from collections.abc import Iterable, Mapping
from functools import cache, partial
from importlib import import_module
from typing import Any

from google.protobuf import descriptor_pool, message_factory
from google.protobuf.descriptor import Descriptor
from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorProto
from google.protobuf.message import DecodeError, Message

from stream_agg.events import limits
from stream_agg.events.rejection import RefusedError
from stream_agg.inputs.topics import logical
from stream_agg.inputs.topics.framing import Decoder

# Schemas use Google's and Confluent's common types without a reference. This defines them.
import_module("confluent_kafka.schema_registry.protobuf")

_VALUES_FOR_A_BYTE, _SPARE_VALUES = 3, 10_000
"""A record may hold so many values for each of its bytes, and so many more.

An empty message takes two bytes, and yet has a zero for each of its numbers.
"""
_MAX_BYTES_TIMES_FIELDS = 64 * limits.MAX_RECORD_BYTES
"""The parser makes room for all fields of each message, before anything can be counted."""
_ENTRY_FIELDS = 2
_VARINT_BYTES = 5
_WRAPPERS = ("google/protobuf/wrappers.proto", "google/type/decimal.proto")
"""Each type in these files stands for its one field."""


def decoder(schema: str, references: Mapping[str, str]) -> Decoder:
    """Each schema is a `FileDescriptorProto` in Base64, and `references` has them by file name."""
    pool, name = descriptor_pool.DescriptorPool(), "stream-agg-source.proto"
    files = {each: _file(each, text) for each, text in {**references, name: schema}.items()}
    _add(name, files, pool, set())
    in_order = [each.name for each in files[name].message_type]
    by_name = pool.FindFileByName(name).message_types_by_name
    widest = max(_most_fields(file.message_type) for file in files.values())
    return partial(_decode, [by_name[each] for each in in_order], _MAX_BYTES_TIMES_FIELDS // widest)


def _most_fields(types: Iterable[DescriptorProto]) -> int:
    return max((max(len(each.field), _most_fields(each.nested_type)) for each in types), default=1)


def _file(name: str, text: str) -> FileDescriptorProto:
    try:
        file = FileDescriptorProto.FromString(b64decode(text, validate=True))
    except (DecodeError, ValueError):
        raise ValueError("the registry does not give it with format=serialized") from None
    file.name = name
    return file


def _add(name: str, files: Mapping[str, FileDescriptorProto], pool: Any, added: set[str]) -> None:
    """Add a file to the pool, after those that it imports."""
    if name in added:
        return
    added.add(name)
    if (file := files.get(name)) is None:
        common = descriptor_pool.Default().FindFileByName(name)
        file = FileDescriptorProto.FromString(common.serialized_pb)
    for imported in file.dependency:
        _add(imported, files, pool, added)
    pool.Add(file)


def _decode(types: list[Descriptor], max_bytes: int, body: bytes) -> Any:
    if len(body) > max_bytes:
        detail = f"a record of a schema with so many fields may have only {max_bytes} bytes"
        raise RefusedError("limit", detail)
    try:
        descriptor, start = _message_type(types, body)
        message = message_factory.GetMessageClass(descriptor).FromString(body[start:])
    except (DecodeError, IndexError) as error:
        detail = f"not Protobuf of the schema that it names, or nested far too deeply: {error}"
        raise RefusedError("malformed", detail[:300]) from None
    return _Reading(len(body)).message(message, 0)


def _message_type(types: Any, body: bytes) -> tuple[Descriptor, int]:
    """The type that the body starts by naming, and where the message begins.

    A count is followed by so many indexes, each into the types that the last one holds. A count of
    zero stands for the file's first type.
    """
    count, at = _varint(body, 0)
    descriptor = types[0]
    for _ in range(count):
        index, at = _varint(body, at)
        descriptor = types[index]
        types = descriptor.nested_types
    return descriptor, at


def _varint(body: bytes, start: int) -> tuple[int, int]:
    """A zigzag number that is not negative, and the place after it."""
    number = 0
    for place, byte in enumerate(body[start : start + _VARINT_BYTES]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80 and number % 2 == 0:
            return number >> 1, start + place + 1
    raise DecodeError("it does not name a message type")


class _Reading:
    """Turns one message of so many bytes into a row.

    A field that is not marked `optional` cannot be told from its default. Then an empty string,
    list or map counts as absent, and the mapping decides what 0 and false are.
    """

    def __init__(self, size: int) -> None:
        self._values_left = _SPARE_VALUES + _VALUES_FOR_A_BYTE * size

    def message(self, message: Any, depth: int, *, is_in_list: bool = False) -> Any:
        """No path leads into a list, so there only an entry like {key, value} needs its zeros."""
        descriptor = message.DESCRIPTOR
        name = descriptor.full_name
        if name == "google.protobuf.Timestamp":
            return logical.timestamp(10**9, message.seconds * 10**9 + message.nanos)
        if name == "google.type.Date":
            return f"{message.year:04}-{message.month:02}-{message.day:02}"
        if descriptor.file.name in _WRAPPERS:
            return _scalar(descriptor.fields[0], message.value)
        needs_zeros = not is_in_list or len(descriptor.fields) <= _ENTRY_FIELDS
        zeros = _zeros(descriptor, is_in_list) if needs_zeros else {}
        written = message.ListFields()
        self._enter(len(zeros) + len(written), depth)
        return zeros | {each.name: self._field(each, given, depth + 1) for each, given in written}

    def _field(self, field: Any, given: Any, depth: int) -> Any:
        if isinstance(given, Message | int | float | str | bytes):
            return None if given == "" else self._single(field, given, depth)
        self._enter(len(given), depth)
        if not isinstance(given, Mapping):
            return [self._single(field, each, depth + 1, is_in_list=True) for each in given]
        # In proto2, a key that is not UTF-8 comes as bytes, and cannot be looked up.
        keys = sorted(key for key in given if type(key) is not bytes)
        if len(keys) < len(given):
            raise RefusedError("malformed", f"a key of the map {field.name} is not UTF-8")
        of_values = field.message_type.fields_by_name["value"]
        return {str(key): self._single(of_values, given[key], depth + 1) for key in keys}

    def _single(self, field: Any, given: Any, depth: int, *, is_in_list: bool = False) -> Any:
        if field.message_type:
            return self.message(given, depth, is_in_list=is_in_list)
        return _scalar(field, given)

    def _enter(self, values: int, depth: int) -> None:
        self._values_left -= values
        if depth >= limits.MAX_NESTING:
            raise RefusedError("limit", f"the record is nested more than {limits.MAX_NESTING} deep")
        if self._values_left < 0:
            raise RefusedError("limit", "the record holds too many values that take no bytes")


@cache
def _zeros(descriptor: Any, is_in_list: bool) -> dict[str, Any]:
    """The values of the fields that a message of this type leaves unwritten when they are zero."""
    empty = message_factory.GetMessageClass(descriptor)()
    zeros = {
        field.name: _scalar(field, zero)
        for field in descriptor.fields
        if not field.has_presence
        and isinstance(zero := getattr(empty, field.name), int | float | bytes)
    }
    return {
        name: logical.Unset(zero) if isinstance(zero, int | float) and not is_in_list else zero
        for name, zero in zeros.items()
    }


def _scalar(field: Any, given: Any) -> Any:
    if field.enum_type:
        symbol = field.enum_type.values_by_number.get(given)
        return symbol.name if symbol else given
    return logical.single_precision(given) if field.type == field.TYPE_FLOAT else given
