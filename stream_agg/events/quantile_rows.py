"""Decoding quantiles into rows of known levels, which costs about half as much as into dicts."""

from collections.abc import Callable
from functools import lru_cache, reduce
from operator import or_
from typing import Any, ClassVar, get_args

import msgspec
from msgspec import Struct, defstruct, field

from stream_agg.events import limits, validation
from stream_agg.events.wire import ForecastEvent, InputEvent


class QuantileRow(Struct, forbid_unknown_fields=True, gc=False):
    """A forecast's quantiles. A subclass has a field for each of its levels, in their order."""

    levels: ClassVar[bytes]
    """Packed by `pack_levels`."""


@lru_cache(maxsize=32)
def decoder_for(keys: tuple[str, ...]) -> Callable[[bytes], InputEvent] | None:
    """Decodes an event whose `quantiles`, if any, have just these keys, and gives them as a row.

    There is none unless the keys are levels in rising order. Raises `RefusedError` for a key that
    is no level at all.
    """
    if not 0 < len(keys) <= limits.MAX_LEVELS:
        return None
    levels, disordered = validation.levels(keys)
    # A field's name cannot hold a control character, though a number may be padded with one.
    if disordered or not "".join(keys).isprintable():
        return None
    fields = [(f"level_{at}", float, field(name=key)) for at, key in enumerate(keys)]
    row: Any = defstruct("Row", fields, bases=(QuantileRow,), namespace={"levels": levels})
    forecast: Any = defstruct(
        "ForecastWithRow",
        [("quantiles", row | None, None)],
        bases=(ForecastEvent,),
        tag=ForecastEvent.__struct_config__.tag,
        kw_only=True,
    )
    others = [each for each in get_args(InputEvent) if each is not ForecastEvent]
    return msgspec.json.Decoder(reduce(or_, others, forecast)).decode


def without_row(event: ForecastEvent) -> ForecastEvent:
    """The event as the usual decoder gives it."""
    if isinstance(event.quantiles, QuantileRow):
        event.quantiles = msgspec.to_builtins(event.quantiles)
    return event
