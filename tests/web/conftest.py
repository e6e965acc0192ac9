"""Most tests share one real worker on a Redis Cluster. Disruptive ones get their own server."""

import pytest
from redis import Redis

from stream_agg.demo.services import HOST, RedisServer, free_port
from tests.services.rig import Rig, wait_for
from tests.web.client import TOKEN, Client, Site


@pytest.fixture(scope="package")
def cluster(tmp_path_factory):
    buses = [free_port(), free_port()]
    options = ("--cluster-enabled", "yes", "--cluster-port")
    nodes = [RedisServer(tmp_path_factory.mktemp("node"), *options, str(bus)) for bus in buses]
    try:
        admins = [Redis(HOST, node.port) for node in nodes]
        for at, admin in enumerate(admins):
            admin.execute_command("CLUSTER", "ADDSLOTSRANGE", at * 8192, at * 8192 + 8191)
        admins[0].execute_command("CLUSTER", "MEET", HOST, nodes[1].port, buses[1])
        wait_for(lambda: all(each.cluster("INFO")["cluster_state"] == "ok" for each in admins))
        yield nodes
    finally:
        for node in nodes:
            node.stop()


@pytest.fixture(scope="package")
def rig(kafka, cluster, tmp_path_factory):
    """Tests share it, so each keeps to domains of its own."""
    folder = tmp_path_factory.mktemp("http")
    config = folder / "settings.toml"
    config.write_text("""
        domains.learned.method = "inverse_mse"
        domains.public.method = "lvbc"
        domains.flu-hosp-h0.method = "auto"
        domains.flu-hosp-h1.method = "median"
        domains.young.method = "auto"
        domains.lucky.method = "median"
        views.bots = {tags = ["bot"], domains = ["panel", "delphi"]}
        views.people = {without_tags = ["bot"], domains = ["panel", "delphi"]}
    """)
    options = {"redis_cluster": True, "shards": 4, "partitions": 1, "log_level": "debug"}
    rig = Rig(kafka.address, cluster[0].url, folder, method="mean", config=config, **options)
    try:
        rig.start(http_token=TOKEN)
        yield rig
    finally:
        rig.close()


@pytest.fixture(scope="package")
def api(rig):
    return Client(rig.workers[0].port, TOKEN)


@pytest.fixture
def site(redis):
    site = Site(redis.url)
    yield site
    site.stop()


@pytest.fixture
def public(rig):
    """A second server on the rig's state, which shows the consensus to callers with no token."""
    site = Site(**rig.options, http_anonymous="consensus", http_token=TOKEN)
    yield site
    site.stop()
