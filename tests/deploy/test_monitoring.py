"""A real Prometheus scrapes a running worker, and answers the dashboard's and alerts' queries."""

import json
import re
import urllib.parse
import urllib.request

import pytest
import yaml

from stream_agg.demo.services import HOST, RedisServer, await_port, end, free_port, spawn
from tests.deploy.validators import DEPLOY, alerts, load, program, validate
from tests.security.operating import assert_refits
from tests.services.rig import Rig, wait_for
from tests.streams import forecast, question, resolution

DASHBOARD = json.loads((DEPLOY / "grafana" / "dashboards" / "stream-agg.json").read_text())
VARIABLES = {"$job": "stream-agg", "$domain": ".*", "$__rate_interval": "1m"}

_GROUPING = re.compile(r"\b(?:by|on) \((.*?)\)")
_SELECTOR = re.compile(r"(?<![\w.])[a-z_]\w*+(?!\s*\()(?:\{.*?\})?")


class Prometheus:
    """It has the shipped configuration, but for where the worker is and how often it asks."""

    def __init__(self, folder, worker):
        config = load("prometheus/prometheus.yml")
        [job] = config["scrape_configs"]
        del job["dns_sd_configs"]
        job["static_configs"] = [{"targets": [f"{HOST}:{worker.port}"]}]
        config["global"]["scrape_interval"] = "1s"
        config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        self.port, log = free_port(), folder / "prometheus.log"
        command = [program("prometheus"), f"--web.listen-address={HOST}:{self.port}"]
        command += [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
        self.process = spawn(command, log)
        await_port(self.process, self.port, log)
        wait_for(lambda: "Server is ready" in log.read_text())

    def query(self, text):
        """The labels of each series in the result. A query that does not parse raises."""
        for name, value in VARIABLES.items():
            text = text.replace(name, value)
        url = f"http://{HOST}:{self.port}/api/v1/query?{urllib.parse.urlencode({'query': text})}"
        with urllib.request.urlopen(url, timeout=30) as response:
            return [series["metric"] for series in json.load(response)["data"]["result"]]

    def unknown_in(self, query):
        """The selectors that match no series, and the labels grouped by that a series lacks."""
        self.query(query)
        bare = re.sub(
            r"\[.*?\]|\b(and|or|unless|group_left|offset \w+)\b", "", _GROUPING.sub("(", query)
        )
        found = {selector: self.query(selector) for selector in _SELECTOR.findall(bare)}
        assert found
        labels = {label for matches in found.values() for series in matches for label in series}
        grouped = {label for group in _GROUPING.findall(query) for label in group.split(", ")}
        return {selector for selector, matches in found.items() if not matches} | (grouped - labels)


@pytest.fixture(scope="module")
def scraped(apache_kafka, tmp_path_factory):
    folder = tmp_path_factory.mktemp("monitoring")
    redis = RedisServer(folder)
    rig = Rig(apache_kafka.address, redis.url, folder, method="lvbc", shards=2)
    worker = rig.start()
    prometheus = Prometheus(folder, worker)
    assert_refits(rig, worker)
    # The model is scored only on a question that it was not fitted on.
    rig.send([forecast(f"f{at}", 1000, name, value=at) for name in "xy" for at in range(6)])
    rig.send([forecast("f0", 1000, "wide", quantiles={"0.05": 0, "0.5": 1, "0.95": 2})])
    rig.send([question(0, domain="tardy", closes=5)])
    rig.send([forecast(f"f{at}", 9, domain="tardy", value=1) for at in range(10)])
    rig.drain()
    rig.send([resolution(1001, name, outcome=1) for name in ("x", "y", "wide")])
    wait_for(lambda: prometheus.query('rate(stream_agg_loss{method="lvbc"}[1m])'))
    wait_for(lambda: prometheus.query("stream_agg_coverage_90_ratio"))
    wait_for(
        lambda: prometheus.query('stream_agg_recent_loss_ratio{kind="numeric",estimate="low"}')
    )
    yield prometheus, worker
    end(prometheus.process)
    rig.close()
    redis.stop()


def test_the_metrics_follow_the_conventions(scraped):
    text = scraped[1].get("/metrics")[1]
    validate("promtool", "check", "metrics", given=text)
    assert "stream_agg_loss_ratio{" in text


def test_alerts_name_only_series_that_exist(scraped):
    prometheus = scraped[0]
    for rule in alerts():
        assert prometheus.unknown_in(rule["expr"]) == set(), rule["alert"]


def test_the_alert_on_late_forecasts_names_the_domain_that_has_them(scraped):
    [rule] = [each for each in alerts() if each["alert"] == "StreamAggForecastsLate"]
    found = wait_for(lambda: scraped[0].query(rule["expr"]))
    assert found == [{"job": "stream-agg", "domain": "tardy"}]


def test_every_panel_has_data_and_the_labels_of_its_legend(scraped):
    prometheus = scraped[0]
    targets = [target for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
    assert targets
    for target in targets:
        assert prometheus.unknown_in(target["expr"]) == set()
        result = prometheus.query(target["expr"])
        assert result, target["expr"]
        assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= result[0].keys()
    for variable in DASHBOARD["templating"]["list"][1:]:
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        assert label in prometheus.query(selector)[0]


def test_a_mistyped_query_would_be_noticed(scraped):
    query = 'sum by (cause) (rate(stream_agg_rejects[5m])) / stream_agg_refits_total{result="ok"}'
    expected = {"cause", "stream_agg_rejects", 'stream_agg_refits_total{result="ok"}'}
    assert scraped[0].unknown_in(query) == expected
