"""Serialising models as MessagePack. Unlike a pickle, a stored model cannot run code.

A model is stored as a map from the names of its fields to their values. Renaming a field therefore
changes the format, unless `msgspec.field(name=...)` keeps the stored key. Class names are not
stored.
"""

from sys import intern
from typing import Any, TypeVar

import msgspec
import numpy as np

from stream_agg.methods.base import Model, Roster

M = TypeVar("M", bound=Model)


def dump_model(model: Model) -> bytes:
    return msgspec.msgpack.encode(model, enc_hook=_dump)


def load_model(data: bytes, model_type: type[M]) -> M:
    """Read what `dump_model` wrote. The model's arrays are read-only."""
    return msgspec.msgpack.decode(data, type=model_type, dec_hook=_load)


def _dump(value: Any) -> Any:
    if isinstance(value, Roster):
        return value.names
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return value.dtype.str, value.shape, value.tobytes()
    raise TypeError(f"a model cannot hold a {type(value).__name__}")


def _load(expected: Any, value: Any) -> Any:
    if expected is Roster:
        return Roster(map(intern, value))  # As forecasts' names are, which speeds up look-ups.
    dtype, shape, data = value
    return np.frombuffer(data, dtype).reshape(shape)
