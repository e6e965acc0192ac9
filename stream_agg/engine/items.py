"""Lists that are often added to and seldom read, held as their items' MessagePack end to end."""

from typing import Any

import msgspec

_ARRAY_HEADER = b"\xdc"

encode_item = msgspec.msgpack.Encoder().encode


def decode_items(packed: bytes | bytearray, count: int) -> list[Any]:
    return msgspec.msgpack.decode(_ARRAY_HEADER + count.to_bytes(2) + packed)
