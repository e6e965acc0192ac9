"""The methods that forecasting platforms and hubs use in practice."""

from stream_agg.methods.base import Method
from stream_agg.methods.practice.linear_pool import LinearPool
from stream_agg.methods.practice.mlpol import Mlpol, mlpol_weights
from stream_agg.methods.practice.recency import RecencyMedian, recency_weights
from stream_agg.methods.practice.trained import TrainedMedian

METHODS: tuple[type[Method], ...] = (RecencyMedian, LinearPool, TrainedMedian, Mlpol)

__all__ = ["mlpol_weights", "recency_weights"]
