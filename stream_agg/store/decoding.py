"""The small values of a shard's keys, from the bytes that Redis holds."""

from collections.abc import Mapping

import msgspec

from stream_agg.engine.domain import DomainSummary, ExclusionState
from stream_agg.engine.log import FittedModel
from stream_agg.engine.shard import Key

decode_summary = msgspec.msgpack.Decoder(DomainSummary).decode
decode_fits = msgspec.msgpack.Decoder(list[FittedModel]).decode
decode_exclusion = msgspec.msgpack.Decoder(ExclusionState).decode
decode_key = msgspec.json.Decoder(Key).decode


def decoded_names(rows: Mapping[bytes, bytes]) -> dict[str, bytes]:
    return {name.decode(): row for name, row in rows.items()}
