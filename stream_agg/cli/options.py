"""Flags for settings, shared by the subcommands."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from stream_agg.settings import ENV_PREFIX, SCALAR_SETTINGS, load_settings

Command = Callable[..., None]

_HELP = {
    "config": "A TOML file of settings.",
    "method": "The aggregation method; see `stream-agg methods`. [default: auto]",
    "broker": "Kafka, as host:port. [default: 127.0.0.1:9092]",
    "redis_url": "Redis. [default: redis://127.0.0.1:6379/0]",
    "prefix": "The prefix of topics, consumer group and Redis keys. [default: stream-agg]",
    "http_host": "The address that HTTP binds to. [default: 127.0.0.1]",
    "http_port": "The HTTP port; 0 picks a free one. [default: 6066, or a free one]",
}


def wait_option(meaning: str) -> Callable[[Command], Command]:
    """The flag `--wait` of a command that has the running workers do something."""
    return click.option(
        "--wait",
        type=click.FloatRange(0, 86_400),
        default=180,
        metavar="SECONDS",
        help=f"{meaning} [default: 180]",
    )


def with_settings(*listed: str) -> Callable[[Command], Command]:
    """Give a command a flag for every setting, and pass it `settings` in their place.

    Only the `listed` ones appear in its help.
    """

    def decorate(command: Command) -> Command:
        names = ("config", *SCALAR_SETTINGS)

        @wraps(command)
        def run(**arguments: Any) -> None:
            settings = load_settings({name: arguments.pop(name) for name in names})
            command(settings=settings, **arguments)

        flagged: Command = run
        for name in reversed(names):
            flagged = click.option(
                f"--{name.replace('_', '-')}",
                help=f"{_HELP.get(name, '')} [env: {ENV_PREFIX}{name.upper()}]",
                hidden=name != "config" and name not in listed,
            )(flagged)
        return flagged

    return decorate
