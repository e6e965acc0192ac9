"""A hub's configuration: the parts of `tasks.json` and `admin.json` that are needed here.

The structs follow the hubverse schema, and their fields have its names.
"""

import json
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
from msgspec import Struct

from stream_agg.errors import StreamAggError
from stream_agg.events.kinds import Kind
from stream_agg.files.opening import opened, read_whole

KINDS_OF_OUTPUT: dict[str, Kind] = {
    "quantile": "quantile",
    "pmf": "choice",
    "median": "numeric",
    "mean": "numeric",
}


class AllowedValues(Struct):
    """The values that a task id or an output type id may take."""

    required: list[Any] | None = None
    optional: list[Any] | None = None

    @property
    def values(self) -> list[Any]:
        return [*(self.required or ()), *(self.optional or ())]


class ValueRange(Struct):
    type: str = "double"
    minimum: float | None = None
    maximum: float | None = None


class OutputType(Struct):
    output_type_id: AllowedValues = msgspec.field(default_factory=AllowedValues)
    value: ValueRange = msgspec.field(default_factory=ValueRange)


class Target(Struct):
    target_id: str
    target_name: str = ""
    target_keys: dict[str, Any] | None = None
    is_step_ahead: bool = False
    time_unit: str | None = None


class ModelTask(Struct):
    """A group of targets that share their task ids and output types."""

    task_ids: dict[str, AllowedValues]
    output_type: dict[str, OutputType]
    target_metadata: list[Target] = []

    @property
    def targets(self) -> list[Target]:
        return self.target_metadata or [Target("target")]


class SubmissionsDue(Struct):
    """A round's last day: a date, or a number of days after the date that is the round's id."""

    end: int | date
    relative_to: str | None = None


class HubRound(Struct):
    """An entry of `rounds`. With `round_id_from_variable` it stands for many rounds."""

    round_id: str
    model_tasks: list[ModelTask]
    round_id_from_variable: bool = False
    submissions_due: SubmissionsDue | None = None

    @property
    def ids(self) -> list[str]:
        """The ids of the rounds that this entry stands for."""
        if not self.round_id_from_variable:
            return [self.round_id]
        allowed = (task.task_ids.get(self.round_id, AllowedValues()) for task in self.model_tasks)
        return [str(value) for each in allowed for value in each.values]

    @property
    def task_ids(self) -> list[str]:
        return list(dict.fromkeys(name for task in self.model_tasks for name in task.task_ids))


class _Tasks(Struct):
    rounds: list[HubRound]


class HubAdmin(Struct):
    name: str = ""
    repository: dict[str, Any] | str = ""
    timezone: str = "UTC"
    model_output_dir: str = "model-output"
    file_format: list[str] = []


@dataclass
class HubConfig:
    """The configuration of the hub in `folder`."""

    folder: Path
    rounds: list[HubRound]
    admin: HubAdmin

    @classmethod
    def read(cls, folder: Path) -> "HubConfig":
        tasks, admin = (folder / "hub-config" / name for name in ("tasks.json", "admin.json"))
        if not tasks.is_file():
            raise StreamAggError(
                f"{folder} is a folder without hub-config/tasks.json; "
                "give the top folder of a hubverse hub, or name the files in it"
            )
        rounds = _decoded(tasks, _Tasks).rounds
        return cls(folder, rounds, _decoded(admin, HubAdmin) if admin.is_file() else HubAdmin())

    @cached_property
    def by_id(self) -> dict[str, HubRound]:
        return {name: each for each in self.rounds for name in each.ids}

    @cached_property
    def zone(self) -> ZoneInfo:
        try:
            return ZoneInfo(self.admin.timezone)
        except (KeyError, ValueError, OSError):
            raise StreamAggError(
                f"{self.folder}: admin.json's timezone {self.admin.timezone!r} is unknown; "
                "give one such as America/New_York"
            ) from None

    def end_of(self, day: date) -> float:
        """The last second of a day in the hub's time zone, in epoch seconds."""
        return datetime.combine(day, time(23, 59, 59), self.zone).timestamp()

    def deadline(self, round_id: str) -> float:
        """When the round's submissions were due, in epoch seconds."""
        due = self.by_id[round_id].submissions_due or SubmissionsDue(0)
        if isinstance(due.end, date):
            return self.end_of(due.end)
        try:
            return self.end_of(date.fromisoformat(round_id) + timedelta(days=due.end))
        except (ValueError, OverflowError):
            raise StreamAggError(
                f"{self.folder}: the round {round_id!r} has no date; "
                "give it a submissions_due with dates in tasks.json"
            ) from None


def _decoded(path: Path, shape: type[Any]) -> Any:
    with opened(str(path)) as stream:
        content = read_whole(str(path), stream)
    try:
        return msgspec.convert(json.loads(content), shape)
    except (ValueError, RecursionError) as error:
        raise StreamAggError(f"{path} does not follow the hubverse schema: {error}") from None
