"""`stream-agg send`: publishing the events in files to Kafka."""

import time

import click

from stream_agg.cli.options import with_settings
from stream_agg.cli.sources import Source, with_sources
from stream_agg.kafka.sending import Sender
from stream_agg.settings import Settings


@click.command("send")
@with_sources
@click.option(
    "--rate",
    type=click.FloatRange(0, min_open=True),
    help="Events a second. [default: as fast as Kafka takes them]",
)
@with_settings("broker", "prefix")
def command(sources: list[Source], rate: float | None, settings: Settings) -> None:
    """Publish files' events to the input topics.

    FILE holds events, is a table or a hubverse folder, may be gzipped, or is - for standard input.
    Invalid events are named on standard error; they are sent all the same, and the worker moves
    them to the dead-letter topic.
    """
    sender, started = Sender(settings), time.monotonic()
    try:
        for name, lines in sources:
            for number, line in lines:
                for rejection in sender.send(name, number, line):
                    click.echo(rejection.describe(), err=True)
                if rate and (ahead := started + sender.sent / rate - time.monotonic()) > 0:
                    time.sleep(ahead)
    finally:
        sender.publisher.flush()
    click.echo(f"sent {sender.sent} events", err=True)
