"""The consensus as one more model's submissions to a hubverse hub."""

import shutil
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from datetime import date
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from stream_agg.atomic import blaming_for_writing, writing
from stream_agg.engine.alignment import PERCENTILES
from stream_agg.errors import StreamAggError
from stream_agg.events.output import ConsensusEvent
from stream_agg.events.valid import LEVEL_UNITS
from stream_agg.inputs.layouts.hubs.config import HubConfig, OutputType
from stream_agg.inputs.layouts.hubs.rounds import OWN_MODEL
from stream_agg.inputs.layouts.hubs.target_data import Task
from stream_agg.methods.arrays import regrid
from stream_agg.outputs.spreadsheet import csv_lines

_FORMATS = ("csv", "parquet", "arrow")
"""The first of these that the hub takes is written."""
_TYPES = {
    "character": pa.string(),
    "double": pa.float64(),
    "integer": pa.int32(),
    "logical": pa.bool_(),
    "Date": pa.date32(),
}
_ROWS_AT_ONCE = 2000
_USUAL_SAMPLES = 100
_PERCENTILES = {units / LEVEL_UNITS for units in PERCENTILES}

_Rows = list[list[Any]]


def write_submission(
    config: HubConfig, round_id: str, answers: Iterable[tuple[Task, ConsensusEvent]], folder: Path
) -> Path | None:
    """Write one round's file into `folder`, and return its path. Without a number there is none.

    If the folder has no hub configuration, it gets a copy of this hub's.
    """
    outputs = _Outputs()
    rows = (
        [*(value or None for value in task.ids.values()), *each]
        for task, event in answers
        for each in outputs.rows(task, event)
    )
    parts = iter(lambda: list(islice(rows, _ROWS_AT_ONCE)), [])
    if not (first := next(parts, None)):
        return None
    form = next((each for each in _FORMATS if each in config.admin.file_format), "csv")
    header = [*config.by_id[round_id].task_ids, "output_type", "output_type_id", "value"]
    path = _own_folder(config, folder) / f"{round_id}-{OWN_MODEL}.{form}"
    write = _write_csv if form == "csv" else partial(_write_arrow, form, _column_types(config))
    try:
        with writing(path) as file:
            write(header, chain([first], parts), file)
    except pa.ArrowInvalid as error:
        raise StreamAggError(f"cannot write {path} in the types of tasks.json: {error}") from None
    return path


def _write_csv(header: list[str], parts: Iterable[_Rows], file: BinaryIO) -> None:
    file.write(csv_lines([header], "\n"))
    for rows in parts:
        file.write(csv_lines((["NA" if x is None else x for x in row] for row in rows), "\n"))


def _write_arrow(
    form: str, types: dict[str, Any], header: list[str], parts: Iterable[_Rows], file: BinaryIO
) -> None:
    def table(rows: _Rows) -> Any:
        columns = zip(header, zip(*rows, strict=True), strict=True)
        return pa.table({name: pa.array(cells).cast(types[name]) for name, cells in columns})

    write = pyarrow.parquet.write_table if form == "parquet" else pyarrow.feather.write_feather
    write(pa.concat_tables(map(table, parts)), file)


def _own_folder(config: HubConfig, folder: Path) -> Path:
    """Whatever the configuration says, nothing is written outside `folder`."""
    output = Path(config.admin.model_output_dir)
    own = folder / (output.name if output.anchor or ".." in output.parts else output) / OWN_MODEL
    with blaming_for_writing(folder):
        if not (folder / "hub-config").exists():
            (folder / "hub-config").mkdir(parents=True)
            for path in (config.folder / "hub-config").glob("*.json"):
                shutil.copyfile(path, folder / "hub-config" / path.name)
        own.mkdir(parents=True, exist_ok=True)
    return own


def _column_types(config: HubConfig) -> dict[str, Any]:
    """The hub's schema: each column's stated type, or else the simplest for all its values."""
    found = defaultdict[str, set[str]](set, output_type={"character"}, output_type_id=set())
    for task in (task for each in config.rounds for task in each.model_tasks):
        for name, allowed in task.task_ids.items():
            found[name].update(_types_of(allowed.values))
        for name, output in task.output_type.items():
            sample = [output.output_type_id_params.type] if name == "sample" else []
            found["output_type_id"].update(sample or _types_of(output.output_type_id.values))
            found["value"].add(output.value.type)
    if config.output_type_id_datatype in _TYPES:
        found["output_type_id"] = {config.output_type_id_datatype}
    simplest = {
        name: each - {"integer"} if "double" in each else each for name, each in found.items()
    }
    return {
        name: _TYPES.get(min(each) if len(each) == 1 else "", pa.string())
        for name, each in simplest.items()
    }


def _types_of(values: list[Any]) -> Iterator[str]:
    for value in (each for each in values if each != "NA"):
        kind = {int: "integer", float: "double"}.get(type(value), "character")
        with suppress(TypeError, ValueError):
            date.fromisoformat(value)
            kind = "Date"
        yield kind


class _Outputs:
    """Makes the rows of a round's consensus. It numbers samples, so one must serve for all rows."""

    def __init__(self) -> None:
        self._next_id = 1
        self._first_ids: dict[Hashable, int] = {}

    def rows(self, task: Task, event: ConsensusEvent) -> Iterator[tuple[str, str | None, float]]:
        """The output type, its id and the value of each row."""
        offered = task.model_task.output_type
        has_both = task.output_type == "quantile" and "cdf" in offered
        for name in ("quantile", "cdf") if has_both else (task.output_type,):
            is_whole = offered[name].value.type == "integer"
            for label, value in self._values(name, offered[name], task, event).items():
                yield name, label, round(value) if is_whole else value

    def _values(
        self, name: str, output: OutputType, task: Task, event: ConsensusEvent
    ) -> dict[Any, float]:
        match name:
            case "pmf":
                return event.probabilities or {}
            case "quantile":
                return _quantiles(output, task, event)
            case "cdf":
                # The hub's spelling decides the type of the column: 10.0 is no integer.
                spelled = {each: str(each) for each in output.output_type_id.values}
                return {spelled.get(float(key), key): p for key, p in (event.cdf or {}).items()}
            case "sample":
                return self._samples(output, task, event) if event.quantiles else {}
        return {None: event.value} if isinstance(event.value, float) else {}

    def _samples(self, output: OutputType, task: Task, event: ConsensusEvent) -> dict[str, float]:
        """Evenly spaced quantiles. Tasks share ids only where the hub wants them drawn together."""
        params = output.output_type_id_params
        count = min(_USUAL_SAMPLES, params.max_samples_per_task or _USUAL_SAMPLES)
        count = max(count, params.min_samples_per_task)
        apart = task.ids if params.compound_taskid_set is None else params.compound_taskid_set
        key = (id(task.model_task), *map(task.ids.get, apart))
        if key not in self._first_ids:
            self._first_ids[key] = self._next_id
            self._next_id += count
        draws = _at_levels([(rank + 0.5) / count for rank in range(count)], task, event)
        return {str(number): draw for number, draw in enumerate(draws, self._first_ids[key])}


def _quantiles(output: OutputType, task: Task, event: ConsensusEvent) -> dict[str, float]:
    """The levels that the hub asks for. A consensus of whole distributions can give any level."""
    asked = sorted({round(float(level), 9) for level in output.output_type_id.values})
    given = event.quantiles or {}
    if asked and _PERCENTILES.issubset(map(float, given)):
        return dict(zip(map(str, asked), _at_levels(asked, task, event), strict=True))
    return {level: value for level, value in given.items() if not asked or float(level) in asked}


def _at_levels(wanted: list[float], task: Task, event: ConsensusEvent) -> list[float]:
    """The consensus's quantiles at other levels, within the hub's bounds."""
    assert event.quantiles
    levels, values = np.array([*map(float, event.quantiles)]), np.array([*event.quantiles.values()])
    low, high = task.lower_bound, task.upper_bound
    [row] = regrid(values[None], levels, np.array(wanted))
    return row.clip(-np.inf if low is None else low, high).tolist()
