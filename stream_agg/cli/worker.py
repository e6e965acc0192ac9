"""`stream-agg worker`."""

import asyncio
import sys

import click

from stream_agg.cli.memory import tune_memory
from stream_agg.cli.options import with_settings
from stream_agg.settings import Settings


@click.command("worker")
@with_settings("broker", "redis_url", "prefix", "method", "http_host", "http_port")
def command(settings: Settings) -> None:
    """Run the worker. More processes with the same settings share the load.

    Every setting in docs/reference/settings.md has a flag too.
    """
    # Imported here, so that `--help` and a wrong setting do not wait for Faust.
    import scipy.special  # noqa: F401  Its first use by a method would hold events up.
    from prometheus_client import disable_created_metrics

    from stream_agg.worker.app import Worker
    from stream_agg.worker.logs import configure_logging

    configure_logging(settings)
    disable_created_metrics()  # type: ignore[no-untyped-call]
    worker = Worker(settings)
    tune_memory()
    sys.setswitchinterval(0.002)
    asyncio.run(worker.run_until_signalled())
