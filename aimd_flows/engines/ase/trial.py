"""Try a calculator before a campaign starts, to catch its errors and to time it.

It runs in a process of its own, since an unknown calculator may take hours, or crash.
"""

import json
import math
import os
import pickle
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import psutil
from ase import Atoms

from aimd_flows.engines.ase.calculator import ExternalCalculator
from aimd_flows.engines.ase.settings import Settings
from aimd_flows.errors import InputError, RunError

LONGEST_SECONDS = 30.0
_TASK = "task.pickle"
_OUTCOME = "outcome.json"
_LOG = "log.txt"
_STEP_A = 0.01  # about one step of dynamics


class Trial(NamedTuple):
    seconds: float | None = None  # for one step; None if none ended in time
    memory_GB: float = 0.0
    error: str | None = None


def try_out(settings: Settings, atoms: Atoms, threads: int) -> Trial:
    with TemporaryDirectory(prefix="aimd-flows-trial-") as scratch:
        folder = Path(scratch)
        (folder / _TASK).write_bytes(pickle.dumps((settings, _placed(atoms))))
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "OMP_NUM_THREADS": str(threads),
            "TMPDIR": scratch,
        }
        with (folder / _LOG).open("wb") as log:
            status = _run([sys.executable, "-m", __name__], folder, environment, log.fileno())
        if (folder / _OUTCOME).exists():
            return Trial(*json.loads((folder / _OUTCOME).read_text()))
        if status is None:
            return Trial()
        last = " | ".join((folder / _LOG).read_text(errors="replace").strip().splitlines()[-3:])
        return Trial(error=f"{settings.calculator} ended its process with status {status}: {last}")


def _run(command: list[str], folder: Path, environment: dict[str, str], log: int) -> int | None:
    """Its status, or None if it took too long. Any program that it started ends with it."""
    with subprocess.Popen(
        command,
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=log,
        stderr=log,
        start_new_session=True,
    ) as process:
        try:
            return process.wait(LONGEST_SECONDS)
        except subprocess.TimeoutExpired:
            return None
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def _placed(atoms: Atoms) -> Atoms:
    """On a grid, if a builder has yet to place them."""
    atoms = atoms.copy()
    if not atoms.positions.any():
        side = math.ceil(len(atoms) ** (1 / 3))
        sites = np.indices([side] * 3).reshape(3, -1).T / side
        atoms.set_scaled_positions(np.random.default_rng(0).permutation(sites)[: len(atoms)])
    return atoms


def _measure(settings: Settings, atoms: Atoms) -> None:
    """The second step counts if it ends in time: the first has no earlier one to start from."""
    try:
        atoms.calc = ExternalCalculator(settings, Path("calculator"))
        for seed in range(2):
            atoms.rattle(_STEP_A, seed=seed)
            began = time.monotonic()
            atoms.get_forces()
            _report(Trial(time.monotonic() - began, _peak_memory_GB()))
    except (InputError, RunError) as error:
        _report(Trial(error=str(error)))


def _peak_memory_GB() -> float:
    """With that of any program that the calculator has run, or keeps running."""
    ended = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    unit = 1 if sys.platform == "darwin" else 1024
    total = unit * sum(resource.getrusage(who).ru_maxrss for who in ended)
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            total += child.memory_info().rss
    return total / 1e9


def _report(trial: Trial) -> None:
    draft = Path(f"{_OUTCOME}.new")
    draft.write_text(json.dumps(trial))
    draft.replace(_OUTCOME)


if __name__ == "__main__":
    signal.alarm(2 * int(LONGEST_SECONDS))  # in case the process that waits for it is killed
    _measure(*pickle.loads(Path(_TASK).read_bytes()))
