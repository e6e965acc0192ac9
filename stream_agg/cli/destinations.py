"""The flags that name where a consensus is written, which `replay` and `export` share."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_agg.cli.files import Files
from stream_agg.cli.options import Command
from stream_agg.engine.shard import Key
from stream_agg.errors import StreamAggError
from stream_agg.events.output import ConsensusEvent
from stream_agg.outputs.spreadsheet import write_csv

if TYPE_CHECKING:
    from stream_agg.inputs.layouts.hubs.hubverse import Hubverse

LATEST = "latest"

Consensus = Mapping[Key, ConsensusEvent]
"""Each question's, in the order in which they are to be written."""


@dataclass
class Destinations:
    """Arrow is slow to import, so the writers that need it are loaded only when they are used."""

    csv: Path | None
    parquet: Path | None
    hub_output: Path | None
    rounds: tuple[str, ...]

    def __bool__(self) -> bool:
        return bool(self.csv or self.parquet or self.hub_output)

    def check(self, files: Files) -> None:
        """Refuse what cannot be written, before minutes of work are spent."""
        if self.rounds and not self.hub_output:
            raise click.UsageError("--round chooses among a hub's rounds, so it needs --hub-output")
        if self.csv and self.parquet and self.csv.resolve() == self.parquet.resolve():
            raise click.UsageError("give --csv and --parquet a file each")
        for path in filter(None, (self.csv, self.parquet)):
            files.check_destination(path)

    def chosen_rounds(self, hub: "Hubverse") -> list[str]:
        known = hub.round_ids()
        if unknown := set(self.rounds).difference(known, [LATEST]):
            raise StreamAggError(
                f"{hub.config.folder} has no submission for the round {min(unknown)!r}; "
                f"its last rounds are {', '.join(known[-5:])}"
            )
        wanted = {known[-1] if name == LATEST else name for name in self.rounds}
        return [name for name in known if name in wanted or not wanted]

    def write(self, consensus: Consensus, hub: "Hubverse | None") -> None:
        if hub and self.hub_output:
            self._write_hub(consensus, hub, self.hub_output)
        if self.csv:
            write_csv(consensus.values(), self.csv)
        if self.parquet:
            from stream_agg.outputs.parquet import write_parquet

            write_parquet(consensus.values(), self.parquet)
        if paths := " and ".join(str(path) for path in (self.csv, self.parquet) if path):
            shown = sum(not each.withheld for each in consensus.values())
            _tell(paths, len(consensus), len(consensus), shown)

    def _write_hub(self, consensus: Consensus, hub: "Hubverse", folder: Path) -> None:
        from stream_agg.outputs.hub import write_submission

        rounds, counts = self.chosen_rounds(hub), Counter[str]()
        for name in rounds:
            tasks = {(task.domain or "", task.name): task for task in hub.tasks_of(name)}
            found = [(tasks[key], event) for key in sorted(tasks) if (event := consensus.get(key))]
            if self.rounds and not found:
                raise _nothing_for(f"the round {name}")
            shown = [(task, event) for task, event in found if not event.withheld]
            path = write_submission(hub.config, name, shown, folder)
            counts.update(asked=len(tasks), found=len(found), shown=len(shown))
        if not counts["found"]:
            raise _nothing_for(str(hub.config.folder))
        _tell(path if len(rounds) == 1 and path else folder, **counts)


def _nothing_for(what: str) -> StreamAggError:
    return StreamAggError(
        f"no question of {what} has a consensus; check that `stream-agg send` has sent it with "
        "the same --domain-name, and that --domain, --view and --at leave some of it"
    )


def _tell(where: str | Path, asked: int, found: int, shown: int) -> None:
    """How many questions were `asked` for, how many have a consensus, and how many show it."""
    done = f"wrote the consensus of {shown} questions to {where}"
    done += f"; that of {found - shown} more is withheld" * (found > shown)
    click.echo(done + f"; {asked - found} more of the hub's have none" * (asked > found), err=True)


def with_destinations(command: Command) -> Command:
    """Give a command the flags of `Destinations`, and pass it `destinations` in their place."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in Destinations.__annotations__}
        command(destinations=Destinations(**given), **arguments)

    file = click.Path(dir_okay=False, writable=True, path_type=Path)
    flags: list[Callable[[Command], Command]] = [
        click.option("--csv", type=file, help="Write each question's consensus for a spreadsheet."),
        click.option("--parquet", type=file, help="Write it as Parquet, with more columns."),
        click.option(
            "--hub-output",
            type=click.Path(file_okay=False, writable=True, path_type=Path),
            help="Write a hub's consensus to this folder as model output.",
        ),
        click.option(
            "--round",
            "rounds",
            multiple=True,
            metavar="ID",
            help=f"Only this round of the hub, or {LATEST}. May be repeated. [default: all]",
        ),
    ]
    flagged: Command = run
    for flag in reversed(flags):
        flagged = flag(flagged)
    return flagged
