"""The FILE argument and the flags that say how to read it, shared by the subcommands."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import wraps
from pathlib import Path
from typing import Any

import click
from msgspec import inspect

from stream_agg.cli.options import Command
from stream_agg.errors import StreamAggError
from stream_agg.events.rejection import Rejection
from stream_agg.events.valid import Description, Event
from stream_agg.inputs.files import Input, Source
from stream_agg.inputs.options import FIELDS, OptionError, ReadOptions
from stream_agg.settings import Settings

EXIT_REJECTED = 3
"""The exit code of a command that ran to its end, but rejected some of its input."""


class Files:
    """A command's files. Notes on them and their rejected events go to standard error."""

    def __init__(self, paths: tuple[str, ...], options: ReadOptions) -> None:
        self.paths, self._options, self.rejected = paths, options, 0

    def read(self, settings: Settings) -> AbstractContextManager[list[Source]]:
        self._input = Input(
            self.paths,
            self._options,
            settings.max_future_seconds,
            lambda _, note: _say(note.text()),
        )
        return self._input.sources()

    def reject(self, rejections: Iterable[Rejection]) -> None:
        for rejection in rejections:
            _say(self._input.describe(rejection))
            self.rejected += 1

    def one_by_one(self, sources: list[Source]) -> Iterator[Event | Description | Rejection]:
        """The events of the sources, with those that are rejected."""
        for batch in (batch for source in sources for batch in source.batches):
            self.reject(batch.rejections)
            yield from (*batch.events, *batch.rejections)

    def exit_if_rejected(self) -> None:
        if self.rejected:
            sys.exit(EXIT_REJECTED)

    def check_destination(self, path: Path) -> None:
        """Refuse a path that has no folder or is an input, before minutes of work are spent."""
        if not path.parent.is_dir():
            raise StreamAggError(
                f"cannot write {path}: there is no folder {path.parent}; make it first"
            )
        inputs = filter(None, (*self.paths, self._options.outcomes))
        if any(path.resolve() == Path(each).resolve() for each in inputs):
            raise StreamAggError(f"{path} would overwrite an input; give it another name")


def with_files(*, required: bool = True) -> Callable[[Command], Command]:
    """Give a command FILE... and a flag for each of the `ReadOptions`, and pass it `files`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(files: tuple[str, ...], options: ReadOptions, **arguments: Any) -> None:
            command(files=Files(files, options), **arguments)

        flagged = with_read_options(*FIELDS)(run)
        metavar = "FILE..." if required else "[FILE]..."
        return click.argument("files", metavar=metavar, nargs=-1, required=required)(flagged)

    return decorate


def with_read_options(*listed: str) -> Callable[[Command], Command]:
    """Give a command those flags alone, and pass it `options`. Its help has the `listed` ones."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**arguments: Any) -> None:
            try:
                options = ReadOptions.of({name: arguments.pop(name) for name in FIELDS})
            except OptionError as error:
                raise click.BadParameter(error.cause, param_hint=_flag(error.name)) from None
            command(options=options, **arguments)

        flagged: Command = run
        for name, (kind, about) in reversed(FIELDS.items()):
            how = {"help": about["description"], "metavar": about.get("title")} | _parsing(kind)
            flagged = click.option(_flag(name), hidden=name not in listed, **how)(flagged)
        return flagged

    return decorate


def _say(text: str) -> None:
    print(text, file=sys.stderr)  # Unlike click.echo, this goes above a progress bar.


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _parsing(kind: inspect.Type) -> dict[str, Any]:
    """How click takes the text of an option of this type. `ReadOptions` then checks it."""
    match kind:
        case inspect.DictType():
            return {"multiple": True, "callback": _by_role, "metavar": "ROLE=NAME"}
        case inspect.LiteralType():
            return {"type": click.Choice(kind.values)}
        case inspect.IntType() | inspect.FloatType():
            return {"type": int if isinstance(kind, inspect.IntType) else float}
        case inspect.BoolType():
            return {"is_flag": True}
    return {"multiple": isinstance(kind, inspect.VarTupleType)}


def _by_role(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    pairs = {
        role: names for role, equals, names in (each.partition("=") for each in given) if equals
    }
    if len(pairs) < len(given):
        raise click.BadParameter(
            "give ROLE=NAME once for a role, with commas between several names"
        )
    return pairs
