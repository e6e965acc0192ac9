"""The table `[kafka]`: what is refused, and that the rest reaches the clients."""

import logging
import re
from pathlib import Path

import pytest
from confluent_kafka import Producer

from stream_agg.demo.services import HOST, free_port
from stream_agg.errors import StreamAggError
from stream_agg.kafka.clients import consumer_config, librdkafka_config
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.topics import find_topic
from stream_agg.settings import load_settings
from tests.services.rig import wait_for


@pytest.fixture
def load(tmp_path):
    def from_file(text, **flags):
        (tmp_path / "settings.toml").write_text(text)
        return load_settings({"config": tmp_path / "settings.toml"} | flags, {})

    return from_file


def test_properties_replace_a_clients_own_tuning(load):
    settings = load('[kafka]\nclient.rack = "a"\n"fetch.wait.max.ms" = 7\nacks = "all"')
    config = consumer_config(settings, {"fetch.wait.max.ms": 100, "fetch.min.bytes": 2})
    wanted = {"client.rack": "a", "fetch.wait.max.ms": 7, "fetch.min.bytes": 2}
    assert wanted.items() <= config.items()


def test_properties_that_are_settings_give_way_to_flags(load):
    pasted = """[kafka]
    "bootstrap.servers" = "b:9092"
    "security.protocol" = "sasl_ssl"
    "sasl.mechanisms" = "SCRAM-SHA-512"
    "sasl.username" = "ada"
    "sasl.password" = "old"
    """
    config = librdkafka_config(load(pasted, sasl_password="new"))
    names = ("bootstrap.servers", "security.protocol", "sasl.mechanism", "sasl.password")
    assert [config[name] for name in names] == ["b:9092", "SASL_SSL", "SCRAM-SHA-512", "new"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[kafka]\nacks = 1", "acks in [kafka]: it cannot be changed, because a record counts"),
        ("[kafka]\ntopic.request.required.acks = 0", "only once all replicas"),
        ("[kafka]\ndefault.topic.config.acks = 0", "No such configuration property"),
        ("[kafka]\nenable.auto.commit = true", "only once its records are stored"),
        ("[kafka]\nsession.timeout.ms = 45000", "use the setting session_timeout_seconds"),
        ('[kafka]\nerror_cb = "print"', "Python function"),
        ('[kafka]\nssl.key.password = ["hunter2"]', "write a list as text"),
        ('kafka = "hunter2"', "write it as a table"),
        ('broker = "a:1"\n[kafka]\nbootstrap.servers = "b:1"', "broker, which is given too"),
        ('[kafka]\nsasl.pasword = "hunter2"', 'No such configuration property: "sasl.pasword"'),
        ('[kafka]\nsocket.max.fails = "x"', 'Invalid value for configuration property "socket.max'),
        ("[kafka]\nmax.in.flight = 9", "`max.in.flight` must be set <= 5"),
        ('sasl_mechanism = "OAUTHBEARER"', "needs a security_protocol with SASL"),
        ('sasl_mechanism = "OAUTHBEARER"\nsecurity_protocol = "SASL_SSL"', "a source of tokens"),
        ('msk_region = "eu-west-1"', "needs sasl_mechanism=OAUTHBEARER"),
    ],
)
def test_a_wrong_property_is_refused_with_the_reason(load, text, words):
    with pytest.raises(StreamAggError, match=re.escape(words)) as refusal:
        Publisher(load(text, broker=f"{HOST}:{free_port()}"))
    assert "hunter2" not in str(refusal.value)


def test_every_property_that_the_manual_calls_refused_is(load):
    page = (Path(__file__).parents[1] / "docs" / "reference" / "settings.md").read_text()
    table = page.partition("| Properties | Why |")[2].partition("\n\n")[0]
    names = re.findall(r"`([a-z.]+)`", "".join(re.findall(r"^\|[^|]*", table, re.M)))
    assert len(names) > 20
    for name in names:
        with pytest.raises(StreamAggError, match="it cannot be changed"):
            load(f'[kafka]\n"{name}" = 0')


def test_a_secret_that_librdkafka_quotes_is_not_shown(load, caplog):
    nowhere = f"{HOST}:{free_port()}"
    text = f"""
    security_protocol = "SASL_PLAINTEXT"
    sasl_mechanism = "OAUTHBEARER"
    sasl_username = "ada"
    sasl_password = "other"
    [kafka]
    sasl.oauthbearer.token.endpoint.url = "http://ada:hunter2@{nowhere}/token?key=hunter2"
    fetch.min.bytes = 2
    """
    settings = load(text, broker=nowhere, connect_timeout_seconds=0.3)
    with pytest.raises(StreamAggError, match=r"Failed to acquire.*the source of tokens") as refusal:
        find_topic(settings, "any")
    producer = Producer(librdkafka_config(settings))
    with caplog.at_level(logging.WARNING):
        wait_for(lambda: producer.poll(0.05) and "http://***@" in caplog.text, 20, every=0)
    assert "hunter2" not in caplog.text + str(refusal.value)
    assert "fetch.min.bytes" not in caplog.text
