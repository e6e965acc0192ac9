"""Whether the columns of numbers in a table with no forecaster column are surely forecasters."""

import re
import shlex
from collections import defaultdict
from itertools import pairwise

from stream_agg.errors import StreamAggError
from stream_agg.files.surveys import headings, nixtla
from stream_agg.files.surveys.dialects import dialect_of
from stream_agg.files.surveys.roles import ONE_FORECAST, Roles
from stream_agg.files.tables.table import Column, Table, names_of

OR_WIDE = ", or give a column for each with --wide forecaster=NAMES"

_NOT_FORECASTERS = re.compile(
    r"id|index|no|row|n|count|weight|total|sum|week|unnamed\d+|mean|median|average|avg|consensus"
)
_A_QUESTION = re.compile(r".*[?？].*|(q|question)[ _]?\d+([\W_].*)?", re.IGNORECASE | re.DOTALL)
_RESPONDENTS = ("emailaddress", "email", "responseid")

_PEOPLE = re.compile(
    r".*email.*|(your|full|first|last|sur|nick)name|initials|who|person|author|student|voter|player"
)

_LOWER = {"lo", "low", "lower", "lwr", "lb", "min", "minimum", "l", "lcl", "left"}
_LOWER |= {"worst", "pessimistic", "downside"}
_UPPER = {"hi", "high", "upper", "upr", "ub", "max", "maximum", "u", "ucl", "right"}
_UPPER |= {"best", "optimistic", "upside"}
_MEASURES = {"sd", "std", "stdev", "stderr", "variance", "error", "residual", "mae", "mape", "rmse"}
_OUTCOMES = {"actual", "actuals", "observed", "obs", "true", "truth", "realized", "realised"}
_OUTCOMES |= {"outturn", "realization", "realisation", "groundtruth", "observations"}
_MAYBE_OUTCOMES = {"y", "real", "label", "target", "final", "outcome", "result", "measured"}
_MAYBE_OUTCOMES |= {"answer", "act", "gt", "reported", "recorded", "resolved"}
_QUANTITIES = re.compile(
    r"sales|demand|orders|revenue|volume|units(sold)?|quantity|amount|price|close|rate|load|cases"
    r"|deaths|temp(erature)?|gdp|inflation"
)
_MODELS = re.compile(r"forecast|fcst|pred|yhat|model|arima|ets$|naive|prophet|theta|lstm|xgb|lgb")

_OFF_SCALE = 3
"""A column is no forecaster if it is always this many times above or below every outcome."""
_FEWEST_ROWS = 3


def forecaster_columns(roles: Roles) -> list[Column]:
    """The columns that are forecasters. If the table leaves any doubt, the error asks."""
    table, dialect = roles.table, dialect_of(roles.table)
    held = [
        column
        for column in roles.spare()
        if column.holds_numbers
        and not (
            _NOT_FORECASTERS.fullmatch(column.plain) or column.plain in dialect.metadata.split()
        )
    ]
    held = [column for column in held if not nixtla.is_parameter(column)]
    if len(held) < (1 if dialect.is_backtest else 2):
        raise roles.missing_error("forecaster", OR_WIDE)
    grouped = set().union(*headings.model_levels(table, held).values())
    alone = [column for column in held if column not in grouped]
    has_outcomes = bool("outcome" in roles or table.flags.outcomes or dialect.is_backtest)
    doubt = _doubt_of_parts(table, alone) or _doubt_of_each(alone, has_outcomes)
    if not dialect.is_backtest:
        doubt = doubt or _doubt_of_scale(roles, alone) or _doubt_of_rows(roles, held)
    if doubt:
        raise StreamAggError(
            f"{table.name} has no forecaster column, and the columns {names_of(held)} "
            f"may not all be forecasters: {doubt}. {_ways_out(roles)}"
        )
    if not has_outcomes:
        table.tell("if a forecaster's column is in fact the outcome, pass --column outcome=NAME")
    return held


def respondent_column(roles: Roles) -> Column | None:
    """The column in which a form names whoever filled it in, if it names them all."""
    by_name = {column.plain: column for column in roles.spare()}
    for column in filter(None, map(by_name.get, _RESPONDENTS)):
        if all(column.cells) and "anonymous" not in column.cells:
            return column
    return None


def _ways_out(roles: Roles) -> str:
    as_questions = "--wide question='*'"
    if respondent := respondent_column(roles):
        as_questions = f"--column forecaster={shlex.quote(respondent.name)} {as_questions}"
    return (
        "Name the forecasters' columns with --wide forecaster=NAMES, or the column of their names "
        f"with --column forecaster=NAME. If each column is a question, pass {as_questions}"
    )


def _doubt_of_parts(table: Table, columns: list[Column]) -> str | None:
    """Why some of the columns may be parts of one forecast, if they may."""
    if columns and all(headings.HORIZON.fullmatch(each.name) for each in columns):
        return "they are named like horizons"
    if any(headings.SAMPLE.fullmatch(each.name) for each in columns):
        return "they are named like samples"
    by_stem: defaultdict[str, list[Column]] = defaultdict(list)
    for column in columns:
        by_stem[column.name.rstrip("0123456789.%")].append(column)
    for stem, alike in (("", columns), *by_stem.items()):
        bare = [Column(table, each.name.removeprefix(stem), []) for each in alike]
        if levels := headings.level_columns(table, bare):
            names = ", ".join(stem + each.name for each in levels)
            return f"{names:.200} are named like quantile levels"
    lows, highs = _by_stem(columns, _LOWER), _by_stem(columns, _UPPER)
    for words in sorted(lows.keys() | highs.keys()):
        ends = [each[words] for each in (lows, highs) if words in each]
        # Alone, an end needs a coverage. A single letter may be a model's, as in lasso_l1.
        has_coverage = any(word.isdigit() and int(word) >= 50 for word in words)
        if len(ends) > 1 or has_coverage:
            return f"{names_of(ends)} may be the ends of an interval, as --interval reads them"
    return None


def _by_stem(columns: list[Column], ends: set[str]) -> dict[tuple[str, ...], Column]:
    """The columns whose names have one of these words, by the rest of their words."""
    named = ((column, _words(column.name)) for column in columns)
    return {
        tuple(word for word in words if word not in ends): column
        for column, words in named
        if ends.intersection(words)
    }


def _doubt_of_each(columns: list[Column], has_outcomes: bool) -> str | None:
    """What a column's name suggests that it is instead, if anything."""
    no_models = [column for column in columns if not _MODELS.search(column.plain)]
    for column in columns:
        words = set(_words(column.name))
        if _A_QUESTION.fullmatch(column.name):
            return f"{column.name!r:.60} looks like a question"
        if words & _MEASURES:
            return f"{column.name!r:.60} looks like a measure of error"
        stands_out = no_models == [column] and len(columns) > 1
        could_be = words & _MAYBE_OUTCOMES or _QUANTITIES.fullmatch(column.plain) or stands_out
        if words & _OUTCOMES or (could_be and not has_outcomes):
            flag = f"--column outcome={shlex.quote(column.name)}"
            return f"{column.name!r:.60} may be the outcome ({flag})"
    return None


def _doubt_of_scale(roles: Roles, columns: list[Column]) -> str | None:
    """Which column is too far from the outcomes to forecast them, as a shop's number would be."""
    outcomes = _numbers(roles.one("outcome")) if "outcome" in roles else []
    if len(outcomes) < _FEWEST_ROWS or min(outcomes) <= 0 or max(outcomes) <= 1:
        return None
    low, high = min(outcomes) / _OFF_SCALE, max(outcomes) * _OFF_SCALE
    for column in columns:
        found = _numbers(column)
        if len(found) >= _FEWEST_ROWS and (max(found) < low or min(found) > high):
            return f"{column.name!r:.60} is far from every outcome"
    return None


def _numbers(column: Column) -> list[float]:
    """The numbers in a column, or none if it has other cells too."""
    try:
        return [number for number in column.numbers if number is not None]
    except StreamAggError:
        return []


def _has_clashes(roles: Roles, column: Column) -> bool:
    """Whether the column has different values in rows that would be one forecast."""
    keys = list(zip(*map(roles.ids, ONE_FORECAST), strict=True))
    given = {(keys[row], column.cells[row]) for row in column.filled}
    return len(given) > len({key for key, _ in given})


def _doubt_of_rows(roles: Roles, columns: list[Column]) -> str | None:
    """Why a row may be one person's answers, and not one question, if it may."""
    naming = [role for role in ("question", "time", "target", "series") if role in roles]
    texts = [column for column in roles.spare() if not column.holds_numbers]
    for column in texts if naming else ():
        if roles.varies(column, *naming):
            return f"{column.name!r:.60} tells the rows of a question apart"
    if any(role in roles for role in ("question", "target", "outcome")):
        return None
    times = [each for each in roles.one("time").periods if each] if "time" in roles else []
    units = {each.unit for each in times}
    if roles.table.flags.outcomes or (times and not units & {None, "day"}):
        return None
    for column in texts:
        names = {column.cells[row] for row in column.filled}
        is_named_so = _PEOPLE.fullmatch(column.plain) and len(names) > 1 and "series" not in roles
        if is_named_so or len(names) == len(column.cells):
            return f"{column.name!r:.60} may name a person in each row"
    may_clash = times and not roles.table.flags.last_wins
    if may_clash and any(_has_clashes(roles, column) for column in columns):
        return "rows with the same time differ, as the answers of several people would"
    moments = sorted({each.begins for each in times})
    are_even = len(moments) > 2 and len({late - early for early, late in pairwise(moments)}) == 1
    if are_even or (units == {"day"} and roles.one("time").plain != "timestamp"):
        return None
    return "no question, period or outcome shows that each row is a question"


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
