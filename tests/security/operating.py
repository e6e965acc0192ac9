"""Running commands against a rig, and checking what its workers made of a small crowd."""

import random

from click.testing import CliRunner

from stream_agg.cli.main import cli
from stream_agg.errors import StreamAggError
from tests.services.rig import wait_for
from tests.streams import Replayed, assert_same, assert_same_scores, forecast, resolution

_NO_STATE = (
    *("feed", "lease", "lease-of-settings", "reported"),
    *("workers", "offsets", "readers", "filled", "rolled"),
)


def crowd(first, last):
    """Numeric questions with six forecasts each. All but every fifth are resolved."""
    events = []
    for number in range(first, last):
        draw, name, time = random.Random(number), f"q{number}", 10 * number
        truth = draw.gauss(0, 1)
        events += [
            forecast(f"f{at}", time + at, name, value=draw.gauss(truth, 0.2 + at / 5))
            for at in range(6)
        ]
        if number % 5:
            events.append(resolution(time + 9, name, outcome=truth))
    return events


def run(rig, *arguments, code=0, **options):
    """Run a command in this process, with the rig's settings and those options."""
    result = CliRunner().invoke(cli, list(map(str, arguments)), env=rig.environment(**options))
    if not isinstance(result.exception, StreamAggError | SystemExit | None):
        raise result.exception
    assert result.exit_code == code, (result.exception, result.output)
    return result


def says(rig, *arguments, **options):
    """The message of a command that fails."""
    return str(run(rig, *arguments, code=1, **options).exception)


def refusal_to_start(rig, **options):
    """All that a worker prints when it cannot start."""
    worker = rig.start(wait=False, **options)
    assert worker.process.wait(120) == 1
    assert worker.log.startswith("stream-agg: "), worker.log
    return worker.log


def assert_as_replayed(rig, events):
    rig.drain()
    expected = Replayed(events)
    assert_same(rig.consensus(), expected.consensus)
    assert_same_scores(rig.scores(), expected.scores)
    assert rig.dead_letters() == []


def assert_refits(rig, worker):
    """A model reaches the consensus, which takes every connection that a worker makes."""
    rig.send(crowd(0, 40))
    wait_for(lambda: worker.process.poll() or worker.metric("stream_agg_model_version"))
    rig.drain()
    wait_for(lambda: any(event["model_version"] for event in rig.consensus().values()))
    assert len(rig.consensus()) == 40
    assert len(rig.scores()) == 6


def stored(client, prefix):
    """Every key under a prefix, but for claims, leases, feeds and notes of delivery."""
    contents = {}
    for key in client.scan_iter(f"{prefix}:*", count=1000):
        name = key.decode().removeprefix(f"{prefix}:")
        if name.split(":")[1] in _NO_STATE:
            continue
        if ":journal" in name:  # A checkpoint is under way.
            continue
        if client.type(key) == b"zset":
            contents[name] = client.zrange(key, 0, -1, withscores=True)
        else:
            contents[name] = client.hgetall(key)
            contents[name].pop(b"owner", None)
    return contents
