"""Pooled distributions, written as model output and read back with `hubdata`."""

import json

import hubdata
import pyarrow.parquet
import pytest

from tests import hubs

LOW = [f"sample,{n},{draw}" for n, draw in enumerate([2, 4, 6, 8])]
HIGH = ["cdf,0,0", "cdf,10,0", "cdf,20,0.5", "cdf,30,1"]


def written(desk, form, models, sample=None, **outputs):
    """The consensus of models that say the same for two horizons, by output type and horizon."""
    params = {"type": "integer", "min_samples_per_task": 4, "max_samples_per_task": 8}
    offered = {name: hubs.output(*ids) for name, ids in outputs.items()}
    offered["sample"] = {
        "output_type_id_params": params | (sample or {}),
        "value": {"type": "double"},
    }
    hubs.configure(hubs.tasks_json(offered))
    hubs.write("hub-config/admin.json", json.dumps({"file_format": [form]}))
    for model, rows in models.items():
        hubs.submit([f"{horizon},north,{row}" for horizon in (1, 2) for row in rows], model)
    desk.run("replay hub --method linear_pool --hub-output out")
    found = {}
    for row in hubdata.connect_hub(desk.folder / "out").get_dataset().to_table().to_pylist():
        values = found.setdefault((row["output_type"], row["horizon"]), {})
        values[row["output_type_id"]] = row["value"]
    return found


@pytest.mark.parametrize("form", ["csv", "parquet", "arrow"])
@pytest.mark.parametrize("ids", [[0, 10, 20, 30], [0.0, 10.0, 20.0, 30.0]], ids=["whole", "float"])
def test_a_pooled_cdf_loads_with_hubdata(desk, form, ids):
    found = written(desk, form, {"a-low": LOW, "b-high": HIGH}, cdf=ids)
    assert found == {("cdf", horizon): {0: 0, 10: 0.5, 20: 0.75, 30: 1} for horizon in (1, 2)}


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_every_level_that_the_hub_asks_for_is_written_beside_the_cdf(desk, form):
    outputs = {"cdf": [0, 10, 20, 30], "quantile": [0.025, 0.5, 0.975]}
    found = written(desk, form, {"a-low": LOW, "b-high": HIGH}, **outputs)
    assert {name for name, _ in found} == {"cdf", "quantile"}
    assert found["quantile", 1] == pytest.approx({0.025: 2, 0.5: 8, 0.975: 29}, abs=0.05)


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("params", "first_id"), [({}, 9), ({"compound_taskid_set": ["origin_date", "location"]}, 1)]
)
def test_a_hub_of_samples_gets_samples(desk, form, params, first_id):
    models = {"a-low": LOW, "b-high": [f"sample,{n},50" for n in range(4)]}
    found = written(desk, form, models, sample=params)
    draws = [2, 4, 6, 8, 50, 50, 50, 50]
    assert found["sample", 1] == dict(enumerate(draws, 1))
    assert found["sample", 2] == dict(enumerate(draws, first_id))


@pytest.mark.parametrize(("stated", "expected"), [("auto", 0.5), ("character", "0.5")])
def test_the_ids_have_the_type_that_the_hub_states(desk, stated, expected):
    hubs.configure(hubs.tasks_json() | {"output_type_id_datatype": stated})
    hubs.write("hub-config/admin.json", json.dumps({"file_format": ["parquet"]}))
    hubs.submit(hubs.QUANTILES)
    desk.run("replay hub --method mean --hub-output out")
    [path] = desk.folder.glob("out/model-output/*/*.parquet")
    assert pyarrow.parquet.read_table(path)["output_type_id"].to_pylist() == [expected] * 2


def test_a_question_that_is_withheld_is_left_out(desk):
    hubs.configure(hubs.tasks_json({"cdf": hubs.output(0, 10, 20, 30)}))
    hubs.write("hub-config/admin.json", json.dumps({"file_format": ["csv"]}))
    hubs.submit([f"{horizon},north,{row}" for horizon in (1, 2) for row in HIGH], "a-both")
    hubs.submit([f"1,north,{row}" for row in HIGH], "b-near")
    desk.run("replay hub --method mean --min-forecasters 2 --hub-output out")
    table = hubdata.connect_hub(desk.folder / "out").get_dataset().to_table()
    assert table["horizon"].to_pylist() == [1] * 4
    desk.run("replay hub --method mean --min-forecasters 3 --hub-output none")
    assert not list(desk.folder.glob("none/model-output/*/*"))


def test_a_consensus_in_the_hub_itself_does_not_count_among_its_forecasters(desk):
    hubs.configure()
    hubs.submit(hubs.QUANTILES)
    for folder in ("hub", "out"):
        desk.run(f"replay hub --method mean --round latest --hub-output {folder}")
    for folder, model in (("hub", "ash-one"), ("out", "StreamAgg-consensus")):
        assert set(desk.pick(desk.run(f"convert {folder}"), "forecast", "forecaster")) == {(model,)}
