"""Finding methods by name: the built-in ones, and those that other packages register."""

from collections.abc import Mapping
from difflib import get_close_matches
from functools import cache
from importlib.metadata import entry_points
from typing import Any

import msgspec
import numpy as np

from stream_agg.errors import StreamAggError
from stream_agg.methods import (
    auto,
    bayesian_consensus,
    combining,
    ensembles,
    partial_information,
    peer_assessment,
    pools,
    practice,
)
from stream_agg.methods.base import Method

ENTRY_POINT_GROUP = "stream_agg.methods"

_BUILT_IN: tuple[type[Method], ...] = (
    *auto.METHODS,
    *pools.METHODS,
    *bayesian_consensus.METHODS,
    *partial_information.METHODS,
    *ensembles.METHODS,
    *peer_assessment.METHODS,
    *combining.METHODS,
    *practice.METHODS,
)


@cache
def available() -> Mapping[str, type[Method]]:
    """Every method's class by name. Raises `StreamAggError` if a registered one is unusable."""
    methods = {method.name: method for method in _BUILT_IN}
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            method = entry.load()
        except Exception as error:
            raise StreamAggError(f"the method {entry.value} does not load: {error}") from error
        if not (isinstance(method, type) and issubclass(method, Method)):
            raise StreamAggError(f"{entry.value} is not a subclass of stream_agg.methods.Method")
        if not (hasattr(method, "name") and hasattr(method, "kinds")):
            raise StreamAggError(f"{entry.value} must set `name` and `kinds`")
        if methods.setdefault(method.name, method) is not method:
            raise StreamAggError(f"{entry.value} takes the name {method.name}, which is in use")
    return methods


def create(name: str, /, **settings: Any) -> Method:
    """The method of that name. Raises `StreamAggError` for an unknown name or a bad setting."""
    if name not in available():
        close = get_close_matches(name, available(), n=1)
        hint = f"did you mean {close[0]}?" if close else "`stream-agg methods` lists them"
        raise StreamAggError(f"there is no method {name!r}; {hint}")
    plain = {
        key: value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        for key, value in settings.items()
    }
    try:
        return msgspec.convert(plain, available()[name])
    except msgspec.ValidationError as error:
        raise StreamAggError(f"settings of the method {name}: {error}") from None
