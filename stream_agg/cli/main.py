"""The entry point: finds the subcommand, and turns known failures into one message."""

import os
import sys
from importlib import import_module

import click

from stream_agg import __version__
from stream_agg.errors import StreamAggError

COMMANDS = (
    "demo",
    "worker",
    "send",
    "preview",
    "replay",
    "export",
    "backtest",
    "leaderboard",
    "convert",
    "methods",
    "schema",
    "refit",
    "dead-letters",
    "state",
)
"""Each is the `command` of the module of that name, which is imported only when needed."""


class _Commands(click.Group):
    """Imports a subcommand only when it is needed, which keeps start-up short."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return import_module(f"stream_agg.cli.{cmd_name.replace('-', '_')}").command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="stream-agg")
def cli() -> None:
    """Turn many forecasters' predictions into one live consensus."""


def use_one_blas_thread() -> None:
    """Keep numpy to one thread, unless the environment says otherwise. Call before importing it.

    The matrices here are small, so more threads would only compete with other processes for cores.
    """
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")


def main() -> None:
    use_one_blas_thread()
    try:
        cli(prog_name="stream-agg")
    except StreamAggError as error:
        click.echo(f"stream-agg: {error}", err=True)
        sys.exit(1)
