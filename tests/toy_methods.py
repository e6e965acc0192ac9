"""Methods that make the engine's and the worker's handling of models easy to see."""

import os
import time
from pathlib import Path

import msgspec
import numpy as np

from stream_agg.engine.log import FittedModel
from stream_agg.methods import Method, Model, Pooled
from stream_agg.methods.storage import dump_model


class Shift(Model, frozen=True):
    amount: float


class Shifted(Method, frozen=True):
    """The mean, plus a hundredth for each question that the model was fitted on.

    To make a refit go wrong, write "raises", "crashes", "hangs" or "gives NaN" to the file that the
    environment variable TOY_FAULT names.
    """

    name = "shifted"
    kinds = ("binary", "numeric")
    learns_from = "outcomes"
    model_type = Shift

    def fit(self, evidence, previous):
        switch = Path(os.environ.get("TOY_FAULT", ""))
        match switch.read_text() if switch.is_file() else None:
            case "raises":
                raise ZeroDivisionError("the toy method was told to fail")
            case "crashes":
                os._exit(70)
            case "hangs":
                time.sleep(600)
            case "gives NaN":
                return Shift(np.nan)
        return Shift(len(evidence.resolved) / 100)

    def predict(self, panel, model):
        return model and Pooled(panel.segments.mean(panel.values) + model.amount)


def fit_of(kind, *, version, time):
    """A model of `Shifted` for the default domain, which adds a hundredth of its version."""
    model = dump_model(Shift(version / 100))
    return FittedModel(
        "default", kind, Shifted.name, version, time, 1, msgspec.msgpack.encode({}), model
    )


def install(folder):
    """Register `Shifted` as another package would. Returns the variables that a worker needs."""
    metadata = folder / "toy-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: toy\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(
        f"[stream_agg.methods]\nshifted = {__name__}:Shifted\n"
    )
    path = os.pathsep.join([str(folder), str(Path(__file__).parents[1])])
    return {"PYTHONPATH": path, "TOY_FAULT": str(folder / "fault")}
