"""Services and data for all tests. What is missing is skipped by name; in CI a skip fails."""

import os
import shutil
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from stream_agg.demo.services import EmbeddedKafka, RedisServer
from tests.scheduling import schedule
from tests.services import released
from tests.services.connect import debezium_jars
from tests.services.kafka import ApacheKafka, UnavailableError
from tests.services.postgres import Postgres
from tests.services.registry import Apicurio
from tests.services.rig import Rig

pytest_plugins = ["tests.desk", "tests.server_marks"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

DATA = Path(os.environ.get("FORECAST_DATA") or Path(__file__).parents[2] / "shared" / "data")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "released_python" in item.fixturenames:  # The first to ask waits for its installation.
            item.add_marker(pytest.mark.timeout(600))
    if hasattr(config, "workerinput"):
        schedule(items)


def pytest_sessionstart():
    """Let the programs that tests start receive SIGINT, even if pytest is a background job.

    Such a job starts with SIGINT ignored, and its children would inherit that. They do not inherit
    a handler, so one that does nothing takes its place.
    """
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, lambda number, frame: None)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    return _without_skips((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _without_skips((yield))


def _without_skips(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI allows no skip: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data():
    """The folder of real forecast data, which is not part of the project."""
    if not DATA.is_dir():
        pytest.skip("no real forecast data: set FORECAST_DATA to its folder")
    return DATA


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """Apache Kafka or, where that cannot run, the embedded broker."""
    try:
        server = ApacheKafka(tmp_path_factory.mktemp("kafka"))
    except UnavailableError as error:
        server = EmbeddedKafka()
        server.why = str(error)
    yield server
    server.kill() if isinstance(server, ApacheKafka) else server.stop()


@pytest.fixture(scope="session")
def apache_kafka(kafka):
    """For tests that the embedded broker cannot serve."""
    if not isinstance(kafka, ApacheKafka):
        pytest.skip(f"needs Apache Kafka: {kafka.why}")
    return kafka


@pytest.fixture(scope="session")
def registry(tmp_path_factory):
    """A schema registry, which all tests share."""
    try:
        server = Apicurio(tmp_path_factory.mktemp("registry"))
    except UnavailableError as error:
        pytest.skip(f"needs Apicurio Registry: {error}")
    yield server
    server.kill()


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    """A database server, and the jars of Debezium's connectors in `debezium`."""
    try:
        plugin, server = debezium_jars(), Postgres(tmp_path_factory.mktemp("postgres"))
    except UnavailableError as error:
        pytest.skip(f"needs PostgreSQL and Debezium: {error}")
    server.debezium = plugin
    yield server
    server.stop()


@pytest.fixture(scope="session", params=released.COMMITS, ids="format-{}".format)
def released_format(request):
    """A test that uses a release runs for each of them, unless it parametrizes this."""
    return request.param


@pytest.fixture(scope="session")
def released_python(released_format):
    """The command of an interpreter that has a released commit."""
    try:
        return released.python(released.COMMITS[released_format])
    except UnavailableError as error:
        pytest.skip(f"needs the released commit: {error}")


@pytest.fixture(scope="session")
def released_program(released_python):
    """The command that runs a released commit."""
    return [*released_python, "-m", "stream_agg"]


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium."""
    playwright = pytest.importorskip("playwright.sync_api", reason="needs `pip install playwright`")
    chromium = shutil.which("chromium") or pytest.skip("needs chromium on PATH")
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    with playwright.sync_playwright() as driver:
        flags = ["--no-first-run", *(f"--disable-{what}" for what in quiet)]
        yield driver.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def redis(tmp_path_factory):
    """A Redis of the test's own, which it may stop, fill or wipe."""
    server = RedisServer(tmp_path_factory.mktemp("redis"))
    yield server
    server.stop()


@pytest.fixture
def make_rig(kafka, redis, tmp_path):
    """Makes rigs with the given settings, and ends their workers afterwards."""
    rigs = []

    def make(**options):
        rigs.append(Rig(kafka.address, options.pop("redis_url", redis.url), tmp_path, **options))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.close()
        for worker in rig.workers:
            print(f"--- {worker.log_path.name}\n{worker.log[-5000:]}")
