"""Redis Cluster, Sentinel, and what is said about wrong credentials."""

import threading
import traceback

import pytest

from stream_agg.demo.services import HOST
from stream_agg.errors import StreamAggError
from stream_agg.settings import load_settings
from stream_agg.store.connection import connect
from tests.maintenance.feeding import deliver
from tests.security.operating import (
    assert_as_replayed,
    assert_refits,
    crowd,
    refusal_to_start,
    run,
    stored,
)
from tests.security.servers import PASSWORD, SECRET, WRONG, Cluster
from tests.services.rig import wait_for


def refusal(**options):
    with pytest.raises(StreamAggError) as caught:
        connect(load_settings(options, {}))
    assert SECRET not in "".join(traceback.format_exception(caught.value))
    return str(caught.value)


@pytest.fixture
def cluster(tmp_path, files):
    servers = Cluster(tmp_path, files)
    yield servers.nodes
    servers.stop()


def test_a_cluster_serves_refits_and_backups(apache_kafka, cluster, watched_rig, files, tmp_path):
    url, options = cluster[0].tls_url, {"redis_cluster": True, "redis_ca_file": str(files.ca)}
    assert "Check the user and password" in refusal(redis_url=url, redis_password=WRONG, **options)
    cluster[0].admin.acl_log_reset()
    rig = watched_rig(apache_kafka, url, shards=4, redis_password_file=files.password, **options)
    worker = rig.start()
    assert_refits(rig, worker)
    assert all(node.admin.dbsize() for node in cluster)
    assert worker.stop() == 0

    assert "of 40 questions" in run(rig, "export", "--csv", tmp_path / "out.csv").stderr
    run(rig, "state", "backup", tmp_path / "backup")
    run(rig, "state", "restore", tmp_path / "backup", prefix="test-copy")
    assert [node.admin.acl_log() for node in cluster] == [[], [], []]
    admin = connect(load_settings(rig.options | {"redis_url": url.replace("worker@", "")}, {}))
    assert stored(admin, "test-copy") == stored(admin, rig.settings.prefix)


@pytest.mark.chaos
def test_a_cluster_is_resharded_and_erased_from(apache_kafka, cluster, watched_rig, files):
    options = {"redis_cluster": True, "redis_ca_file": str(files.ca), "method": "mean"}
    rig = watched_rig(
        apache_kafka, cluster[0].tls_url, redis_password_file=files.password, **options
    )
    rig.send(crowd(0, 20))
    deliver(rig)
    run(rig, "state", "reshard", 5)
    rig.forget_topics()
    rig.start()
    assert_as_replayed(rig, crowd(0, 20))
    assert "from 20 questions" in run(rig, "state", "erase", "--forecaster=f0").stdout
    assert [node.admin.acl_log() for node in cluster] == [[], [], []]


@pytest.mark.chaos
def test_a_failover_under_load_loses_nothing(apache_kafka, sentinel, watched_rig):
    rig = watched_rig(apache_kafka, **sentinel.options, method="mean")
    worker, events, has_failed_over = rig.start(), crowd(0, 200), threading.Event()

    def send():
        for at in range(0, len(events), 10):
            rig.send(events[at : at + 10])
            has_failed_over.wait(0.1)

    def await_more_events():
        so_far = worker.metric("stream_agg_events_total")
        wait_for(lambda: worker.metric("stream_agg_events_total") > so_far)

    sender = threading.Thread(target=send)
    sender.start()
    await_more_events()
    # The replica stops following, so the failover loses writes that the master acknowledged.
    sentinel.replica.admin.config_set("masterauth", WRONG)
    sentinel.master.admin.client_kill_filter(_type="replica")
    await_more_events()
    sentinel.master.process.kill()
    wait_for(lambda: sentinel.replica.admin.info()["role"] == "master")
    has_failed_over.set()
    sender.join()
    wait_for(lambda: worker.log.count("claimed shards") > 1)
    assert_as_replayed(rig, events)
    assert "Redis is unavailable" in worker.log


def test_mistakes_with_sentinels_are_named(sentinel, files):
    for mistake, advice in [
        ({"redis_sentinel_password_file": files.ca}, "refused redis_sentinel_password"),
        ({"redis_password_file": None, "redis_password": WRONG}, "Check the user and password"),
        ({"redis_url": "rediss://worker@other"}, "master named other"),
        ({"redis_ca_file": str(files.other_ca)}, "Check redis_ca_file"),
    ]:
        assert advice in refusal(**sentinel.options | mistake)
    from_file = {"redis_sentinel_password": None, "redis_sentinel_password_file": files.password}
    assert connect(load_settings(sentinel.options | from_file, {})).set("test-key", 1)
    assert sentinel.master.admin.exists("test-key")


def test_mistakes_with_one_server_are_named(secure_redis, files):
    plain, tls = f"{HOST}:{secure_redis.port}", secure_redis.tls_url
    trusting = {"redis_ca_file": str(files.ca), "redis_password": PASSWORD}
    for url, options, advice in [
        (f"redis://{plain}", {}, "Check the user and password"),
        (f"redis://:{WRONG}@{plain}", {}, "Check the user and password"),
        (f"redis://{plain}?password={WRONG}", {}, "Check the user and password"),
        (f"redis://{plain}?{WRONG}=1", {}, "an option after ?"),
        (f"redis://{plain}", trusting, "must start with rediss://"),
        (f"redis://{plain}/1", {"redis_cluster": True}, "only database 0"),
        (f"redis://{plain}/1", {"redis_cluster_nodes": plain}, "only database 0"),
        (secure_redis.url, {"redis_cluster": True}, "Cluster mode is not enabled"),
        (secure_redis.url, {"redis_cluster_nodes": plain}, "the setting redis_cluster_nodes"),
        (f"unix://{files.password}", {"redis_cluster": True}, "not unix://"),
        (tls, trusting | {"redis_ca_file": str(files.other_ca)}, "Check redis_ca_file"),
        (tls.replace(HOST, "localhost"), trusting, "Check redis_ca_file"),
        (tls, trusting | {"redis_cert_file": str(files.password)}, "Check redis_ca_file"),
    ]:
        assert advice in refusal(redis_url=url, **options)


def test_a_malformed_url_is_not_quoted(secure_redis):
    server = f"{HOST}:{secure_redis.port}"
    for url in [
        f"{SECRET}@{server}",
        f"redis:/:{SECRET}@{server}",
        f"redis://:{SECRET}",
        f"redis://:[{SECRET}@{server}",
        f"redis://{server}/{SECRET}",
        f"redis://{server}?socket_timeout={SECRET}",
        *(f"redis://:{SECRET}{mark}x@{server}" for mark in "/?#"),
        *(f"redis://{server}{mark}{SECRET}@{server}" for mark in "/?#"),
    ]:
        assert "wrong setting redis_url" in refusal(redis_url=url)


def test_wrong_credentials_give_a_worker_one_line(kafka, secure_redis, watched_rig):
    rig = watched_rig(kafka, secure_redis.url)
    [line] = refusal_to_start(rig, redis_password=WRONG).splitlines()
    assert "Check the user and password" in line
    assert SECRET not in line
