import re
from pathlib import Path

import pytest

from stream_agg.errors import StreamAggError
from stream_agg.settings import SCALAR_SETTINGS, load_settings

TOML = """
prefix = "from-file"
shards = 2
partitions = 3
method = "trimmed_mean"
[methods.trimmed_mean]
trim = 0.2
[domains.flu]
training_window = 50
methods.trimmed_mean.trim = 0.3
[domains."odd name"]
method = "median"
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "settings.toml").write_text(TOML)
    return str(tmp_path / "settings.toml")


def test_flags_beat_variables_which_beat_the_file(config):
    variables = {"STREAM_AGG_CONFIG": config, "STREAM_AGG_SHARDS": "5", "STREAM_AGG_PREFIX": "env"}
    settings = load_settings({"prefix": "flag", "shards": None}, variables)
    assert (settings.prefix, settings.shards, settings.partitions) == ("flag", 5, 3)


def test_a_domain_overrides_the_method_and_its_settings(config):
    settings = load_settings({"config": config}, {})
    assert [settings.method_for(domain).trim for domain in ("flu", "other")] == [0.3, 0.2]
    assert settings.method_for("odd name").name == "median"
    assert [settings.window_for(domain) for domain in ("flu", "other")] == [50, 2000]


def test_topics_take_the_prefix_unless_renamed():
    settings = load_settings({"prefix": "p", "dead_letters_topic": "dlq"}, {})
    assert (settings.topic("scores"), settings.topic("dead-letters")) == ("p.scores", "dlq")


def test_a_secret_comes_from_a_file_and_is_never_shown(tmp_path):
    (tmp_path / "secret").write_text("hunter2\n")
    settings = load_settings({}, {"STREAM_AGG_REDIS_PASSWORD_FILE": str(tmp_path / "secret")})
    assert settings.redis_password == "hunter2"
    assert "hunter2" not in f"{settings} {settings!r}"


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"method": "lbvc"}, "did you mean lvbc?"),
        ({"http_port": "eighty"}, "http_port = 'eighty' (STREAM_AGG_HTTP_PORT)"),
        ({"prefix": "a{b}"}, "letters, digits"),
        ({"log_level": "loud"}, "choose one of"),
        ({"broker": "kafka"}, "host:port"),
        ({"broker": "127.0.0.1:99999"}, "host:port"),
        ({"redis_cluster_nodes": "a:7000,b"}, "redis_cluster_nodes: give host:port"),
        ({"sharts": 3}, "did you mean shards?"),
        ({"methods": {"trimmed_mean": {"trim": 0.7}}}, "trimmed_mean"),
        ({"consensus_topic": "stream-agg.forecasts"}, "two roles"),
        ({"security_protocol": "SASL_SSL"}, "sasl_username"),
        ({"config": "absent.toml"}, "cannot read the settings file"),
        ({"http_token_file": "absent"}, "http_token_file: cannot read"),
    ],
)
def test_a_wrong_setting_is_named(given, words):
    with pytest.raises(StreamAggError, match=re.escape(words)):
        load_settings(given, {})


def test_every_setting_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "reference" / "settings.md").read_text()
    assert [name for name in SCALAR_SETTINGS if f"`{name}`" not in page] == []
