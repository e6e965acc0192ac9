"""A hub's model output: which files there are, and the forecasts in each."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import cast, get_args

from stream_agg.errors import StreamAggError
from stream_agg.files.flags import FileFlags, Step
from stream_agg.files.hubs.config import KINDS_OF_OUTPUT, HubConfig, HubRound, ModelTask, Target
from stream_agg.files.tables import periods
from stream_agg.files.tables.grid import plain_name
from stream_agg.files.tables.loading import read_table
from stream_agg.files.tables.table import Column, Table

OWN_MODEL = "StreamAgg-consensus"
TABLE_FILE = re.compile(r"\.(csv|csv\.gz|parquet)$", re.IGNORECASE)
TARGET_DATES = ("target_end_date", "target_date", "date")

_OF_HUB_MODELS = re.compile(rb"^ensemble_of_hub_models: *[\"']?(\w+)", re.MULTILINE)
_OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")


@dataclass(frozen=True, eq=False)
class Task:
    """A question in the hub's terms: one output type for one set of task ids in one round."""

    round_id: str
    ids: dict[str, str]
    output_type: str
    model_task: ModelTask
    target: Target
    domain: str
    question: str
    series: str
    target_date: date | None


def submissions(config: HubConfig, flags: FileFlags) -> dict[str, list[tuple[str, Path]]]:
    """The submitted files by round id, each with the name of its model."""
    root = config.folder / config.admin.model_output_dir
    rounds, skipped = defaultdict(list), []
    for folder in sorted(path for path in root.glob("*") if path.is_dir()):
        model = folder.name
        if flags.skips(model) or (flags.skip_ensembles and _is_hub_ensemble(config, model)):
            skipped.append(model)
            continue
        for path in sorted(folder.glob("[!.]*")):
            round_id = TABLE_FILE.sub("", path.name).rpartition(f"-{model}")[0]
            if TABLE_FILE.search(path.name) and round_id in config.by_id:
                rounds[round_id].append((model, path))
            elif not path.name.upper().startswith("README"):
                flags.tell(
                    f"{path}: skipped, as it is not ROUND-{model}.csv or .parquet "
                    "for a round in tasks.json"
                )
    if skipped or flags.skip_ensembles or flags.skip_forecaster:
        flags.tell(f"{config.folder}: models left out: {', '.join(skipped) or 'none'}")
    if not rounds:
        raise StreamAggError(f"{root} has no model output; it belongs in MODEL/ROUND-MODEL.csv")
    return rounds


def _is_hub_ensemble(config: HubConfig, model: str) -> bool:
    """Whether a model is an ensemble of the hub's other models.

    Its metadata decides. Without that, it is one if its team is named after the hub and it is not
    called a baseline.
    """
    for suffix in ("yml", "yaml"):
        path = config.folder / "model-metadata" / f"{model}.{suffix}"
        if path.is_file() and (said := _OF_HUB_MODELS.search(path.read_bytes())):
            return said[1].lower() in (b"true", b"yes")
    team, _, name = model.casefold().partition("-")
    title = f"{config.admin.name} {config.admin.repository}".casefold()
    is_own = team.endswith("hub") or team in re.findall(r"\w+", title)
    return model == OWN_MODEL or (is_own and "baseline" not in name)


class RoundReader:
    """Reads the files of one round, and counts in `skipped` the rows that it cannot use."""

    def __init__(
        self, config: HubConfig, round_id: str, flags: FileFlags, skipped: Counter[str]
    ) -> None:
        self._round: HubRound = config.by_id[round_id]
        self._round_id, self._flags, self._skipped = round_id, flags, skipped
        self._names = self._round.task_ids
        self._tasks: dict[tuple[str, ...], Task | None] = {}

    def forecasts(self, path: Path) -> Iterator[tuple[Task, dict[str, float], int]]:
        """Each forecast in a file: its task, its values by level or option, and its first line."""
        known = set(map(plain_name, (*self._names, *_OUTPUT_COLUMNS)))
        table = read_table(str(path), known, self._flags)
        types, labels, values = (needed(table, name) for name in _OUTPUT_COLUMNS)
        ids = [task_values(needed(table, name), self._round) for name in self._names]
        found: dict[Task, tuple[dict[str, float], int]] = {}
        for row, key in enumerate(zip(map(str.lower, types.ids), *ids, strict=True)):
            if key not in self._tasks:
                self._tasks[key] = self._task(key[0], dict(zip(self._names, key[1:], strict=True)))
            task = self._tasks[key]
            if task is None:
                why = "a task that is not in tasks.json" if key[0] in KINDS_OF_OUTPUT else ""
                self._skipped[why or f"the output type {key[0]}"] += 1
            elif (value := values.numbers[row]) is None:
                self._skipped["no value"] += 1
            else:
                label = labels.ids[row] if key[0] == "pmf" else ""
                label = repr(labels.number(row)) if key[0] == "quantile" else label
                given, _ = found.setdefault(task, ({}, table.lines[row]))
                if given.setdefault(label, value) != value:
                    raise values.error(row, "is a second value for its task; remove one of them")
        return ((task, *forecast) for task, forecast in found.items())

    def _task(self, output_type: str, ids: dict[str, str]) -> Task | None:
        """The task that a row belongs to, or None if the round has no such task."""
        for model_task in self._round.model_tasks:
            offered = [each for each in KINDS_OF_OUTPUT if each in model_task.output_type]
            for target in model_task.targets if output_type in offered else ():
                keys = target.target_keys or {}
                if all(ids.get(name) == str(value) for name, value in keys.items()):
                    horizon = ids.get("horizon")
                    suffix = None if output_type == offered[0] else output_type
                    domain = (
                        self._flags.domain_name,
                        target.target_id,
                        horizon and f"h{horizon}",
                        suffix,
                    )
                    day = self._target_date(ids, target)
                    implied = {*keys, "horizon", self._round.round_id, *TARGET_DATES}
                    series = _joined(*(ids[name] for name in ids if name not in implied))
                    question = _joined(
                        self._round_id, None if horizon or not day else str(day), series
                    )
                    return Task(
                        self._round_id,
                        ids,
                        output_type,
                        model_task,
                        target,
                        _joined(*domain),
                        question,
                        series or "all",
                        day,
                    )
        return None

    def _target_date(self, ids: dict[str, str], target: Target) -> date | None:
        """The date that a forecast is about: from a date column, or else from its horizon."""
        for name in TARGET_DATES:
            if name != self._round.round_id and (found := periods.readings(ids.get(name, ""))):
                return found["ymd"].start.date()
        origin = periods.readings(ids.get("origin_date") or self._round_id).get("ymd")
        horizon = ids.get("horizon", "")
        if origin and re.fullmatch(r"-?\d{1,3}", horizon) and target.time_unit in get_args(Step):
            return origin.shifted(int(horizon), cast(Step, target.time_unit)).start.date()
        return None


def needed(table: Table, *names: str) -> Column:
    """The first of these columns that the table has. It is an error if it has none."""
    for name in names:
        if column := table.find(name):
            return column
    raise StreamAggError(f"{table.name} has no column {names[0]}, which the hub needs; add it")


def task_values(column: Column, *rounds: HubRound) -> list[str]:
    """A task id's values as `tasks.json` spells them.

    This undoes what a spreadsheet may have done to them, such as turning the location 06 into 6.
    """
    allowed = {
        str(value)
        for each in rounds
        for task in each.model_tasks
        for name, values in task.task_ids.items()
        if plain_name(name) == column.plain
        for value in values.values
    }
    if column.plain.endswith("date"):
        return [period.start.date().isoformat() if period else "" for period in column.periods]
    loosely = Counter(value.lstrip("0") for value in allowed)
    spelled = {value.lstrip("0"): value for value in allowed if loosely[value.lstrip("0")] == 1}
    names = {
        text: text
        if text in allowed
        else ""
        if column.table.is_missing(text)
        else spelled.get(text, text)
        for text in set(column.ids)
    }
    return [names[text] for text in column.ids]


def _joined(*parts: str | None) -> str:
    return "-".join(filter(None, parts))
