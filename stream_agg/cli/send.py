"""`stream-agg send`: publishing the events in files to Kafka."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click
from rich.console import Console
from rich.progress import BarColumn, Progress

from stream_agg.cli.files import Files, with_files
from stream_agg.cli.options import with_settings
from stream_agg.events.times import format_time
from stream_agg.events.valid import Event
from stream_agg.inputs.files import Source
from stream_agg.inputs.messages import NAME, InputError, Offer
from stream_agg.kafka.pacer import Pacer
from stream_agg.kafka.sending import Sender
from stream_agg.settings import Settings

_BURST_SECONDS = 0.1
"""Under a rate, no more of a wait than this is made up for afterwards."""


@click.command("send")
@with_files()
@click.option("--no-wait", is_flag=True, help="Send at once, without waiting for the workers.")
@click.option("--rate", type=click.FloatRange(0, min_open=True), help="The most events a second.")
@with_settings("broker", "prefix")
def command(files: Files, no_wait: bool, rate: float | None, settings: Settings) -> None:
    """Publish files' events to the input topics, as fast as the workers learn from them.

    FILE holds events, is a table with a time column or a hubverse folder, may be gzipped, or is -
    for standard input. If no worker is running, the events are sent at once. Invalid events are
    named on standard error. Except for a hub's, they are sent all the same, and the worker moves
    them to the dead-letter topic.
    """
    with files.read(settings) as sources, _progress_bar() as show:
        for source in sources:
            _require_times(source)
        sender = Sender(settings)
        pacer = None if no_wait else Pacer(settings, sender.publisher.flush, _say)
        next_at = time.monotonic()
        try:
            for source, item in ((x, item) for x in sources for item in files.one_by_one([x])):
                if isinstance(item, Event):
                    show(sender.sent, item.time)
                    if pacer:
                        pacer.admit(item)
                sender.send(item, if_new=_is_hub(source))
                if rate:
                    next_at = max(next_at, time.monotonic() - _BURST_SECONDS) + 1 / rate
                    time.sleep(max(next_at - time.monotonic(), 0))
        finally:
            sender.publisher.flush()
        if pacer:
            pacer.finish()
    _say(f"sent {sender.sent} events")


def _say(text: str) -> None:
    print(text, file=sys.stderr)  # Unlike click.echo, this goes above the progress bar.


def _is_hub(source: Source) -> bool:
    """Only a hub's layout is read as it goes, round by round."""
    return not (source.layout is None or isinstance(source.layout, list))


def _require_times(source: Source) -> None:
    for tidy in source.layout if isinstance(source.layout, list) else ():
        if None in tidy.forecasts.made.values:
            raise InputError(
                tidy.name,
                "has no time column, and made-up times would change whenever its rows do",
                "add a column that says when each forecast was made, and name it with {}. For a "
                "table that will not change, send the output of `stream-agg convert`",
                Offer(column={"time": NAME}),
            )


@contextmanager
def _progress_bar() -> Iterator[Callable[[int, float], None]]:
    """Files are read as they are sent, so it shows the date that is reached and no share."""
    if not sys.stderr.isatty():
        yield lambda sent, when: None
        return
    columns = "Sending", BarColumn(), "{task.completed:,} events", "{task.description}"
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("", total=None)
        yield lambda sent, when: progress.update(
            task, completed=sent, description=f"up to {format_time(when)[:10]}"
        )
