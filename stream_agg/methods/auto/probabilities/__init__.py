"""`auto` for binary and choice questions: a logistic stack over a few pooled signals.

A fit replays its window. It takes `snapshots` of each question's life, finds `copies`, and reads
each snapshot's `signals` with the track `records` that were known at the time and with partial
information's answers from its `validation`. The `regression` then weighs the signals against the
outcomes, so none is judged on an outcome that it had seen.
"""

from stream_agg.methods.auto.probabilities.stack import ProbabilityModel, ProbabilityStack

__all__ = ["ProbabilityModel", "ProbabilityStack"]
