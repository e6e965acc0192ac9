"""Fitting a model and packing it for the shards' logs, and loading it from there again."""

import logging
from collections.abc import Sequence
from functools import lru_cache

import msgspec
import numpy as np

from stream_agg.engine.log import FittedModel
from stream_agg.engine.sample import Sample, panel_of
from stream_agg.methods.aggregator import Aggregator
from stream_agg.methods.base import Method
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel
from stream_agg.methods.series import Moments, SeriesTable, with_series
from stream_agg.methods.storage import dump_model, load_model

log = logging.getLogger(__name__)

_TRIAL_QUESTIONS = 8
"""A new model is first tried on this many questions, which nearly always shows that it works."""


class UnsoundModelError(Exception):
    """A new model gave nothing but NaN. Keep the last good one."""


def fit_model(
    previous: Aggregator,
    domain: str,
    version: int,
    samples: Sequence[Sample],
    moments: Moments | None,
) -> tuple[Aggregator, FittedModel] | None:
    """Fit on samples of one kind and, for numbers, on the moments in the track records.

    Returns the method with its whole new model, and the part of that model which predictions need,
    packed for the log. Returns None if the evidence is too thin for a model. The packed model is
    loaded and tried out first, so a bad one raises `UnsoundModelError` and reaches no shard.
    """
    if not samples:
        return None
    panel = panel_of(samples)
    aggregator = previous.fit(Evidence(panel, moments))
    if aggregator is previous or aggregator.model is None:
        return None
    fit = FittedModel(
        domain,
        panel.kind,
        aggregator.method.name,
        version,
        float(np.fmax.reduce(panel.resolved, initial=panel.time.max())),
        len(panel),
        msgspec.msgpack.encode(aggregator.series),
        dump_model(aggregator.model.served()),
    )
    try_out(_load(aggregator.method, fit), panel)
    return aggregator, fit


def try_out(aggregator: Aggregator, panel: Panel) -> None:
    """Raise `UnsoundModelError` if the model answers none of the questions it was fitted on."""
    for questions in (slice(-_TRIAL_QUESTIONS, None), slice(None)):
        trial = with_series(panel.take(questions).standing(), aggregator.series)
        if any(aggregator.predict(part).ready.any() for _, part in trial.by_width()):
            return
    raise UnsoundModelError(f"the new {aggregator.method.name} model gives only NaN")


def aggregator_of(method: Method, fit: FittedModel | None) -> Aggregator:
    """The method with the fitted model loaded, ready to predict.

    If the stored model no longer loads, the method does without one until the next refit.
    """
    try:
        return _load(method, fit) if fit else Aggregator(method)
    except (msgspec.DecodeError, ValueError, TypeError):
        log.exception("a stored %s model does not load", method.name)
        return Aggregator(method)


@lru_cache(maxsize=128)
def shared_copy(fit: FittedModel) -> FittedModel:
    """An equal model that another shard has read lately, or else this one.

    That saves memory, and the questions of shards that hold the same object are computed together.
    """
    return fit


@lru_cache(maxsize=128)
def _load(method: Method, fit: FittedModel) -> Aggregator:
    series = msgspec.msgpack.decode(fit.series, type=SeriesTable)
    return Aggregator(method, load_model(fit.model, method.model_type), series)
