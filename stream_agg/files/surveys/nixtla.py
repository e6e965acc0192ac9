"""What the cross-validation frames of Nixtla's libraries leave unsaid: horizons, and some dates."""

import re
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from functools import cached_property

from stream_agg.files.surveys.dialects import NIXTLA, dialect_of
from stream_agg.files.surveys.roles import Roles
from stream_agg.files.tables import periods
from stream_agg.files.tables.periods import Period
from stream_agg.files.tables.table import Column, Table

_STEP_ZERO = datetime(2000, 1, 1, tzinfo=UTC)
_PARAMETER = re.compile(
    r"(.+)-(?:loc|scale|df|logits|total_count|log_mu|(?:mu|std|lambda|probs|weight)(?:-\d+)?)"
)


class _Steps(Column):
    """Times that are counts of steps. Each is dated that many minutes into the year 2000."""

    @cached_property
    def periods(self) -> list[Period | None]:
        return [Period(_STEP_ZERO + timedelta(minutes=int(step)), name=step) for step in self.ids]


def is_parameter(column: Column) -> bool:
    """Whether a column such as `DeepAR-scale` holds a parameter of a model's distribution."""
    name = _PARAMETER.fullmatch(column.name)
    return bool(name and dialect_of(column.table) in NIXTLA and column.table.find(name[1]))


def date_steps(table: Table) -> None:
    """Give made-up dates to a frame whose `ds` and `cutoff` count steps."""
    if dialect_of(table) not in NIXTLA:
        return
    columns = [column for column in table.columns if column.plain in ("ds", "cutoff")]
    texts = {text for column in columns for text in column.ids}
    are_counts = all(text.isdecimal() and len(text) < 8 for text in texts)
    if are_counts and not all(map(periods.readings, texts)):
        for column in columns:
            table.put(_Steps(table, column.name, column.cells))
        table.tell("its times count steps, which are dated a minute apart from 2000-01-01")


def count_horizons(roles: Roles) -> None:
    """Give each row the horizon that is the rank of its `ds` among those of its cutoff."""
    table = roles.table
    dating = [column.plain for role in ("target", "time") for column in roles.columns.get(role, ())]
    if dating != ["ds", "cutoff"] or "horizon" in roles or "horizon" in table.flags.column:
        return
    windows = list(zip(roles.ids("series"), roles.one("time").periods, strict=True))
    starts = [target.begins if target else 0 for target in roles.one("target").periods]
    ahead = defaultdict(set)
    for window, start in zip(windows, starts, strict=True):
        ahead[window].add(start)
    ranks = {
        (window, start): str(rank)
        for window, found in ahead.items()
        for rank, start in enumerate(sorted(found), 1)
    }
    cells = [ranks[each] for each in zip(windows, starts, strict=True)]
    roles.columns["horizon"] = [Column(table, "(steps after cutoff)", cells)]
