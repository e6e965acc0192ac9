"""`stream-agg export`: writing a deployment's consensus to files."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from stream_agg.cli.destinations import Destinations, with_destinations
from stream_agg.cli.files import Files, with_read_options
from stream_agg.cli.options import wait_option, with_settings
from stream_agg.engine.leaderboard import chosen_domains
from stream_agg.engine.presenting import consensus_at, consensus_event
from stream_agg.engine.question import QuestionState
from stream_agg.errors import StreamAggError
from stream_agg.events.output import ConsensusEvent
from stream_agg.events.rejection import RefusedError
from stream_agg.events.times import parse_time
from stream_agg.inputs.options import ReadOptions
from stream_agg.outputs.spool import Spool, spooling
from stream_agg.settings import Settings
from stream_agg.store.connection import Client, connected, location
from stream_agg.store.models import ModelStore
from stream_agg.store.overview import Overview
from stream_agg.store.roster import Roster
from stream_agg.store.scan import NotWholeError, scan_states, whole_shards
from stream_agg.views import MAIN
from stream_agg.waiting import attempts

if TYPE_CHECKING:
    from stream_agg.inputs.layouts.hubs.hubverse import Hubverse


def _time(_: click.Context, __: click.Parameter, given: str | None) -> float | None:
    try:
        return None if given is None else parse_time(given)
    except RefusedError as refusal:
        raise click.BadParameter(refusal.detail) from None


@click.command("export")
@with_destinations
@click.option(
    "--hub",
    "hub_folder",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The hub that was sent. [default: the folder of --hub-output]",
)
@with_read_options("domain_name")
@click.option("--domain", help="[default: every domain]")
@click.option("--view", help="Give this view in place of the main consensus.")
@click.option("--at", metavar="TIME", callback=_time, help="As it stood at this event time.")
@wait_option("How long to wait for workers that are rebuilding Redis.")
@with_settings("redis_url", "prefix")
def command(
    destinations: Destinations,
    hub_folder: Path | None,
    options: ReadOptions,
    domain: str | None,
    view: str | None,
    at: float | None,
    wait: float,
    settings: Settings,
) -> None:
    """Write the deployment's consensus to files, as replay does for a file's.

    It reads only Redis, and the workers may go on running. --hub-output also reads the hub, to
    learn its rounds and tasks, and takes the flags that `send` read it with.
    """
    if not destinations:
        raise click.UsageError("say where to write, with --csv, --parquet or --hub-output")
    # Arrow's own allocator would hold on to tens of megabytes. It reads this when it is imported.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    destinations.check(Files((), options))
    hub = None
    if destinations.hub_output:
        hub = _hub(hub_folder or destinations.hub_output, options)
        destinations.chosen_rounds(hub)
    elif given := [*["hub"] * bool(hub_folder), *options.given()]:
        raise click.UsageError(f"--{given[0].replace('_', '-')} is only for --hub-output")
    with spooling() as spool:
        with connected(settings) as client:
            _Reader(client, settings, domain, view, at).fill(spool, wait)
        destinations.write(spool, hub)


def _hub(folder: Path, options: ReadOptions) -> "Hubverse":
    """A deployment knows a question's name. Only the submissions tell its task ids."""
    # Arrow is slow to import.
    from stream_agg.inputs.layouts.hubs.hubverse import Hubverse
    from stream_agg.inputs.load import TableFiles
    from stream_agg.inputs.reading import Reading

    hub = Hubverse.of(TableFiles([], Reading(options), {}, folder))
    if not (hub and hub.other_models()):
        raise StreamAggError(
            f"{folder} is not a hubverse folder with other models' submissions; "
            "name the hub that was sent with --hub, or use --csv"
        )
    return hub


class _Reader:
    """Reads the consensus that the flags ask for."""

    def __init__(
        self,
        client: Client,
        settings: Settings,
        domain: str | None,
        view: str | None,
        at: float | None,
    ) -> None:
        self._client, self._settings = client, settings
        self._domain, self._view, self._at = domain, view, at

    def fill(self, spool: Spool, wait: float) -> None:
        """Start again for as long as workers are rebuilding Redis, but `wait` seconds at most."""
        advice = (
            f"the workers have not mended that in {wait:g} s, so see their logs, or raise --wait"
        )
        for _ in attempts(wait, every=0.5):
            try:
                return self._fill_once(spool)
            except NotWholeError as error:
                cause = error
            if not Roster(self._client, self._settings).running():
                advice = "start a worker, which rebuilds it, and run this again"
                break
        raise StreamAggError(f"Redis does not hold the whole consensus now: {cause}; {advice}")

    def _fill_once(self, spool: Spool) -> None:
        client, settings = self._client, self._settings
        if not (shards := ModelStore(client, settings.prefix).settled_shard_count()):
            raise StreamAggError(
                f"Redis at {location(settings)} holds no state under the prefix {settings.prefix}; "
                "check prefix and redis_url. If it was lost, a worker rebuilds it"
            )
        overview = Overview(client, settings, shards)
        spool.clear()
        with whole_shards(overview):
            for domain in self._domains(overview):
                for states in scan_states(overview, domain):
                    spool.add(filter(None, map(self._consensus, states)))

    def _domains(self, overview: Overview) -> list[str]:
        """The views are those that the shards run on, so the command needs no settings file."""
        domains = chosen_domains(overview.summaries(), self._domain)
        if self._view is None:
            return domains
        in_force = msgspec.json.decode(overview.positions()[0].settings or b"{}", type=Settings)
        covered = in_force.views[in_force.require_view(self._view)].domains
        if self._domain and covered is not None and self._domain not in covered:
            raise StreamAggError(
                f"the domain {self._domain!r} has no view {self._view!r}, "
                f"which is only for {', '.join(map(repr, covered[:10]))}"
            )
        return [name for name in domains if covered is None or name in covered]

    def _consensus(self, state: QuestionState) -> ConsensusEvent | None:
        if not state.estimate_in(view := self._view or MAIN):
            return None
        if self._at is None:
            return consensus_event(state, view)
        return consensus_at(state, view, self._at)
