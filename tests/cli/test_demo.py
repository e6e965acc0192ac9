"""The demo, on a machine with no Java and no Redis on its path."""

import re
import signal
import subprocess
import urllib.request
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path

import pytest
from click.testing import CliRunner

import stream_agg
from stream_agg.cli.main import cli
from stream_agg.errors import StreamAggError
from tests.services.rig import STREAM_AGG, as_bytes, wait_for
from tests.streams import forecast
from tests.web.client import TOKEN, Client


@contextmanager
def start(folder, *arguments, **options):
    """A running demo. It is killed at the end of the block, so a failed test never waits for it."""
    environment = {"PATH": str(folder), "TMPDIR": str(folder), "COLUMNS": "120", "LANG": "C.UTF-8"}
    environment["PYTHONPATH"] = str(Path(stream_agg.__file__).parents[1])
    command = [*STREAM_AGG, "demo", *arguments]
    with subprocess.Popen(
        command, env=environment, cwd=folder, stdout=subprocess.PIPE, text=True, **options
    ) as demo:
        try:
            yield demo
        finally:
            demo.kill()


def ignore_sigint():
    """Do what a shell does to a background job."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def leftovers(folder):
    """Files in the demo's folder, and processes that still work in it."""
    processes = [cwd for cwd in Path("/proc").glob("[0-9]*/cwd") if _leads_into(cwd, folder)]
    return [*folder.iterdir(), *processes]


def _leads_into(link, folder):
    try:
        return link.readlink().is_relative_to(folder)
    except OSError:
        return False


@pytest.mark.server
def test_a_demo_in_the_background_beats_the_mean_and_cleans_up_at_sigint(tmp_path):
    with start(tmp_path, "--rate", "600", preexec_fn=ignore_sigint) as demo:
        url = next(found[0] for line in demo.stdout if (found := re.search(r"http://\S+", line)))

        def has_learned():
            metrics = urllib.request.urlopen(f"{url}metrics", timeout=30).read().decode()
            ratios = re.findall(r'agg_loss_ratio{.*method="auto",pool="mean"} (.*)', metrics)
            return len(ratios) == 2 and max(map(float, ratios)) < 0.9

        wait_for(has_learned, every=0.5)
        demo.send_signal(signal.SIGINT)
        shown = demo.communicate(timeout=120)[0]
    assert demo.returncode == 0
    assert re.search(r"demand +auto +\d+ +MAE .* \+\d+%", shown)
    assert re.search(r"launches +auto +\d+ +Brier .* \+\d+%", shown)
    wait_for(lambda: not leftovers(tmp_path), 5)


@pytest.mark.server
def test_the_demo_streams_a_file_honours_a_token_and_ends_by_itself(tmp_path):
    path = tmp_path / "events.jsonl"
    path.write_bytes(as_bytes(forecast("a", 1, "[bold]rain", probability=0.25)))
    flags = ("--seconds", "10", "--method", "mean", "--http-token", TOKEN)
    with start(tmp_path, str(path), *flags) as demo:
        port = next(int(found[1]) for line in demo.stdout if (found := re.search(r":(\d+)/", line)))
        assert [Client(port, token).ask("domains")[0] for token in (None, TOKEN)] == [401, 200]
        shown = demo.communicate(timeout=120)[0]
    assert demo.returncode == 0
    assert re.search(r"\[bold\]rain +open +1 +25%", shown)
    wait_for(lambda: leftovers(tmp_path) == [path], 5)


def test_without_any_redis_server_the_demo_says_how_to_get_one(tmp_path, monkeypatch):
    def not_installed(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "files", not_installed)
    monkeypatch.setattr(signal, "signal", lambda number, handler: None)
    error = CliRunner().invoke(cli, ["demo"], env={"PATH": str(tmp_path)}).exception
    assert isinstance(error, StreamAggError)
    assert "Put redis-server or valkey-server on the PATH" in str(error)
