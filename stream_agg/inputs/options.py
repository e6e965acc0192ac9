"""The options that say how to read files: a command's flags, and a function's keyword arguments."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import msgspec
import numpy as np
from msgspec import Meta, Struct, inspect

from stream_agg.errors import StreamAggError
from stream_agg.inputs.limits import MAX_HORIZON
from stream_agg.inputs.names import ROLES
from stream_agg.inputs.parse.dates import Order, Step

WIDE_ROLES = ("forecaster", "horizon", "question", "option", "level", "threshold", "sample")

Names = str | tuple[str, ...]
"""The names of some columns. Text is parted at its commas, unless a column has just that name."""
_Coverage = Annotated[float, Meta(gt=0, lt=1)]
_Horizon = Annotated[int, Meta(ge=-MAX_HORIZON, le=MAX_HORIZON)]
_Days = Annotated[int, Meta(ge=-3650, le=3650)]
_Delay = Annotated[float, Meta(ge=0, le=3650)]


def _help(text: str, placeholder: str | None = None) -> Meta:
    return Meta(description=text, title=placeholder)


class OptionError(StreamAggError):
    """The option `name` cannot take its value."""

    def __init__(self, name: str, value: object, cause: str) -> None:
        super().__init__(f"wrong argument {name}={value!r}: {cause}")
        self.name, self.cause = name, cause


class ReadOptions(Struct, frozen=True, kw_only=True):
    """A field for each flag, with its help. `docs/reference/files.md` describes them."""

    column: Annotated[
        dict[str, Names], _help(f"A table's column for one of: {', '.join(ROLES)}.")
    ] = {}
    wide: Annotated[
        dict[str, Names],
        _help(f"Columns (a,b or a pattern) that are each one of: {', '.join(WIDE_ROLES)}."),
    ] = {}
    outcomes: Annotated[str | None, _help("A second table, with the outcomes.", "FILE")] = None
    outcomes_column: Annotated[dict[str, Names], _help("As --column, for that table.")] = {}
    outcomes_shift: Annotated[_Days | None, _help("Move that table's periods.", "DAYS")] = None
    sheet: Annotated[str | None, _help("The workbook's sheet of forecasts.", "NAME")] = None
    outcomes_sheet: Annotated[str | None, _help("The workbook's sheet of outcomes.", "NAME")] = None
    domain_name: Annotated[str | None, _help("The domain, or the start of each.", "NAME")] = None
    read_as: Annotated[Literal["probability", "value"] | None, _help("What forecasts are.")] = None
    percent: Annotated[bool, _help("Probabilities run from 0 to 100.")] = False
    yes_option: Annotated[
        str | None, _help("Read questions with this option and one other as binary.", "OPTION")
    ] = None
    interval: Annotated[
        _Coverage | None, _help("Read lower and upper as an interval, such as 0.9.", "COVERAGE")
    ] = None
    step: Annotated[Step | None, _help("The length of one horizon.")] = None
    first_horizon: Annotated[_Horizon | None, _help("That of the first wide column.", "N")] = None
    delay: Annotated[
        _Delay | None,
        _help("How long an undated outcome takes to be known. [default: 0; 7 in a hub]", "DAYS"),
    ] = None
    deadline: Annotated[
        _Days | None,
        _help("How long after its date a hub's round closes. [default: by tasks.json]", "DAYS"),
    ] = None
    missing: Annotated[tuple[str, ...], _help("A code for no value: -999.", "CODE")] = ()
    encoding: Annotated[str | None, _help("A code page: cp1251.", "NAME")] = None
    decimal: Annotated[Literal[".", ","] | None, _help("The decimal mark in 1,234.")] = None
    date_order: Annotated[Order | None, _help("How to read 03/04/2024.")] = None
    last_wins: Annotated[bool, _help("Of two rows that differ on one thing, keep the later.")] = (
        False
    )
    skip_forecaster: Annotated[tuple[str, ...], _help("Leave these out.", "PATTERN")] = ()
    skip_ensembles: Annotated[bool, _help("Leave out a hub's own ensembles.")] = False

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """The options with these names, checked. None stands for the default."""
        return cls(**{k: _checked(k, value) for k, value in given.items() if value is not None})

    def given(self) -> list[str]:
        """The names of the options that do not have their defaults."""
        default = ReadOptions()
        return [name for name in FIELDS if getattr(self, name) != getattr(default, name)]


def _fields() -> dict[str, tuple[inspect.Type, dict[str, Any]]]:
    found = {}
    for field in msgspec.structs.fields(ReadOptions):
        about = inspect.type_info(field.type)
        assert isinstance(about, inspect.Metadata)
        kind = about.type.types[0] if isinstance(about.type, inspect.UnionType) else about.type
        found[field.name] = kind, about.extra_json_schema or {}
    return found


FIELDS = _fields()
"""The type of each option's values, and its `description` and the `title` of its placeholder."""
_ANNOTATIONS = {field.name: field.type for field in msgspec.structs.fields(ReadOptions)}


def several(value: Any) -> list[Any]:
    """An argument that may be one value, many or None, as a list."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)


def _checked(name: str, given: Any) -> Any:
    value = given.item() if isinstance(given, np.generic) else given
    try:
        match kind := FIELDS[name][0]:
            case inspect.DictType():
                value = _by_role(value, WIDE_ROLES if name == "wide" else ROLES)
            case inspect.VarTupleType():
                value = list(map(str, several(value)))
            case inspect.StrType():
                value = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
            case inspect.LiteralType() if value not in kind.values:
                raise ValueError(f"give one of {' '.join(map(repr, kind.values))}")
            case inspect.BoolType() if value not in (True, False):
                raise ValueError("give True or False")
        if name == "encoding":
            "a".encode(value)
        return msgspec.convert(value, _ANNOTATIONS[name], strict=False)
    except (LookupError, UnicodeError):
        raise OptionError(name, given, "it is unknown; give one such as cp1252 or gbk") from None
    except (ValueError, msgspec.ValidationError) as error:
        raise OptionError(name, given, str(error)) from None


def _by_role(given: Any, roles: tuple[str, ...]) -> dict[str, Names]:
    if not isinstance(given, Mapping) or not set(given).issubset(roles):
        raise ValueError(f"give columns by their role, which is one of {', '.join(roles)}")
    if roles == WIDE_ROLES and len(given) > 1:
        raise ValueError("give one role only")
    return {
        role: names if isinstance(names, str) else tuple(map(str, several(names)))
        for role, names in given.items()
    }
