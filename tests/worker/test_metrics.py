"""Prometheus shows what is true now: no figure outlives its event, and no series its domain."""

import msgspec
from prometheus_client import generate_latest

from stream_agg.engine.domain import by_scope
from stream_agg.events.output import MetricsEvent
from stream_agg.worker.metrics import Metrics
from tests.engine.test_recent import recent_of, replayed, rounds

LABELS = {"domain": "default", "kind": "numeric"}


def show(metrics, result):
    metrics.show_domains(by_scope({"default": [result.replay.shard.summaries["default"]]}))
    metrics.show_accuracy(msgspec.convert(result.metrics["default"], MetricsEvent))
    return generate_latest(metrics.registry).decode()


def test_the_recent_figures_are_those_of_the_event():
    metrics, result = Metrics(), replayed(rounds(4), method="auto")
    assert "\0" not in show(metrics, result)

    def shown(name, **more):
        labels = LABELS | {"method": "auto"} | more
        return metrics.registry.get_sample_value(f"stream_agg_recent_{name}", labels)

    recent = recent_of(result)
    assert (shown("questions"), shown("questions_without_model")) == (60, 20)
    assert shown("coverage_90_ratio") == recent["coverage_90"] > 0
    for pool in ("mean", "median"):
        ends = {x: shown("loss_ratio", pool=pool, estimate=x) for x in ("value", "low", "high")}
        assert ends == recent[f"loss_vs_{pool}"]


def test_a_ratio_goes_when_no_question_counts_any_more():
    metrics = Metrics()
    assert "stream_agg_recent_loss_ratio{" in show(metrics, replayed(rounds(2), method="auto"))
    assert "stream_agg_recent_loss_ratio{" not in show(metrics, replayed(rounds(1), method="auto"))
    assert metrics.registry.get_sample_value("stream_agg_model_version", LABELS) == 0


def test_every_series_of_a_dropped_domain_goes():
    metrics = Metrics()
    assert "stream_agg_view_loss_ratio{" in show(metrics, replayed(rounds(1)))
    metrics.show_domains({})
    assert "domain=" not in generate_latest(metrics.registry).decode()
