"""Time `aimd-flows analyze` on extended XYZ files, and see how it scales with frames and atoms.

    python benchmarks/analysis_speed.py

The frames are tumbling, diffusing P4 molecules in a breathing cell, with velocities, so that every
analysis but the electrons' runs. Needs an idle machine. The files are kept under runs/analysis.
"""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import ase.io
import numpy as np
import psutil
from scipy.spatial.transform import Rotation

from aimd_flows.structures import p4_liquid

RUNS = Path(__file__).parents[1] / "runs" / "analysis"
SIZES = [(10_000, 64), (1000, 64), (1000, 640)]  # frames, atoms


def frames(count, atoms):
    rng = np.random.default_rng(0)
    start = p4_liquid(atoms, 1.56, "fcc", rng)
    molecules = start.positions.reshape(-1, 4, 3)
    centres = molecules.mean(axis=1, keepdims=True)
    arms, wander = molecules - centres, np.zeros_like(centres)
    for number in range(count):
        wander = 0.999 * wander + rng.normal(0, 0.02, wander.shape)  # molecules keep apart
        arms = arms @ Rotation.from_rotvec(rng.normal(0, 0.03, (len(arms), 3))).as_matrix()
        frame, scale = start.copy(), 1 + 0.01 * np.sin(number / 50)
        frame.cell *= scale
        frame.positions = (scale * (centres + wander) + arms).reshape(-1, 3)
        frame.rattle(0.05, rng=rng)
        frame.set_velocities(rng.normal(0, 0.06, (atoms, 3)))
        frame.wrap()
        frame.info["time_fs"] = 2.0 * number
        yield frame


def measure(count, atoms):
    """Seconds, and the most memory in GB that was not backed by a file."""
    path = RUNS / f"{count}x{atoms}.extxyz"
    if not path.exists():
        RUNS.mkdir(parents=True, exist_ok=True)
        ase.io.write(path.with_suffix(".new"), frames(count, atoms), format="extxyz")
        path.with_suffix(".new").rename(path)
    began, peak = time.perf_counter(), 0
    job = psutil.Popen(
        [sys.executable, "-m", "aimd_flows", "analyze", path], stdout=subprocess.DEVNULL
    )
    while job.poll() is None:
        with suppress(psutil.Error):
            memory = job.memory_info()
            peak = max(peak, memory.rss - memory.shared)
        time.sleep(0.05)
    if job.returncode:
        raise subprocess.CalledProcessError(job.returncode, path)
    seconds = time.perf_counter() - began
    print(f"{count:6} frames of {atoms:3} atoms: {seconds:5.1f} s, {peak / 1e9:.2f} GB")
    return seconds


long, short, large = (measure(*size) for size in SIZES)
print(f"Ten times the frames: {long / short:.1f} times as long. The atoms: {large / short:.1f}.")
sys.exit(not (long < 30 and max(long, large) < 12 * short))
