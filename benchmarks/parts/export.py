"""The memory and time of `stream-agg export` on a hub's questions, which have 23 quantiles each."""

import json
import subprocess
import sys
import time
from datetime import date, timedelta
from itertools import product

import pyarrow.dataset

from benchmarks.comparing import row, table
from benchmarks.rigs import fill, fresh_rig
from benchmarks.workload import HUB_LEVELS
from tests import hubs
from tests.services.rig import as_bytes

TURNS = 1
_HORIZONS, _PLACES = range(1, 5), [f"place-{number}" for number in range(500)]
# What the kernel reports of a child would count the memory of the process that started it.
_TELLING_ITS_PEAK = """
from stream_agg.cli.main import main
try:
    main()
finally:
    print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""


def run(kafka, folder, options):
    count = max(options.questions // (len(_HORIZONS) * len(_PLACES)), 1)
    rounds = [str(date(2020, 1, 4) + timedelta(weeks=week)) for week in range(count)]
    questions, hub = count * len(_HORIZONS) * len(_PLACES), folder / "hub"
    table(f"Exporting {questions:,} questions", "Peak MB", "Seconds", "Longest Redis command, ms")
    with fresh_rig(kafka, folder, method="mean") as rig:
        rig.start()
        _write_hub(hub, rounds)
        fill(rig, ((False, None, as_bytes(event)) for event in _forecasts(rounds)))
        for form in ("csv", "parquet"):
            _export(rig, f"`--{form}`", f"--{form}={folder / f'export.{form}'}")
            (hub / "hub-config/admin.json").write_text(json.dumps({"file_format": [form]}))
            what = f"`--hub-output` as {form}, all {count} rounds"
            _export(rig, what, f"--hub={hub}", f"--hub-output={folder / form}")
            for written in (folder / f"export.{form}", folder / form / "model-output"):
                rows = pyarrow.dataset.dataset(written, format=form).count_rows()
                assert rows == questions * len(HUB_LEVELS), (written, rows)


def _export(rig, what, *flags):
    client, began = rig.overview.client, time.monotonic()
    client.config_set("slowlog-log-slower-than", 100, "slowlog-max-len", 100_000)
    client.slowlog_reset()
    command = [sys.executable, "-c", _TELLING_ITS_PEAK, "export", *flags]
    done = subprocess.run(command, env=rig.environment(), capture_output=True, check=False)
    assert done.returncode == 0, done.stderr
    seconds = time.monotonic() - began
    longest = max((each["duration"] for each in client.slowlog_get(100_000)), default=100)
    row(what, f"{int(done.stdout) * 1024 / 1e6:.0f}", f"{seconds:.0f}", f"{longest / 1000:.1f}")


def _forecasts(rounds):
    for number, (day, horizon, place) in enumerate(product(rounds, _HORIZONS, _PLACES)):
        about = {"domain": f"visits-h{horizon}", "question": f"{day}-{place}", "time": day}
        quantiles = {level: number / 7 + level for level in HUB_LEVELS}
        yield {"type": "forecast", **about, "forecaster": "ash-one", "quantiles": quantiles}


def _write_hub(hub, rounds):
    """One model's submissions, from which the command learns each round's tasks."""
    tasks = hubs.tasks_json({"quantile": hubs.output(*HUB_LEVELS)}, rounds=rounds)
    ids = tasks["rounds"][0]["model_tasks"][0]["task_ids"]
    ids |= {"horizon": hubs.allowed(*_HORIZONS), "location": hubs.allowed(*_PLACES)}
    for name in ("hub-config", "model-output/ash-one"):
        (hub / name).mkdir(parents=True)
    (hub / "hub-config/tasks.json").write_text(json.dumps(tasks))
    for day in rounds:
        cells = product(_HORIZONS, _PLACES, HUB_LEVELS)
        rows = (f"{day},visits,{h},{place},quantile,{level},{level}\n" for h, place, level in cells)
        (hub / f"model-output/ash-one/{day}-ash-one.csv").write_text(hubs.HEADER + "".join(rows))
