"""Where a table keeps its forecasts: in one column (long form) or in several (wide form)."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase

from stream_agg.errors import StreamAggError
from stream_agg.files.surveys.roles import Roles
from stream_agg.files.tables import numbers
from stream_agg.files.tables.delimited import UNDECODED
from stream_agg.files.tables.table import NOT_UTF8, Column, Table

WIDE_ROLES = ("forecaster", "horizon", "question", "option", "level")

_HORIZON = re.compile(r"(?:h|horizon|step|t ?\+)[ _]?-?\d+", re.IGNORECASE)
_LEVEL = re.compile(r"(?:q|p|quantile|percentile)?[ _]?(\d*[.,]?\d+) ?%?", re.IGNORECASE)
_NOT_FORECASTERS = {"id", "index", "no", "row", "n", "count", "weight", "total", "sum", "week"}
_OR_WIDE = ", or give a column for each with --wide forecaster=NAMES"
_SUMMARIES = {"mean", "median", "average", "avg", "consensus"}


@dataclass
class TableLayout:
    """The roles of a table's columns, and which of the columns hold forecasts."""

    roles: Roles
    wide: str | None
    """In wide form, what the names of the forecast columns are: one of `WIDE_ROLES`."""
    labels: dict[Column, str]
    """The columns of forecasts, each with the forecaster, horizon, etc. that it stands for."""

    def has(self, role: str) -> bool:
        """Whether the table gives this role, in a column or in its header."""
        return role == self.wide or role in self.roles

    @property
    def is_periodic(self) -> bool:
        """Whether the questions are periods of a series, such as a growth rate's quarters."""
        return self.has("horizon") or self.has("target")

    def describe(self) -> str:
        """How the table was read, as a note for the user."""
        text = self.roles.describe()
        if self.wide:
            text += f"; a column for each {self.wide}: {_names(list(self.labels))}"
        unused = [column for column in self.roles.spare() if column not in self.labels]
        return f"{text}; not used: {_names(unused)}" if unused else text


def layout_of(table: Table) -> TableLayout:
    """Work out a table's layout from the flags and its header. An unclear one is an error."""
    flags = table.flags
    wide, patterns = next(iter(flags.wide.items()), (None, ""))
    listed = [] if wide is None else _matching(table, patterns, table.columns)
    is_everything = patterns == "*"
    given = ({wide: "", "value": "", "probability": ""} if wide else {}) | dict(flags.column)
    if flags.interval is None:
        given = {"lower": "", "upper": ""} | given
    roles = Roles(table, given, "--column", () if is_everything else listed)
    if wide:
        listed = _matching(table, patterns, roles.spare()) if is_everything else listed
        layout = TableLayout(roles, wide, _labels(table, wide, listed))
    elif flags.interval is not None:
        layout = _interval(roles, flags.interval)
    elif held := [roles.one(role) for role in ("probability", "value") if role in roles]:
        layout = TableLayout(roles, None, dict.fromkeys(held, ""))
    else:
        layout = _recognised(roles)
    _complete(layout)
    return layout


def _complete(layout: TableLayout) -> None:
    """Check that the layout has the roles that it needs, and infer the question if need be."""
    roles = layout.roles
    if not layout.has("forecaster"):
        is_hub_file = roles.table.find("output_type")
        raise roles.missing_error(
            "forecaster", ", or give the hub's whole folder" if is_hub_file else _OR_WIDE
        )
    if layout.has("option") and layout.has("level"):
        raise StreamAggError(
            f"{roles.table.name} has both options and quantile levels; "
            "leave one out with --column option= or --column level="
        )
    counts_from_time = layout.wide == "horizon" or ("horizon" in roles and "target" not in roles)
    if counts_from_time and "time" not in roles:
        raise roles.missing_error("time", ", since a horizon counts from it")
    if layout.wide == "forecaster" and not any(map(layout.has, ("question", "time", "target"))):
        _number_rows(layout)
    if not layout.has("question") and not layout.is_periodic:
        times = roles.one("time").periods if "time" in roles else []
        are_periods = all(each.unit not in (None, "day") for each in times if each)
        if "time" not in roles or not (layout.wide == "forecaster" or are_periods):
            raise roles.missing_error("question", ", or several with commas")
        roles.columns["target"] = roles.columns["time"]  # Each row is a period of a series.


def _number_rows(layout: TableLayout) -> None:
    """Identify each row's question by the `id` column or, with no other column, by its number."""
    table = layout.roles.table
    others = [column for column in layout.roles.spare() if column not in layout.labels]
    if named := [column for column in others if column.plain == "id"]:
        layout.roles.columns["question"] = named
    elif not others and not layout.has("series"):
        places = [str(at) for at, _ in enumerate(table.lines, 1)]
        layout.roles.columns["question"] = [Column(table, "(row)", places)]


def _interval(roles: Roles, coverage: float) -> TableLayout:
    """Read the columns `lower` and `upper` as the two quantiles of a central interval."""
    tail = round((1 - coverage) / 2, 9)
    for role in ("value", "probability", "level"):
        roles.columns.pop(role, None)
    for role in ("lower", "upper"):
        if role not in roles:
            raise roles.missing_error(role)
    ends = {roles.one("lower"): repr(tail), roles.one("upper"): repr(round(1 - tail, 9))}
    return TableLayout(roles, "level", ends)


def _recognised(roles: Roles) -> TableLayout:
    """Recognise a wide form from the header: a column for each horizon, level or forecaster."""
    table, spare = roles.table, roles.spare()
    if "forecaster" in roles:
        if horizons := [column for column in spare if _HORIZON.fullmatch(column.name)]:
            return TableLayout(roles, "horizon", _labels(table, "horizon", horizons))
        named = [each for each in spare if _LEVEL.fullmatch(each.name) or each.plain == "median"]
        levels = _labels(table, "level", named)
        shares = sorted(map(float, levels.values()))
        if len(shares) > 1 and all(
            abs(sum(pair) - 1) < 1e-9 for pair in zip(shares, shares[::-1], strict=True)
        ):
            return TableLayout(roles, "level", levels)
    else:
        others = _NOT_FORECASTERS | _SUMMARIES
        held = [each for each in spare if each.plain not in others and _holds_numbers(each)]
        if len(held) < 2 or _names_are_elsewhere(roles, held):
            raise roles.missing_error("forecaster", _OR_WIDE)
        return TableLayout(roles, "forecaster", _labels(table, "forecaster", held))
    raise roles.missing_error("value", " or probability=NAME, or several with --wide ROLE=NAMES")


def _names_are_elsewhere(roles: Roles, held: list[Column]) -> bool:
    """Whether the numeric columns in `held` are probably not forecasters after all.

    That is so if they are named like horizons or levels, or if a column of text tells the rows of a
    question apart, since that column may name the forecasters.
    """
    if all(_HORIZON.fullmatch(each.name) or re.fullmatch(r"q_?[\d.]+", each.name) for each in held):
        return True
    questions = roles.ids("question" if "question" in roles else "time")
    texts = (each for each in roles.spare() if not _holds_numbers(each))
    rows = (set(zip(questions, each.cells, strict=True)) for each in texts)
    return any(questions) and any(len(pairs) > len(set(questions)) for pairs in rows)


def _holds_numbers(column: Column) -> bool:
    texts = [text for text in set(column.cells) if not column.table.is_missing(text)]
    return 2 * sum(bool(numbers.readings(text)) for text in texts) >= max(len(texts), 1)


def _matching(table: Table, patterns: str, among: list[Column]) -> list[Column]:
    """The columns that the comma-separated names or patterns of `--wide` select."""
    matched: list[Column] = []
    for pattern in map(str.strip, patterns.split(",")):
        folded = pattern.casefold()
        found = [each for each in among if each.name == pattern] or [
            each for each in among if each.name and fnmatchcase(each.name.casefold(), folded)
        ]
        if not (found := found or list(filter(None, [table.find(pattern)]))):
            raise StreamAggError(
                f"{table.name}: no column matches {pattern!r} of --wide; "
                f"there are {_names(table.columns)}"
            )
        matched += [column for column in found if column not in matched]
    return matched


def _labels(table: Table, role: str, columns: list[Column]) -> dict[Column, str]:
    """The forecaster, horizon, question, option or level that each column's name stands for."""
    labels = [column.name for column in columns]
    for name in filter(UNDECODED.search, labels):
        raise StreamAggError(f"{table.name}: the column name {name!r:.60} {NOT_UTF8}")
    if role == "horizon":
        labels = _horizons(table, labels)
    elif role == "level":
        labels = _levels(table, labels)
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise StreamAggError(f"{table.name}: two columns are the {role} {twice!r}; rename one")
    return dict(zip(columns, labels, strict=True))


def _horizons(table: Table, names: list[str]) -> list[str]:
    """The number in each name, or a count from --first-horizon."""
    found = [re.findall(r"(?:(?<=^[ht])-|^-|(?<=[ _])-)?\d{1,9}", name.lower()) for name in names]
    first = table.flags.first_horizon
    if all(len(each) == 1 for each in found):
        counts = [int(each[0]) for each in found]
    elif first is not None:
        counts = list(range(len(names)))
    else:
        raise StreamAggError(
            f"{table.name}: the names {', '.join(names):.100} do not each hold one number; "
            "pass --first-horizon to count them in the order given"
        )
    return [str(count if first is None else count - min(counts) + first) for count in counts]


def _levels(table: Table, names: list[str]) -> list[str]:
    """The quantile level in each name. If any number is 1 or more, all are percentages."""
    levels = []
    for name in names:
        if not (found := _LEVEL.fullmatch(name)) and name.casefold() != "median":
            raise StreamAggError(
                f"{table.name}: the column {name!r} names no level; call it like q0.05, p5 or 5%"
            )
        levels.append(float(found[1].replace(",", ".")) if found else None)
    are_percents = any(level and level >= 1 for level in levels)
    return [
        repr(0.5 if level is None else numbers.from_percent(level) if are_percents else level)
        for level in levels
    ]


def _names(columns: list[Column]) -> str:
    more = f" and {len(columns) - 20} more" if len(columns) > 20 else ""
    return ", ".join(column.name[:40] for column in columns[:20]) + more
