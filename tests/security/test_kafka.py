"""Workers on a broker that asks for TLS, SASL and ACLs. Each also takes one way into Redis."""

import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

from stream_agg.demo.services import HOST
from stream_agg.errors import StreamAggError
from stream_agg.kafka import clients
from stream_agg.kafka.clients import admin_client
from stream_agg.kafka.group import group_members
from stream_agg.kafka.topics import INPUTS, Blueprint, ensure_topics, remake_topic
from stream_agg.settings import TOPICS, load_settings
from stream_agg.worker.checkpoints import checkpoint_topic
from tests.maintenance.feeding import deliver
from tests.security.operating import assert_as_replayed, assert_refits, crowd, refusal_to_start, run
from tests.security.servers import PASSWORD, SECRET, WRONG
from tests.security.tokens import TokenEndpoint
from tests.services.rig import as_bytes, wait_for

TOKEN_SECONDS = 6


@pytest.fixture
def ways_in(secure_kafka, files):
    def way(listener, protocol=None, **options):
        trust = {"ssl_ca_file": str(files.ca)} if listener != "SASL_PLAINTEXT" else {}
        where = secure_kafka.listeners[listener]
        return {"broker": where, "security_protocol": protocol or listener} | trust | options

    def login(mechanism, name):
        secret = {"sasl_password_file": files.password}
        return {"sasl_mechanism": mechanism, "sasl_username": name} | secret

    return {
        "TLS": way("SSL"),
        "mTLS": way("MTLS", "SSL", ssl_cert_file=str(files.cert), ssl_key_file=str(files.key)),
        "PLAIN": way("SASL_SSL", **login("PLAIN", "worker")),
        "SCRAM-SHA-256": way("SASL_PLAINTEXT", **login("SCRAM-SHA-256", "worker")),
        "SCRAM-SHA-512": way("SASL_SSL", **login("SCRAM-SHA-512", "limited")),
    }


@pytest.mark.parametrize(
    ("kafka_way", "redis_way"),
    [
        pytest.param("TLS", "password", marks=pytest.mark.chaos),
        ("mTLS", "mTLS"),
        ("PLAIN", "user"),
        ("SCRAM-SHA-256", "URL in a file"),
    ],
)
def test_a_worker_does_all_its_work(
    secure_kafka, secure_redis, watched_rig, ways_in, files, tmp_path, kafka_way, redis_way
):
    rig = watched_rig(secure_kafka, secure_redis.url)
    (tmp_path / "url").write_text(secure_redis.url)
    password = {"redis_password_file": files.password}
    user = password | {"redis_url": secure_redis.tls_url, "redis_ca_file": files.ca}
    redis_options = {
        "password": password | {"redis_url": f"redis://{HOST}:{secure_redis.port}"},
        "user": user,
        "mTLS": user | {"redis_cert_file": files.cert, "redis_key_file": files.key},
        "URL in a file": {"redis_url": "", "redis_url_file": tmp_path / "url"},
    }
    if redis_way == "mTLS":
        secure_redis.admin.config_set("tls-auth-clients", "yes")
    worker = rig.start(**ways_in[kafka_way], **redis_options[redis_way])
    assert_refits(rig, worker)
    assert worker.stop() == 0
    assert secure_redis.admin.acl_log() == []


@pytest.fixture
def tokens(files):
    endpoint = TokenEndpoint(files.token_key, PASSWORD, TOKEN_SECONDS)
    yield endpoint
    endpoint.close()


@pytest.fixture
def oauth(secure_kafka, files, tokens, tmp_path):
    """The example's settings, with our endpoint and some tuning."""
    example = (Path(__file__).parents[2] / "examples" / "oauth.toml").read_text()
    text = example.replace("https://login.example.com/oauth2/token", tokens.url)
    tuning = '"client.id" = "team"\n"compression.codec" = "gzip"\n"client.rack" = "a"\n'
    (tmp_path / "oauth.toml").write_text(text + tuning)
    secrets = {"ssl_ca_file": str(files.ca), "sasl_password_file": files.password}
    return {"config": tmp_path / "oauth.toml", "broker": secure_kafka.listeners["OAUTH"]} | secrets


def test_a_worker_outlives_its_oauth_tokens(secure_kafka, secure_redis, watched_rig, oauth, tokens):
    rig = watched_rig(secure_kafka, secure_redis.url, method="mean")
    worker = rig.start(**oauth)
    rig.send(crowd(0, 5))
    rig.drain()
    time.sleep(TOKEN_SECONDS)
    rig.send(crowd(5, 10))
    assert_as_replayed(rig, crowd(0, 10))
    assert [name.split("-started-")[0] for name in group_members(rig.settings)] == ["team"]
    assert "connecting afresh" not in worker.log
    assert not any(token.split(".")[2] in worker.log for token in tokens.granted)

    wrong = load_settings(oauth | {"sasl_password_file": None, "sasl_password": WRONG}, {})
    with pytest.raises(StreamAggError, match=r"invalid_client.*Check sasl_username") as refusal:
        ensure_topics(wrong, TOPICS)
    assert SECRET not in str(refusal.value)


@pytest.mark.chaos
def test_nothing_is_lost_while_no_token_can_be_had(
    secure_kafka, secure_redis, watched_rig, oauth, tokens
):
    rig = watched_rig(secure_kafka, secure_redis.url, method="mean")
    worker = rig.start(**oauth)
    tokens.is_up = False
    # Each client has a token of its own, so some may still work when /readyz first fails.
    wait_for(tokens.all_expired)
    wait_for(lambda: worker.get("/readyz")[0] != 200)
    rig.send(crowd(0, 10))
    time.sleep(2 * TOKEN_SECONDS)
    assert rig.consensus() == {}
    tokens.is_up = True
    assert_as_replayed(rig, crowd(0, 10))


def test_a_client_that_is_not_polled_renews_its_msk_token(secure_kafka, files, monkeypatch):
    """Only MSK can check Amazon's signature, so a signer of ours stands in."""
    regions = []

    def sign(region):
        regions.append(region)
        expires = int(time.time()) + 3
        return files.token_key.token(expires), 1000 * expires

    signer = SimpleNamespace(MSKAuthTokenProvider=SimpleNamespace(generate_auth_token=sign))
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", signer)
    monkeypatch.setattr(clients, "_signer", clients._MskSigner)
    monkeypatch.setattr(clients, "_REUSE_SECONDS", 0)
    way = {"security_protocol": "SASL_SSL", "sasl_mechanism": "OAUTHBEARER", "msk_region": "here"}
    way |= {"broker": secure_kafka.listeners["OAUTH"], "ssl_ca_file": str(files.ca)}
    admin = admin_client(load_settings(way, {}))
    time.sleep(3)
    assert regions[:3] == ["here"] * 3
    assert admin.list_topics(timeout=30).brokers


def grant(kafka, resource, name, pattern, *operations):
    admin = AdminClient({"bootstrap.servers": kafka.address, "log_level": 0})
    for operation in operations:
        allowed = ("User:limited", "*", operation, AclPermissionType.ALLOW)
        binding = AclBinding(resource, name, pattern, *allowed)
        admin.create_acls([binding])[binding].result()


def test_a_limited_principal_is_told_what_it_lacks(
    secure_kafka, secure_redis, watched_rig, ways_in
):
    rig, way = watched_rig(secure_kafka, secure_redis.url), ways_in["SCRAM-SHA-512"]
    prefix, read, write = rig.settings.prefix, AclOperation.READ, AclOperation.WRITE
    grant(secure_kafka, ResourceType.TOPIC, f"{prefix}.", ResourcePatternType.PREFIXED, read, write)
    ensure_topics(rig.settings, ["forecasts"])
    message = refusal_to_start(rig, **way)
    assert [role for role in TOPICS if f"{prefix}.{role}:" not in message] == ["forecasts"]
    assert f"{prefix}.consensus: 1 partitions, cleanup.policy=compact" in message

    ensure_topics(rig.settings, TOPICS)
    message = refusal_to_start(rig, **way)
    assert f"{prefix}.checkpoints: " in message
    assert "set checkpoint_seconds=0" in message

    checkpoint_topic(rig.settings)
    assert f"consumer group {prefix}" in refusal_to_start(rig, **way)

    grant(secure_kafka, ResourceType.GROUP, prefix, ResourcePatternType.LITERAL, read)
    assert_refits(rig, worker := rig.start(**way))
    assert "granted DescribeConfigs" in worker.log
    rig.send([b"not JSON"])
    wait_for(rig.dead_letters)
    assert "resent 1" in run(rig, "dead-letters", "resend", "--reason=malformed", **way).stderr


@pytest.mark.chaos
def test_a_sender_keeps_pace_if_it_may_use_the_pacing_topic(
    secure_kafka, secure_redis, watched_rig, ways_in, tmp_path
):
    rig, way = watched_rig(secure_kafka, secure_redis.url), ways_in["SCRAM-SHA-512"]
    (path := tmp_path / "events").write_bytes(b"\n".join(map(as_bytes, crowd(0, 4))))
    rig.start()

    def allow(role, *operations):
        name = rig.settings.topic(role)
        grant(secure_kafka, ResourceType.TOPIC, name, ResourcePatternType.LITERAL, *operations)

    for role in INPUTS:
        allow(role, AclOperation.WRITE)
    for operation in (AclOperation.WRITE, AclOperation.READ):
        assert "needs Read and Write on" in run(rig, "send", path, **way).stderr
        allow("pacing", operation)
    assert run(rig, "send", path, redis_url="", **way).stderr == "sent 27 events\n"


@pytest.mark.chaos
def test_a_limited_principal_is_told_how_to_reshard(
    secure_kafka, secure_redis, watched_rig, ways_in
):
    rig, way = watched_rig(secure_kafka, secure_redis.url, method="mean"), ways_in["SCRAM-SHA-512"]
    prefix, read, write = rig.settings.prefix, AclOperation.READ, AclOperation.WRITE
    grant(secure_kafka, ResourceType.TOPIC, f"{prefix}.", ResourcePatternType.PREFIXED, read, write)
    grant(secure_kafka, ResourceType.GROUP, prefix, ResourcePatternType.LITERAL, read)
    checkpoint_topic(rig.settings)
    rig.send(crowd(0, 10))
    deliver(rig)
    refused, name = run(rig, "state", "reshard", 3, code=1, **way), rig.topics["shards"].name
    assert "lacks DescribeConfigs" in refused.stdout
    assert "Have it deleted, and created" in str(refused.exception)
    assert f"{name}: 3 partitions, max.message.bytes" in str(refused.exception)

    remake_topic(rig.settings, "shards", 3, Blueprint(1, {}))
    assert "from 2 to 3" in run(rig, "state", "reshard", 3, **way).stdout
    rig.forget_topics()
    rig.start(**way)
    rig.send(crowd(10, 20))
    assert_as_replayed(rig, crowd(0, 20))
    assert "replaced the checkpoints" in run(rig, "state", "erase", "--forecaster=f0", **way).stdout


def test_wrong_credentials_give_a_worker_one_line(secure_kafka, secure_redis, watched_rig, ways_in):
    rig = watched_rig(secure_kafka, secure_redis.url)
    wrong = {"sasl_password_file": "", "sasl_password": WRONG}
    [line] = refusal_to_start(rig, **ways_in["PLAIN"] | wrong).splitlines()
    assert "sasl_password" in line
    assert SECRET not in line


def test_each_mistake_is_named(ways_in, files):
    wrong = {"sasl_password_file": None, "sasl_password": WRONG}
    by_name = ways_in["TLS"]["broker"].replace(HOST, "localhost")
    for way, mistake, advice in [
        ("SCRAM-SHA-256", wrong, "Check sasl_username"),
        ("SCRAM-SHA-512", {"sasl_username": "nobody"}, "Check sasl_username"),
        ("TLS", {"ssl_ca_file": str(files.other_ca)}, "Check ssl_ca_file"),
        ("TLS", {"broker": by_name}, "Check ssl_ca_file"),
        ("TLS", {"ssl_ca_file": str(files.password)}, "must be PEM"),
        ("mTLS", {"ssl_cert_file": None, "ssl_key_file": None}, "ssl_cert_file"),
        ("mTLS", {"ssl_key_file": str(files.server_key)}, "must be PEM"),
        ("TLS", {"security_protocol": "PLAINTEXT"}, "choose one with SSL"),
        ("PLAIN", {"security_protocol": "SSL"}, "choose one with SASL"),
    ]:
        settings = load_settings(ways_in[way] | mistake, {})
        with pytest.raises(StreamAggError, match=advice) as refusal:
            ensure_topics(settings, TOPICS)
        assert SECRET not in str(refusal.value)
