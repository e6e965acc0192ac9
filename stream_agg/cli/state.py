"""`stream-agg state`: backing up, restoring and repairing the state in Redis."""

from pathlib import Path

import click
from msgspec.structs import replace

from stream_agg.cli.options import with_settings
from stream_agg.engine.cursor import Cursor
from stream_agg.errors import StreamAggError
from stream_agg.kafka.reading import extents
from stream_agg.kafka.topics import ensure_topics
from stream_agg.settings import Settings
from stream_agg.store import backup, gaps
from stream_agg.store.connection import connected
from stream_agg.store.models import ModelStore
from stream_agg.store.view import View

_file = click.argument("file", type=click.Path(dir_okay=False, path_type=Path))


@click.group("state")
def command() -> None:
    """Back up, restore and repair the state in Redis."""


@command.command("backup")
@_file
@with_settings("redis_url", "prefix")
def back_up(file: Path, settings: Settings) -> None:
    """Write the state to FILE. Workers may keep running."""
    with connected(settings) as client:
        header = backup.back_up(client, settings.prefix, file)
    click.echo(f"backed up {header.shards} shards to {file} ({file.stat().st_size:,} bytes)")


@command.command()
@_file
@click.option("--replace", "overwrite", is_flag=True, help="Overwrite the state that is there.")
@with_settings("redis_url", "prefix")
def restore(file: Path, overwrite: bool, settings: Settings) -> None:
    """Put the state in FILE into Redis. Workers then catch up from Kafka."""
    with connected(settings) as client:
        header = backup.restore(client, settings.prefix, file, replace=overwrite)
    click.echo(f"restored {header.shards} shards as of {header.time}")
    if header.prefix != settings.prefix:
        click.echo(
            f"The backup was made under the prefix {header.prefix}. Unless "
            f"{settings.topic('shards')} is the shard topic that it was made from, workers "
            "will ask for `stream-agg state skip-gap`."
        )


@command.command("skip-gap")
@click.option("--dry-run", is_flag=True, help="Say what would be given up, and change nothing.")
@with_settings("broker", "redis_url", "prefix")
def skip_gap(dry_run: bool, settings: Settings) -> None:
    """Go on without the records that the shard topic no longer holds.

    Each shard whose stored offset lies outside its log, or belongs to another topic, moves to the
    log's start.
    """
    with connected(settings) as client:
        shards = ModelStore(client, settings.prefix).shard_count()
        if shards is None:
            raise StreamAggError(
                f"Redis holds no state under the prefix {settings.prefix}; "
                "check prefix and redis_url, or start a worker first"
            )
        topic = ensure_topics(replace(settings, shards=shards), ["shards"])["shards"]
        view = View(client, settings, shards)
        view.models.check_layout(topic.partitions)
        # Redis is read first, so that a running worker's offset cannot seem past the end.
        stored = view.each_shard(lambda redis, keys: redis.hmget(keys.meta, ["offset", "cursor"]))
        positions = []
        for number, (start, end) in enumerate(extents(settings, topic)):
            offset, cursor = stored[number]
            is_replaced = Cursor.stored(cursor).is_for_another(topic.id)
            positions.append(gaps.Position(number, int(offset or 0), start, end, is_replaced))
        outside = [position for position in positions if position.is_outside]
        for position in outside:
            if dry_run or gaps.skip_gap(client, view.keys[position.shard], position):
                click.echo(_loss(position))
            else:
                click.echo(f"shard {position.shard}: a worker has moved it since; left alone")
    if not outside:
        click.echo("no shard has a gap")
    elif dry_run:
        click.echo("nothing was changed")


def _loss(position: gaps.Position) -> str:
    """A line that tells what a shard gives up by skipping its gap."""
    if position.offset < position.start and not position.is_replaced:
        lost = f"the events at offsets {position.offset} to {position.start - 1} of its log"
    else:
        lost = f"whatever its earlier log held from offset {position.offset} on"
    return f"shard {position.shard}: gives up {lost}, and goes on from offset {position.start}"
