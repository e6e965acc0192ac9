"""A hub in the hubverse's layout. Its files have no times, so forecasts are dated at deadlines."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Self, cast, get_args
from urllib.parse import unquote

from stream_agg.inputs.coded import Coded, repeated, zipped
from stream_agg.inputs.layouts.hubs.config import HubConfig, ModelTask, Target, ValueRange
from stream_agg.inputs.layouts.hubs.deadlines import deadlines
from stream_agg.inputs.layouts.hubs.file_names import TABLE_FILE
from stream_agg.inputs.layouts.hubs.folders import is_hubverse
from stream_agg.inputs.layouts.hubs.rounds import (
    OWN_MODEL,
    Models,
    RowTask,
    forecasts_in,
    some_of,
    tidy_round,
)
from stream_agg.inputs.layouts.hubs.target_data import (
    NAME_THE_VALUES,
    VALUES,
    TargetData,
    TargetTable,
    Task,
    check_given,
    column_of,
    date_column,
    days_of,
    indexed,
)
from stream_agg.inputs.load import TableFiles
from stream_agg.inputs.messages import InputError, Weight
from stream_agg.inputs.names import joined, plain_name
from stream_agg.inputs.parse import dates
from stream_agg.inputs.parse.dates import Period, Step
from stream_agg.inputs.table import Column, Table, stacked
from stream_agg.inputs.tidy import (
    KINDS,
    OUTPUT_TYPES,
    Forecasts,
    Question,
    Tidy,
    output_type_of,
    suffix_of,
)

_OUTPUT_COLUMNS = (("output_type", "type"), ("output_type_id", "type_id"), ("value",))
"""The columns after the task ids, with their names before version 2."""
_DISTRIBUTIONS = [name for name, form in OUTPUT_TYPES.items() if KINDS[form] == "quantile"]
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class Hubverse:
    """Iterating over a hub gives a `Tidy` for each round, in order of deadline."""

    def __init__(self, folder: Path, files: TableFiles) -> None:
        self.config, self._files, self._reading = HubConfig.read(folder), files, files.reading
        self._tasks: dict[str, Sequence[Question]] = {}
        """Those of each round that iterating has read."""
        self._reading.take("domain_name", "delay", "deadline")
        self._reading.known_names |= set(map(plain_name, self.config.task_ids))

    @classmethod
    def of(cls, files: TableFiles) -> Self | None:
        return cls(files.folder, files) if files.folder and is_hubverse(files.folder) else None

    def __iter__(self) -> Iterator[Tidy]:
        return some_of(str(self.config.folder), self._rounds())

    def other_models(self) -> list[str]:
        """All but the one that a consensus is written as."""
        return [each.name for each in self._model_folders() if each.name != OWN_MODEL]

    def round_ids(self) -> list[str]:
        """The rounds that have submissions, the newest last."""
        due = deadlines(self.config, self._submitted, [], self._reading)
        return sorted(self._submitted, key=lambda name: (due[name], name))

    def tasks_of(self, round_id: str) -> Sequence[Task]:
        """The tasks that a round's submissions answer, by which the consensus is written."""
        if (tasks := self._tasks.get(round_id)) is None:
            found = (task for part in self._parts(round_id, 0) for task in part.questions.values)
            tasks = list(dict.fromkeys(found))
        return cast(Sequence[Task], tasks)

    def _rounds(self) -> Iterator[Tidy]:
        config, name = self.config, str(self.config.folder)
        submitted, tables = self._submitted, list(_target_tables(config, self._files))
        due = deadlines(config, submitted, tables, self._reading)
        data = TargetData(name, config.end_of, self._reading, max(due.values()))
        for table in tables:
            data.add(table)
        for deadline, round_id in sorted((deadline, each) for each, deadline in due.items()):
            if parts := list(self._parts(round_id, deadline)):
                tidy = tidy_round(name, parts, data, deadline, self._reading)
                self._tasks[round_id] = tidy.questions
                yield tidy

    def _parts(self, round_id: str, deadline: float) -> Iterator[Forecasts]:
        round_ = _Round(self.config, round_id, deadline, self._reading.options.domain_name)
        for model, path in self._submitted[round_id]:
            yield from round_.forecasts(model, self._files.table(str(path)))

    def _model_folders(self) -> list[Path]:
        root = self.config.folder / self.config.admin.model_output_dir
        return sorted(path for path in root.glob("*") if path.is_dir())

    @cached_property
    def _submitted(self) -> dict[str, list[tuple[str, Path]]]:
        """The submitted files by round id, each with the name of its model."""
        config, rounds = self.config, defaultdict(list)
        root = config.folder / config.admin.model_output_dir
        models = Models(config.folder, config.admin, self._reading)
        for folder in self._model_folders():
            if folder.name == OWN_MODEL and self.other_models():
                problem = "left out, as a consensus must not count among its own forecasters"
                self._reading.notes.add(Weight.READ, str(folder), problem)
                continue
            for path in sorted(folder.glob("[!.]*")) if models.takes(folder.name) else ():
                round_id = TABLE_FILE.sub("", path.name).rpartition(f"-{folder.name}")[0]
                if TABLE_FILE.search(path.name) and round_id in config.by_id:
                    rounds[round_id].append((folder.name, path))
                elif not path.name.upper().startswith("README"):
                    problem = "skipped, as it is not named ROUND-MODEL for a round in tasks.json"
                    self._reading.notes.add(Weight.LEFT_OUT, str(path), problem)
        models.note(str(config.folder))
        if not rounds:
            raise InputError(root, "has no model output", "it belongs in MODEL/ROUND-MODEL.csv")
        return rounds


class _Round:
    """Finds the task of each row in the files of one round."""

    def __init__(
        self, config: HubConfig, round_id: str, deadline: float, prefix: str | None
    ) -> None:
        self._config, self._entry, self._id = config, config.by_id[round_id], round_id
        self._deadline, self._prefix, self._names = deadline, prefix, self._entry.task_ids
        self._dates = [name for name in config.target_dates if name != self._entry.round_id]
        self._tasks: dict[tuple[str, ...], Task | str] = {}

    def forecasts(self, model: str, table: Table) -> list[Forecasts]:
        types, labels, values = (_needed(table, *names) for names in _OUTPUT_COLUMNS)
        ids = [_task_values(_needed(table, name), name, self._config) for name in self._names]
        tasks = zipped(types.ids.map(output_type_of), *ids).map(self._row_task)
        models, made = repeated(model, len(table)), repeated(Period(self._deadline), len(table))
        return forecasts_in(table, values, labels, tasks, models, made)

    def _row_task(self, key: tuple[str, ...]) -> RowTask:
        task = self._task(key)
        return task if isinstance(task, str) else (task, OUTPUT_TYPES[key[0]])

    def _task(self, key: tuple[str, ...]) -> Task | str:
        """The task of a row with this output type and these task ids, or why it has none."""
        if key not in self._tasks:
            self._tasks[key] = self._new_task(key)
        return self._tasks[key]

    def _new_task(self, key: tuple[str, ...]) -> Task | str:
        output_type, ids = key[0], dict(zip(self._names, key[1:], strict=True))
        if output_type not in OUTPUT_TYPES:
            return f"the unknown output type {output_type!r:.40}"
        tasks = self._entry.model_tasks
        fitting = [(task, each) for task in tasks for each in task.targets if each.covers(ids)]
        if not fitting:
            keys = {name for each in self._entry.targets for name in each.target_keys or ()}
            named = " ".join(ids[name] for name in ids if name in keys)
            return f"the target {named!r:.60}, which is not in tasks.json"
        found = [(task, target) for task, target in fitting if output_type in task.output_type]
        if not found:
            return f"the output type {output_type}, which tasks.json does not offer for its target"
        own, target = found[0]
        alike = [task for task, each in fitting if each.target_id == target.target_id]
        offers = {name: task for task in alike if task.target_metadata for name in task.output_type}
        offers |= dict.fromkeys(own.output_type, own)
        if output_type in _DISTRIBUTIONS:
            first = next(name for name in _DISTRIBUTIONS if name in offers)
            if first != output_type:
                return self._task((first, *key[1:]))
        return self._described(output_type, ids, target, offers)

    def _described(
        self, output_type: str, ids: dict[str, str], target: Target, offers: dict[str, ModelTask]
    ) -> Task:
        """A task with its ids. `offers` has the model task for each output type of the target."""
        given = (dates.readings(ids.get(name, "")) for name in self._dates)
        stated = next((found["ymd"].day for found in given if found), None)
        horizon, day = ids.get("horizon"), stated or self._counted_date(ids, target)
        implied = {*(target.target_keys or ()), "horizon", self._entry.round_id, *self._dates}
        series = joined(*(ids[name] for name in ids if name not in implied))
        outputs = {name: task.output_type[name] for name, task in offers.items()}
        # The values of a pmf or a cdf are probabilities, so their range is not the outcome's.
        ranged = outputs.get({"pmf": "", "cdf": "sample"}.get(output_type, output_type))
        bounds = ranged.value if ranged else ValueRange()
        labels = {name: each.output_type_id.values for name, each in outputs.items()}
        suffix = suffix_of(output_type, offers)
        return Task(
            domain=joined(self._prefix, target.target_id, horizon and f"h{horizon}", suffix),
            name=joined(self._id, None if horizon or not day else str(day), series),
            kind=KINDS[OUTPUT_TYPES[output_type]],
            series=series or "all",
            closes=self._deadline,
            lower_bound=bounds.minimum,
            upper_bound=bounds.maximum,
            options=list(map(str, labels.get("pmf", ()))),
            thresholds=[each for each in labels.get("cdf", ()) if not isinstance(each, str)],
            round_id=self._id,
            ids=ids,
            output_type=output_type,
            hub_target=target,
            day=day,
            is_counted=stated is None,
            model_task=offers[output_type],
        )

    def _counted_date(self, ids: dict[str, str], target: Target) -> date | None:
        origin = dates.readings(ids.get("origin_date") or self._id).get("ymd")
        horizon = ids.get("horizon", "")
        if origin and re.fullmatch(r"-?\d{1,3}", horizon) and target.time_unit in get_args(Step):
            return origin.shifted(int(horizon), cast(Step, target.time_unit)).day
        return None


def _needed(table: Table, *names: str) -> Column:
    if column := table.first(*names):
        return column
    raise InputError(table.name, f"has no column {names[0]}, which the hub needs", "add it")


def _task_values(column: Column, name: str, config: HubConfig) -> Coded[str]:
    """The values of the task id `name` as `tasks.json` spells them.

    This undoes what a spreadsheet may have done to them, such as turning the location 06 into 6.
    """
    if plain_name(name).endswith("date") or name in config.target_dates:
        return column.periods.map(lambda period: period.day.isoformat() if period else "")
    allowed, is_missing = config.allowed(name), column.reading.is_missing
    loosely = Counter(value.lstrip("0") for value in allowed)
    spelled = {value.lstrip("0"): value for value in allowed if loosely[value.lstrip("0")] == 1}
    return column.ids.map(
        lambda text: (
            text if text in allowed else "" if is_missing(text) else spelled.get(text, text)
        )
    )


def _target_tables(config: HubConfig, files: TableFiles) -> Iterator[TargetTable]:
    """The hub's tables of target data. Time series come first, as they may give baselines."""
    given = files.outcomes_path()
    paths = [Path(given)] if given else _target_paths(config.folder / "target-data")
    targets = {target.target_id: target for each in config.rounds for target in each.targets}
    keys = {name for target in targets.values() for name in target.target_keys or ()}
    for path in paths:
        table = _partitioned(path, files) if path.is_dir() else files.outcomes(str(path))
        if table is None or not (values := column_of(table, "outcome", VALUES)):
            problem = f"has no column {', '.join(VALUES)}"
            if given:
                raise InputError(path, problem, *NAME_THE_VALUES)
            files.reading.notes.add(
                Weight.LEFT_OUT, str(path), f"skipped, as it {problem}", *NAME_THE_VALUES
            )
            continue
        data = _indexed(table, values, config)
        if len(targets) > 1 and keys.isdisjoint(data.ids):
            if not (target := _target_of(path, config, alone=len(paths) == 1)):
                problem = "skipped, as nothing shows which target it is for"
                table.note(Weight.LEFT_OUT, problem, "add a target column")
                continue
            data.only = target.target_id
            table.note(Weight.ASSUMED, f"has no target column, and is taken to be {data.only!r}")
        yield data


def _target_paths(root: Path) -> list[Path]:
    """The standard files and folders, or else the tables in `root`, or else those a level down."""
    standard = [*sorted(root.glob("time-series*")), *sorted(root.glob("oracle-output*"))]
    if standard:
        return [path for path in standard if TABLE_FILE.search(path.name) or path.is_dir()]
    levels = (sorted(root.glob(pattern)) for pattern in ("[!.]*", "*/[!.]*"))
    found = ([path for path in level if TABLE_FILE.search(path.name)] for level in levels)
    return next(filter(None, found), [])


def _indexed(table: Table, values: Column, config: HubConfig) -> TargetTable:
    # A round's date tells a table's forecasts apart only along with a horizon. Without one, a
    # column of that name is the date of a time series.
    is_series = "horizon" in config.task_ids and not table.find("horizon")
    others = [name for name in config.task_ids if not (is_series and name in config.origins)]
    wanted = {day for name in config.target_dates for day in config.allowed(name)}
    days = date_column(table, config.target_dates, [*others, values.name], wanted)
    ids = {}
    for name in config.task_ids:
        column = column_of(table, "series", [name]) if name == "location" else table.find(name)
        if column and column is not days and name not in config.target_dates:
            ids[name] = _task_values(column, name, config)
    check_given(table)
    return indexed(table, values, ids, days_of(days) if days else None, config.end_of)


def _partitioned(folder: Path, files: TableFiles) -> Table | None:
    """The tables in a folder, where a subfolder such as target=cases stands for a column."""
    parts = []
    for path in sorted(each for each in folder.rglob("[!.]*") if TABLE_FILE.search(each.name)):
        parts.append(part := files.outcomes(str(path)))
        for subfolder in path.relative_to(folder).parent.parts:
            name, equals, value = subfolder.partition("=")
            if equals and not part.find(name):
                part.put(part.constant(name, "" if value == _NO_PARTITION else unquote(value)))
    return stacked(str(folder), parts) if parts else None


def _target_of(path: Path, config: HubConfig, *, alone: bool) -> Target | None:
    """Guess which target a file without a target column is for; None if that is unclear.

    A lone file belongs to the hub's step-ahead numeric target, if there is only one. Otherwise the
    target is the one that shares the most words with the file's name.
    """
    tasks = [task for each in config.rounds for task in each.model_tasks]
    numeric = [task for task in tasks if task.output_type.keys() & {"quantile", "mean", "median"}]
    candidates = {
        target.target_id: target
        for task in numeric or [task for task in tasks if task.output_type.keys() != {"pmf"}]
        for target in task.targets
        if target.is_step_ahead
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
