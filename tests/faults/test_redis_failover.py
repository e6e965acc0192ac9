"""A Redis master that is killed or hangs, and that Sentinel or Cluster then replaces.

The worker logs in as the user that the manual describes, so its rights are shown to be enough.
"""

import signal
import threading
import time
from contextlib import suppress
from itertools import pairwise

import pytest

from stream_agg.settings import load_settings
from stream_agg.store.connection import UNAVAILABLE, connect
from tests.faults.load import Load
from tests.faults.pauses import LONGEST_PAUSE
from tests.security.servers import SECRET, Cluster, Files, Sentinels
from tests.services.rig import wait_for

LOAD_SECONDS = 90
"""Longer than any pause, so that events are still arriving when it ends."""

KILLED = pytest.param(signal.SIGKILL, id="killed")
HUNG = pytest.param(signal.SIGSTOP, id="hung")
with_and_without_tls = pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])


@pytest.fixture
def tls():
    return False


@pytest.fixture
def files(tls, tmp_path):
    return Files(tmp_path) if tls else None


@pytest.fixture
def sentinels(tmp_path, files):
    servers = Sentinels(tmp_path, files, count=3)
    yield servers
    servers.stop()


@pytest.fixture
def cluster(tmp_path, files):
    servers = Cluster(tmp_path, files, replicated=True)
    servers.options["redis_cluster_nodes"] = ",".join(node.address for node in servers.masters)
    yield servers
    servers.stop()


@pytest.fixture
def rig_on(apache_kafka, make_rig):
    """Makes a rig on those servers. Its eight shards leave no master of a cluster without one."""
    return lambda servers: make_rig(method="mean", **servers.options)


class Observer:
    """Notes when a worker publishes, and what its `/readyz` says, while the block runs."""

    def __init__(self, worker):
        self._worker, self._done = worker, threading.Event()
        self._thread = threading.Thread(target=self._observe)
        self._published_at, self.readiness = [time.monotonic()], set()

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._done.set()
        self._thread.join()
        self._published_at.append(time.monotonic())

    def _observe(self):
        highest = 0
        while not self._done.wait(0.2):
            self.readiness.add(self._worker.get("/readyz"))
            if (count := self._worker.metric("stream_agg_consensus_published_total")) > highest:
                highest = count
                self._published_at.append(time.monotonic())

    @property
    def longest_pause(self):
        return max(later - earlier for earlier, later in pairwise(self._published_at))


def assert_rides_out(rig, fault, processes, successor):
    """Send the signal `fault` to the processes, under load, and wait for the successor."""
    worker = rig.start()
    load = Load(rig, LOAD_SECONDS)
    load.await_progress(worker, 200)
    with Observer(worker) as observer:
        for process in processes:
            process.send_signal(fault)
        started = time.monotonic()
        wait_for(successor.is_master)
        promotion = time.monotonic() - started
        load.await_progress(worker, 200)
        wait_for(lambda: worker.get("/readyz")[0] == 200)
    print(f"promotion took {promotion:.1f} s; output paused for {observer.longest_pause:.1f} s")
    assert observer.longest_pause <= LONGEST_PAUSE
    assert (503, "waiting for Redis\n") in observer.readiness
    load.finish()
    assert SECRET not in worker.log
    return load


@pytest.mark.chaos
def test_sentinel_master_killed(sentinels, rig_on):
    master = sentinels.master.process
    assert_rides_out(rig_on(sentinels), signal.SIGKILL, [master], sentinels.replica)


@pytest.mark.chaos
@with_and_without_tls
def test_sentinel_master_and_first_sentinel_hung_and_later_resumed(sentinels, rig_on):
    hung = [sentinels.master.process, sentinels.processes[0]]
    load = assert_rides_out(rig_on(sentinels), signal.SIGSTOP, hung, sentinels.replica)
    for process in hung:
        process.send_signal(signal.SIGCONT)
    sentinels.master.await_first_sync()
    load.finish()


@pytest.mark.chaos
@with_and_without_tls
@pytest.mark.parametrize("fault", [KILLED, HUNG])
def test_cluster_master_that_is_the_first_seed(cluster, rig_on, fault):
    assert_rides_out(rig_on(cluster), fault, [cluster.masters[0].process], cluster.replicas[0])


@pytest.mark.chaos
@pytest.mark.parametrize("fault", [KILLED, HUNG])
def test_a_worker_starts_while_the_first_seed_is_down(cluster, rig_on, fault):
    cluster.masters[0].process.send_signal(fault)
    wait_for(cluster.replicas[0].is_master)
    rig = rig_on(cluster)
    rig.start()
    Load(rig).finish()


@pytest.mark.chaos
@with_and_without_tls
@pytest.mark.parametrize("topology", ["sentinels", "cluster"])
def test_a_write_too_large_for_a_hung_masters_buffers_reaches_its_successor(
    request, topology, files
):
    servers = request.getfixturevalue(topology)
    client = connect(load_settings(servers.options, {}))
    client.set("test-large", "")
    masters = servers.masters if topology == "cluster" else [servers.master]
    [master] = [each for each in masters if each.admin.dbsize()]
    master.process.send_signal(signal.SIGSTOP)

    def is_written():
        with suppress(*UNAVAILABLE):
            return client.pipeline(transaction=False).set("test-large", bytes(30 * 2**20)).execute()

    started = time.monotonic()
    wait_for(is_written)
    print(f"the write took {time.monotonic() - started:.1f} s")
    assert time.monotonic() - started <= LONGEST_PAUSE
    assert client.strlen("test-large") == 30 * 2**20


def test_any_seed_leads_to_the_whole_cluster(tmp_path, redis):
    cluster = Cluster(tmp_path, None)
    try:
        redis.stop()
        seeds = f"127.0.0.1:{redis.port}, {cluster.nodes[1].address}"
        given = {"redis_url": f"redis://worker@127.0.0.1:{redis.port}", "redis_cluster": False}
        client = connect(
            load_settings(cluster.options | given | {"redis_cluster_nodes": seeds}, {})
        )
        for number in range(20):
            client.set(f"test-{number}", number)
        assert all(node.admin.dbsize() for node in cluster.nodes)
    finally:
        cluster.stop()


@pytest.fixture(params=[Sentinels, Cluster])
def servers(request, tmp_path):
    servers = request.param(tmp_path, None)
    yield servers
    servers.stop()


def hold_writes(servers, seconds):
    """The masters answer the other servers as usual, but keep a client's write waiting."""
    for master in servers.masters if isinstance(servers, Cluster) else [servers.master]:
        master.admin.execute_command("CLIENT", "PAUSE", int(seconds * 1000), "WRITE")


def test_a_slow_master_is_waited_for_and_applies_the_write_once(servers):
    client = connect(load_settings(servers.options, {}))
    hold_writes(servers, 3.5)
    started = time.monotonic()
    assert client.pipeline(transaction=False).incr("test-count").execute() == [1]
    assert time.monotonic() - started > 3


@pytest.mark.chaos
def test_a_silent_master_that_nobody_replaces_times_out(servers):
    url = f"{servers.options['redis_url']}?socket_timeout=1"
    client = connect(load_settings(servers.options | {"redis_url": url}, {}))
    hold_writes(servers, 30)
    with pytest.raises(UNAVAILABLE, match="Timeout reading from"):
        client.incr("test-count")
