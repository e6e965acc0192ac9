"""`stream-agg replay`: running the engine on files, with no Kafka or Redis."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import click

from stream_agg.cli.memory import tune_memory
from stream_agg.cli.options import with_settings
from stream_agg.cli.sources import Source, check_destination, with_sources
from stream_agg.engine.replay import Replay
from stream_agg.engine.shard import Changes
from stream_agg.errors import StreamAggError
from stream_agg.events.output import ConsensusEvent, encode_lines
from stream_agg.events.rejection import Rejection
from stream_agg.files.hubs.export import write_model_output
from stream_agg.files.hubs.hub import Hub
from stream_agg.files.moments import packets
from stream_agg.files.spreadsheet import write_csv
from stream_agg.settings import Settings

EXIT_REJECTED = 3
"""The exit code of a command that ran to its end, but rejected some of its input."""

_Result = tuple[list[ConsensusEvent], list[Rejection]]


@click.command("replay")
@click.option(
    "--csv",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    help="Write each question's final consensus to this file, in place of the events.",
)
@click.option(
    "--hub-output",
    type=click.Path(file_okay=False, writable=True, path_type=Path),
    help="Write a hub's consensus to this folder as model output, in place of the events.",
)
@with_sources
@with_settings("method")
def command(
    sources: list[Source], csv: Path | None, hub_output: Path | None, settings: Settings
) -> None:
    """Run the engine on files, with no services.

    Writes a consensus for each touched question after each event time, and then the final scores
    and metrics, as JSON Lines. FILE holds events, is a table or a hubverse folder, may be gzipped,
    or is - for standard input. Rejected events go to standard error, and the exit code is then 3.
    """
    hubs = [lines for _, lines in sources if isinstance(lines, Hub)]
    if hub_output and len(hubs) != 1:
        raise StreamAggError("--hub-output needs one hubverse folder as FILE; or use --csv")
    if csv:
        check_destination(csv, sources)
    tune_memory()
    replay, output, rejected = Replay(settings), sys.stdout.buffer, 0
    final: dict[tuple[str, str], ConsensusEvent] = {}
    for source in sources:
        for events, rejections in _results(replay, source):
            if csv or hub_output:
                final |= {(event.domain, event.question): event for event in events}
            else:
                _write_all(output, encode_lines(events))
            if source.name == "-":
                output.flush()
            for rejection in rejections:
                click.echo(rejection.describe(), err=True)
            rejected += len(rejections)
    in_order = [final[key] for key in sorted(final)]
    if csv:
        with _writing(csv, len(final)):
            write_csv(in_order, csv)
    if hub_output:
        with _writing(hub_output, len(final)):
            write_model_output(hubs[0], in_order, hub_output)
    if not (csv or hub_output):
        _write_all(output, encode_lines(replay.reports()))
        output.flush()
    if rejected:
        sys.exit(EXIT_REJECTED)


def _results(replay: Replay, source: Source) -> Iterator[_Result]:
    """All that a source leads to, in order. Standard input is answered moment by moment."""
    try:
        for item in packets(source.name, source.lines, replay.settings.max_future_seconds):
            if isinstance(item, Rejection):
                yield _joined(replay.flush())
                yield [], [item]
            elif source.name == "-":
                yield _joined([replay.step(item)])
            elif finished := replay.submit(item):
                yield _joined(finished)
    except StreamAggError:
        yield _joined(replay.flush())  # What came before a file's fault is still written.
        raise
    yield _joined(replay.flush())


def _joined(finished: list[Changes]) -> _Result:
    events = [event for changes in finished for event in changes.consensus.values()]
    return events, [rejection for changes in finished for rejection in changes.rejections]


def _write_all(output: BinaryIO, lines: bytes) -> None:
    """With `PYTHONUNBUFFERED`, a signal can cut a long write to a pipe short."""
    rest = memoryview(lines)
    while rest:
        rest = rest[output.write(rest) :]


@contextmanager
def _writing(path: Path, questions: int) -> Iterator[None]:
    """Around the writing of an output file: say that it was written, or why it was not."""
    try:
        yield
    except OSError as error:
        raise StreamAggError(f"cannot write {path}: {error.strerror or error}") from None
    click.echo(f"wrote the consensus of {questions} questions to {path}", err=True)
