"""Follows a page of the manual as its reader would, and compares what it shows with what comes out.

- Each `sh` block is a step. It runs in a folder that has `examples/`, as a clone does, and must
  succeed. What it exports holds for the later steps.
- A `text`, `json` or `csv` block right after it shows what the step prints: its standard output or,
  if there is none, its standard error. `...` stands for any text.
- A step that begins with `stream-agg worker` starts the rig's worker, in place of any earlier one.
  Port 6066 in later steps is that worker's, and they wait until it has nothing left to do.
"""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from stream_agg.settings import ENV_PREFIX, load_settings

ROOT = Path(__file__).parents[2]
_STEP = re.compile(r"^```sh\n(.*?)^```\n(?:\s*```(?:text|json|csv)\n(.*?)^```)?", re.S | re.M)
_LONG_NUMBER = r"(\d+\.\d{6,})"
"""A number that is printed in full, whose last digits may differ between machines."""
_EXPORTS = ".exports"


class Step(NamedTuple):
    commands: str
    shown: str | None


def steps(page):
    """The steps of a page, which is named from the top of the project."""
    return [Step(*each.groups()) for each in _STEP.finditer((ROOT / page).read_text("utf-8"))]


def shows(shown, printed):
    pieces = re.split(_LONG_NUMBER, shown.rstrip("\n"))
    texts = (".*?".join(map(re.escape, text.split("..."))) for text in pieces[::2])
    found = re.fullmatch(_LONG_NUMBER.join(texts), printed.rstrip("\n"), re.S)
    numbers = pytest.approx([float(each) for each in pieces[1::2]], rel=1e-4)
    return bool(found) and [float(each) for each in found.groups()] == numbers


class Reader:
    """The rig, if the page needs servers, gives every command its Kafka, Redis and prefix."""

    def __init__(self, folder, rig=None):
        self.folder, self.rig, self.worker = folder, rig, None
        (folder / "examples").symlink_to(ROOT / "examples")
        (folder / _EXPORTS).touch()
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(ENV_PREFIX)}
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        self._environment = (rig.environment() if rig else inherited) | {"PATH": path}

    def follow(self, steps):
        """Take the steps in order, and return what each printed."""
        assert steps
        return [self.take(*step) for step in steps]

    def take(self, commands, shown=None):
        if commands.startswith("stream-agg worker"):
            return self._start_worker(commands.strip())
        if self.worker:
            self.rig.settle()
            commands = commands.replace(":6066", f":{self.worker.port}")
        done = subprocess.run(
            self._shell(f"{commands}\nexport -p > {self.folder / _EXPORTS}"),
            env=self._environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            check=False,
        )
        printed = done.stdout or done.stderr
        assert done.returncode == 0, f"{commands}\nfailed:\n{done.stdout}{done.stderr}"
        if shown is not None:
            assert shows(shown, printed), f"{commands}\nprinted:\n{printed}\nand not:\n{shown}"
        return printed

    def _start_worker(self, command):
        if self.worker:
            assert self.worker.stop() == 0
        if config := re.search(r"--config (\S+)", command):  # It decides which refits are due.
            given = self.rig.options | {"config": str(self.folder / config[1])}
            self.rig.settings = load_settings(given, {})
        # The rig adds `worker` and the port's flag, and the shell takes the first for its own name.
        program = self._shell(f'exec {command} "$@"')
        self.worker = self.rig.start(program=program, variables=self._environment)
        return ""

    def _shell(self, commands):
        return ["bash", "-eo", "pipefail", "-c", f"cd {self.folder}; . ./{_EXPORTS}\n{commands}"]
