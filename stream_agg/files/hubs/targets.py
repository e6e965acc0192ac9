"""A hub's target data, and when each value in it could first have been known."""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from stream_agg.files.flags import FileFlags
from stream_agg.files.hubs.config import HubConfig, Target
from stream_agg.files.hubs.models import TABLE_FILE, TARGET_DATES, Task, needed, task_values
from stream_agg.files.tables.grid import plain_name
from stream_agg.files.tables.loading import read_table
from stream_agg.files.tables.periods import DAY
from stream_agg.files.tables.table import Column, Table

DEFAULT_DELAY_DAYS = 7
_DAYS_IN_MONTH = 31
_VALUES = ("oracle_value", "observation", "value", "observed")
_KNOWN = set(map(plain_name, (*_VALUES, *TARGET_DATES, "location", "target", "as_of")))


class Observation(NamedTuple):
    """One version of an observed value, with its time of publication if that is known."""

    published: float | None
    value: float | str
    line: int


class _TargetTable:
    """One table of target data, indexed for look-up by task.

    `series` is keyed by whether the values are options, followed by the task ids. Each entry holds
    the versions of the observation for each date.
    """

    def __init__(self, table: Table, config: HubConfig) -> None:
        self.only: str | None = None
        """The id of the one target that the table is for, if it has no column to say so."""
        names = dict.fromkeys(name for each in config.rounds for name in each.task_ids)
        dates = next(filter(None, map(table.find, TARGET_DATES)), None)
        columns = {name: table.find(name) for name in names if name not in TARGET_DATES}
        self.ids = [name for name, column in columns.items() if column]
        self.is_dated = dates is not None
        ids = [task_values(each, *config.rounds) for each in columns.values() if each]
        blank = [None] * len(table.lines)
        days = [each and each.start.date() for each in dates.periods] if dates else blank
        as_of = table.find("as_of")
        types, labels = table.find("output_type"), table.find("output_type_id")
        self.series: defaultdict[tuple[object, ...], defaultdict[date | None, list[Observation]]]
        self.series = defaultdict(lambda: defaultdict(list))
        values = needed(table, *_VALUES)
        firsts: dict[object, Observation] = {}
        for row, value in enumerate(values.numbers):
            output_type = types.ids[row] if types else ""
            if value is None or output_type == "cdf" or (output_type == "pmf" and value != 1):
                continue
            published = None
            if as_of and (period := as_of.periods[row]):
                published = config.end_of(period.start.date()) if period.unit else period.begins
            outcome = labels.ids[row] if labels and output_type == "pmf" else value
            key = (output_type == "pmf", *(each[row] for each in ids))
            first = firsts.setdefault(
                (key, days[row], published), Observation(published, outcome, table.lines[row])
            )
            if first.value != outcome:
                raise values.error(
                    row,
                    f"contradicts line {first.line}, which has the same task ids and date; "
                    "keep one, or tell them apart with an as_of column",
                )
            self.series[key][days[row]].append(first)

    def about(self, task: Task) -> dict[date | None, list[Observation]]:
        """The observations of the task's series, by date."""
        if self.only not in (None, task.target.target_id):
            return {}
        key = (task.output_type == "pmf", *(task.ids.get(name, "") for name in self.ids))
        return self.series.get(key, {})


class TargetData:
    """All of a hub's target data, which gives each question its outcomes and its baseline.

    Time series are searched before oracle output, since only they may say when a value was
    published.
    """

    def __init__(self, config: HubConfig, flags: FileFlags, last_deadline: float) -> None:
        self._config, self._flags = config, flags
        self._tables = list(_load(config, flags))
        days = [
            day for data in self._tables for each in data.series.values() for day in each if day
        ]
        self._last = max(last_deadline, config.end_of(max(days)) if days else last_deadline)
        self.is_assumed = False
        """True once a value without `as_of` was used, whose time of publication is assumed."""

    def outcomes(self, task: Task, closes: float) -> list[Observation]:
        """The first value published after the close, and then each correction."""
        for data in self._tables:
            day = task.target_date if data.is_dated else None
            if versions := self._dated(task, task.target_date, data.about(task).get(day, [])):
                later = [each for each in versions if each[0] > closes] or versions[-1:]
                return [
                    Observation(max(known, closes + 1), value, line)
                    for at, (known, value, line) in enumerate(later)
                    if not at or value != later[at - 1][1]
                ]
        return []

    def baseline(self, task: Task, deadline: float) -> float | None:
        """The newest value of the series, as it was known at the deadline."""
        if task.target_date is None or task.output_type == "pmf":
            return None
        for data in self._tables:
            series = data.about(task)
            days = sorted(filter(None, series))
            for day in reversed(days[: bisect_left(days, task.target_date)]):
                if known := [
                    each for each in self._dated(task, day, series[day]) if each[0] <= deadline
                ]:
                    return float(known[-1][1])
        return None

    def _dated(
        self, task: Task, day: date | None, versions: list[Observation]
    ) -> list[tuple[float, float | str, int]]:
        """Versions in order, each with the time from which it counts as known.

        A value with no date, such as a season's peak, is known only when all the rest is.
        """
        over = self._config.end_of(day) if day else self._last
        delay = self._flags.delay
        if delay is None:
            delay = DEFAULT_DELAY_DAYS + (_DAYS_IN_MONTH if task.target.time_unit == "month" else 0)
        by_time: dict[float, Observation] = {}
        for version in sorted(versions, key=lambda each: each.published or 0):
            if version.published is None:
                self.is_assumed = True
                by_time[over + delay * DAY] = version
            else:
                by_time[max(version.published, over)] = version
        return [(known, *by_time[known][1:]) for known in sorted(by_time)]


def _load(config: HubConfig, flags: FileFlags) -> Iterator[_TargetTable]:
    """The tables of target data: `--outcomes`, or the standard files, or else all in the folder."""
    root = config.folder / "target-data"
    if flags.outcomes:
        paths = [Path(flags.outcomes)]
    else:
        standard = [*sorted(root.glob("time-series*")), *sorted(root.glob("oracle-output*"))]
        paths = standard or sorted(root.glob("*"))
        paths = [
            path for path in paths if TABLE_FILE.search(path.name) or (standard and path.is_dir())
        ]
    targets = {
        target.target_id: target
        for each in config.rounds
        for task in each.model_tasks
        for target in task.targets
    }
    for path in paths:
        table = _read(path, flags)
        if table is None or (not flags.outcomes and not any(map(table.find, _VALUES))):
            flags.tell(f"{path}: skipped, as it has no column {', '.join(_VALUES)}")
            continue
        data = _TargetTable(table, config)
        keys = {name for target in targets.values() for name in target.target_keys or ()}
        if len(targets) > 1 and keys.isdisjoint(data.ids):
            if not (target := _target_of(path, config, alone=len(paths) == 1)):
                table.tell("skipped, as nothing shows which target it is for; add a target column")
                continue
            data.only = target.target_id
            table.tell(f"has no target column, and is taken to be {target.target_id!r}")
        yield data


def _read(path: Path, flags: FileFlags) -> Table | None:
    """Read a file, or a partitioned folder, where a subfolder such as target=cases is a column."""
    if not path.is_dir():
        return read_table(str(path), _KNOWN, flags)
    cells: dict[str, list[str]] = {}
    lines: list[int] = []
    for file in sorted(each for each in path.rglob("[!.]*") if TABLE_FILE.search(each.name)):
        part = read_table(str(file), _KNOWN, flags)
        for folder in file.relative_to(path).parent.parts:
            name, equals, value = folder.partition("=")
            if equals and not part.find(name):
                part.columns.append(Column(part, name, [unquote(value)] * len(part.lines)))
        for column in part.columns:
            cells.setdefault(column.name, [""] * len(lines)).extend(column.cells)
        lines += part.lines
        for each in cells.values():
            each.extend([""] * (len(lines) - len(each)))
    return (
        Table(str(path), list(cells), lines, list(cells.values()), flags, None) if cells else None
    )


def _target_of(path: Path, config: HubConfig, *, alone: bool) -> Target | None:
    """Guess which target a file without a target column is for; None if that is unclear.

    A lone file belongs to the hub's step-ahead numeric target, if there is only one. Otherwise the
    target is the one that shares the most words with the file's name.
    """
    candidates = {
        target.target_id: target
        for each in config.rounds
        for task in each.model_tasks
        for target in task.targets
        if target.is_step_ahead and task.output_type.keys() & {"quantile", "mean", "median"}
    }
    if alone and len(candidates) == 1:
        return next(iter(candidates.values()))
    words = _stems(TABLE_FILE.sub("", path.name)) - _stems("target data")
    shared = {
        name: len(words & _stems(f"{name} {each.target_name}")) for name, each in candidates.items()
    }
    best = [name for name, count in shared.items() if count and count == max(shared.values())]
    return candidates[best[0]] if len(best) == 1 else None


def _stems(text: str) -> set[str]:
    return {word[:4] for word in re.findall(r"[a-z]+", text.lower())}
