"""A refit that goes wrong leaves the last good model, and the stream flows on."""

from pathlib import Path

import pytest

from tests import toy_methods
from tests.faults.load import Load
from tests.services.rig import wait_for
from tests.streams import forecast, resolution

chaos = pytest.mark.chaos
PROBE = {"domain": "probe"}


@pytest.mark.parametrize(
    ("fault", "result"),
    [
        pytest.param("raises", "failed", marks=chaos),
        pytest.param("crashes", "failed", marks=chaos),
        pytest.param("hangs", "timed_out", marks=chaos),
        ("gives NaN", "failed"),
    ],
)
def test_a_faulty_refit_keeps_the_last_model(rig, tmp_path, fault, result):
    config = tmp_path / "settings.toml"
    config.write_text('refit_timeout_seconds = 2\n[domains.probe]\nmethod = "shifted"\n')
    variables = toy_methods.install(tmp_path)
    worker = rig.start(config=config, variables=variables)

    def teach(name):
        rig.send(
            [forecast("a", 1, name, value=1, **PROBE), resolution(2, name, outcome=1, **PROBE)]
        )

    def await_probe(value, model_version):
        def has_come():
            event = rig.consensus().get(("probe", "q"), {})
            return (event.get("value"), event.get("model_version")) == (value, model_version)

        wait_for(has_come, every=1)  # Each look reads the whole topic.

    teach("first")
    rig.send([forecast("a", 3, value=5, **PROBE)])
    await_probe(5.01, 1)

    load = Load(rig, seconds=5)
    Path(variables["TOY_FAULT"]).write_text(fault)
    teach("second")
    wait_for(lambda: worker.metric("stream_agg_refits_total", result=result))
    rig.send([forecast("a", 4, value=7, **PROBE)])
    await_probe(7.01, 1)
    assert worker.get("/readyz")[0] == 200

    Path(variables["TOY_FAULT"]).unlink()
    await_probe(7.02, 2)
    load.finish()
