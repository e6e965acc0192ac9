"""Cutting a fitted model into parts for a shard's log, and putting it together again."""

from collections.abc import Iterator
from hashlib import blake2b

import msgspec

from stream_agg.engine.log import FittedModel, ModelPart


def split(model: FittedModel, part_bytes: int) -> Iterator[ModelPart]:
    whole = msgspec.msgpack.encode(model)
    digest = blake2b(whole, digest_size=16).digest()
    for start in range(0, len(whole), part_bytes):
        data = whole[start : start + part_bytes]
        yield ModelPart(model.domain, model.kind, model.version, digest, len(whole), start, data)


def assemble(unfinished: list[ModelPart], part: ModelPart) -> FittedModel | None:
    """Add a part to the unfinished models, and return the model if that completes it.

    `unfinished` holds what has arrived of at most one model for each domain and kind. Parts may
    repeat or overlap, since a sender that fails starts again, perhaps with smaller parts. A newer
    model takes the place of an unfinished one.
    """
    slot = (part.domain, part.kind)
    head = next((each for each in unfinished if (each.domain, each.kind) == slot), None)
    if head is None or head.digest != part.digest:
        if part.start > 0 or (head and head.version > part.version):
            return None
        if head:
            unfinished.remove(head)
        head = msgspec.structs.replace(part, data=b"")
        unfinished.append(head)
    if part.start <= len(head.data):
        head.data += part.data[len(head.data) - part.start :]
    if len(head.data) < head.size:
        return None
    unfinished.remove(head)
    return msgspec.msgpack.decode(head.data, type=FittedModel)
