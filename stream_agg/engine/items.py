"""Lists that are often added to and seldom read, held as their encoded items end to end.

Adding an item appends its MessagePack bytes, and storing or loading the list copies one buffer.
"""

from typing import Any

import msgspec

_ARRAY_HEADER = b"\xdc"
"""Starts a MessagePack array whose length follows in two bytes."""

encode_item = msgspec.msgpack.Encoder().encode
decode_item = msgspec.msgpack.Decoder().decode


def decode_items(packed: bytes | bytearray, count: int) -> list[Any]:
    """The list of `count` items, at most 65,535, that `encode_item` encoded one by one."""
    return msgspec.msgpack.decode(_ARRAY_HEADER + count.to_bytes(2) + packed)
