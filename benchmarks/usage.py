"""What running workers have used and done, from Linux's /proc and from their own metrics."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class Memory(NamedTuple):
    """Peak resident megabytes. Their sum counts shared libraries twice."""

    worker: float
    refits: float

    def __str__(self):
        return f"{self.worker:.0f} + {self.refits:.0f}"


class Steal:
    """Measures steal time from now on: when a core had work, but the host ran another machine."""

    def __init__(self):
        self._before = _machine_ticks()

    def share(self):
        """Of all the cores' time so far."""
        spent = [now - then for now, then in zip(_machine_ticks(), self._before, strict=True)]
        return spent[-1] / max(sum(spent), 1)


def peak_memory(worker):
    pid = worker.process.pid
    return Memory(_peak_megabytes(pid), max(map(_peak_megabytes, _children(pid))))


def processor_seconds(rig):
    """Of the rig's running workers and all their children, living or ended, such as for refits."""
    pids = [worker.process.pid for worker in running(rig)]
    return sum(_ticks(each) for pid in pids for each in (pid, *_children(pid))) / os.sysconf(
        "SC_CLK_TCK"
    )


def total(rig, metric, **labels):
    """A metric, named without its prefix, summed over the rig's running workers."""
    return int(sum(worker.metric(f"stream_agg_{metric}", **labels) for worker in running(rig)))


def refits(rig):
    return total(rig, "refits_total", result="fitted")


def require_no_faults(rig):
    """A worker that refuses events or cannot refit does less than it is measured for."""
    faults = {
        "rejected events": total(rig, "rejected_total"),
        "failed refits": total(rig, "refits_total", result="failed"),
        "failed checkpoints": total(rig, "checkpoints_total", result="failed"),
    }
    assert not any(faults.values()), (faults, rig.workers[-1].log)


def running(rig):
    workers = [worker for worker in rig.workers if worker.process.poll() is None]
    assert workers, rig.workers[-1].log
    return workers


def _children(pid):
    children = []
    for task in Path(f"/proc/{pid}/task").iterdir():
        with suppress(FileNotFoundError, ProcessLookupError):  # The thread has just ended.
            children += (task / "children").read_text().split()
    return children


def _ticks(pid):
    """User and system time, of the process and of the children that it has waited for."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15]))


def _machine_ticks():
    """The time that all cores have spent in each of eight states, of which steal is the last."""
    return [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]


def _peak_megabytes(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
