"""`stream-agg replay`: running the engine on files, with no Kafka or Redis."""

import sys
from typing import TYPE_CHECKING, BinaryIO

import click

from stream_agg.cli.destinations import Destinations, with_destinations
from stream_agg.cli.files import Files, with_files
from stream_agg.cli.memory import tune_memory
from stream_agg.cli.options import with_settings
from stream_agg.engine.replay import Answers, Replay
from stream_agg.engine.shard import Key
from stream_agg.errors import StreamAggError
from stream_agg.events.output import ConsensusEvent, encode_lines
from stream_agg.inputs.files import Source
from stream_agg.settings import Settings

if TYPE_CHECKING:
    from stream_agg.inputs.layouts.hubs.hubverse import Hubverse


@click.command("replay")
@with_destinations
@click.option("--view", help="Give this view of the settings in place of the main consensus.")
@with_files()
@with_settings("method")
def command(files: Files, destinations: Destinations, view: str | None, settings: Settings) -> None:
    """Run the engine on files, with no services.

    Writes a consensus for each touched question after each event time, and then the final scores
    and metrics, as JSON Lines. --csv, --parquet and --hub-output write each question's final
    consensus in their place. FILE holds events, is a table or a hubverse folder, may be gzipped,
    or is - for standard input. Rejected events go to standard error, and the exit code is then 3.
    """
    view = settings.require_view(view)
    destinations.check(files)
    output, final = sys.stdout.buffer, dict[Key, ConsensusEvent]()
    with files.read(settings) as sources:
        if hub := _hub(sources) if destinations.hub_output else None:
            destinations.chosen_rounds(hub)
        tune_memory()
        replay = Replay(settings)
        for topic, batches, _ in sources:
            is_live = topic == "-"
            answer: Answers = "last" if destinations else "live" if is_live else "every"
            for changes in replay.run(topic, batches, answer):
                events = changes.consensus_in(view)
                if answer == "last":
                    final |= {(event.domain, event.question): event for event in events}
                else:
                    _write_all(output, encode_lines(events))
                if is_live:
                    output.flush()
                files.reject(changes.rejections)
    if destinations:
        destinations.write({key: final[key] for key in sorted(final)}, hub)
    else:
        _write_all(output, encode_lines(replay.reports()))
        output.flush()
    files.exit_if_rejected()


def _hub(sources: list[Source]) -> "Hubverse":
    from stream_agg.inputs.layouts.hubs.hubverse import Hubverse  # Arrow is slow to import.

    hubs = [source.layout for source in sources if isinstance(source.layout, Hubverse)]
    if len(hubs) != 1:
        raise StreamAggError("--hub-output needs one hubverse folder as FILE; or use --csv")
    return hubs[0]


def _write_all(output: BinaryIO, lines: bytes) -> None:
    """With `PYTHONUNBUFFERED`, a signal can cut a long write to a pipe short."""
    rest = memoryview(lines)
    while rest:
        rest = rest[output.write(rest) :]
