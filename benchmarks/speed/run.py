"""Time this engine, stock PySCF and CP2K on the same frames, and check the speed targets.

    python benchmarks/speed/run.py [--again] [JOB ...]

Needs an idle machine, and Debian's `cp2k`. Finished jobs are kept under runs/speed and are not
repeated without --again. With no JOB, all of them run.
"""

import argparse
import json
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import psutil
from cases import CASES

RUNS = Path(__file__).parents[2] / "runs" / "speed"
SHORTEST_FOR_DRIFT_PS = 0.05
COLD = ("p64-0.5", "p64-0.5-stretched", "p64-1.06", "p64", "p64-2", "p64-3")
# name: program, case, steps, first steps that are not timed, the program's options
JOBS = {
    "p16": ("ours", "p16", 30, 10, {}),
    "p16-cp2k-ranks": ("cp2k", "p16", 9, 5, {"ranks": 2}),
    "p16-cp2k-threads": ("cp2k", "p16", 9, 5, {"ranks": 1}),
    "p16-pyscf": ("stock_pyscf", "p16", 2, 0, {}),
    "c32": ("ours", "c32", 24, 10, {}),
    "c32-cp2k-ranks": ("cp2k", "c32", 7, 4, {"ranks": 2}),
    "p64": ("ours", "p64", 10, 5, {}),
    "p64-cp2k-ranks": ("cp2k", "p64", 6, 4, {"ranks": 2}),
    "p128": ("ours", "p128", 7, 5, {}),
    "p128-cp2k-ranks": ("cp2k", "p128", 6, 4, {"ranks": 2}),
    "label": ("ours", "p16-k222", 0, 0, {}),
    "label-cp2k-ranks": ("cp2k", "p16-k222", 0, 0, {"ranks": 2}),
    **{f"cold-{case}": ("ours", case, 0, 0, {}) for case in COLD},
    "p64-fcc": ("ours", "p64-fcc", 16, 10, {}),
    "p8": ("ours", "p8", 60, 10, {}),
    "p32": ("ours", "p32", 25, 10, {}),
    "p16-nve": ("ours", "p16", 500, 10, {"ensemble": "nve"}),
    "c32-long": ("ours", "c32", 200, 10, {}),
    "c128": ("ours", "c128", 2, 0, {}),
}


def work(name):
    program, case, steps, _, options = JOBS[name]
    done = import_module(program).run(CASES[case], steps, **options)
    Path("steps.json").write_text(json.dumps(asdict(done), default=float))


def measure(name):
    """Run a job in a process of its own, sampling the memory of that process and its children."""
    folder = RUNS / name
    folder.mkdir(parents=True, exist_ok=True)
    job = psutil.Popen([sys.executable, Path(__file__).resolve(), "--work", name], cwd=folder)
    peak = 0
    while job.poll() is None:
        with suppress(psutil.Error):
            working = job.children(recursive=True) or [job]
            peak = max(peak, sum(process.memory_info().rss for process in working))
        time.sleep(0.05)
    if job.returncode:
        raise subprocess.CalledProcessError(job.returncode, name)
    steps = json.loads((folder / "steps.json").read_text())
    (folder / "result.json").write_text(json.dumps(steps | {"peak_GB": peak / 1e9}))


def summary(name):
    _, case_name, steps, untimed, _ = JOBS[name]
    case, result = CASES[case_name], json.loads((RUNS / name / "result.json").read_text())
    seconds = result["seconds"][untimed:]
    row = {
        "seconds": np.mean(seconds),
        "spread": np.std(seconds, ddof=1) if len(seconds) > 1 else np.nan,
        "iterations": np.mean(result["iterations"][untimed:]),
        "peak_GB": result["peak_GB"],
        "drift": np.nan,
        "notes": result["notes"],
    }
    times_ps = np.arange(max(steps, 1)) * case.timestep_fs / 1000
    energies = 1000 * np.array(result["conserved_eV"]) / case.atoms
    row["wander"] = np.ptp(energies)
    if times_ps[-1] >= SHORTEST_FOR_DRIFT_PS:
        row["drift"] = np.polyfit(times_ps, energies, 1)[0]
    return row


def print_table(rows):
    print("job: s/step ± its standard deviation, SCF iterations, peak GB, and the conserved")
    print("energy's range (meV/atom) and drift (meV/atom/ps; nan where the run is too short)")
    for name, r in rows.items():
        notes = ", ".join(f"{what} {value:.3g}" for what, value in r["notes"].items())
        print(
            f"{name:23}{r['seconds']:7.2f} ±{r['spread']:5.2f}{r['iterations']:6.1f}"
            f"{r['peak_GB']:6.2f}{r['wander']:7.2f}{r['drift']:7.2f}  {notes}"
        )


def targets(rows):
    """What is measured, the least and the most that it may be, and how to find it."""

    def speed_up(ours, theirs):
        fastest = min(rows[name]["seconds"] for name in JOBS if name.startswith(f"{ours}-{theirs}"))
        return fastest / rows[ours]["seconds"]

    def memory_share(name):
        return rows[name]["peak_GB"] / rows[f"{name}-cp2k-ranks"]["peak_GB"]

    def estimated_share(name):
        return rows[name]["notes"]["estimated s"] / rows[name]["seconds"]

    yield "16 P, speed-up over stock PySCF", 20, np.inf, lambda: speed_up("p16", "pyscf")
    yield "16 P, speed-up over CP2K", 3, np.inf, lambda: speed_up("p16", "cp2k")
    yield "64 P, speed-up over CP2K", 3, np.inf, lambda: speed_up("p64", "cp2k")
    yield "128 P, speed-up over CP2K", 1.5, np.inf, lambda: speed_up("p128", "cp2k")
    for name in ("p64", "p128"):
        yield f"{name}, memory over CP2K's", 0, 1.5, partial(memory_share, name)
    yield "cold label, speed-up over CP2K", 3, np.inf, lambda: speed_up("label", "cp2k")
    for case in COLD:
        yield f"cold {case}, seconds", 0, 30, lambda case=case: rows[f"cold-{case}"]["seconds"]
    yield (
        "64 P, fcc over cubic",
        0,
        1.5,
        lambda: rows["p64-fcc"]["seconds"] / rows["p64"]["seconds"],
    )
    yield "32 C, speed-up over CP2K", 1.5, np.inf, lambda: speed_up("c32", "cp2k")
    yield "32 C, SCF retries in 200 steps", 0, 0, lambda: rows["c32-long"]["notes"]["SCF retries"]
    yield "128 C, GB", 0, 3, lambda: rows["c128"]["peak_GB"]
    yield "16 P, NVE drift in meV/atom/ps", -1, 1, lambda: rows["p16-nve"]["drift"]
    for name in ("p8", "p16", "p32", "p64", "p64-fcc", "p128", "c32"):
        yield f"{name}, estimated over measured time", 0.5, 2, partial(estimated_share, name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--work", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.work:
        return work(arguments.work)
    if unknown := set(arguments.jobs) - JOBS.keys():
        parser.error(f"no such job: {', '.join(sorted(unknown))}")
    for name in arguments.jobs or JOBS:
        if arguments.again or not (RUNS / name / "result.json").exists():
            measure(name)
    rows = {name: summary(name) for name in JOBS if (RUNS / name / "result.json").exists()}
    print_table(rows)
    missed = False
    for what, least, most, find in targets(rows):
        try:
            value = find()
        except KeyError as job:
            print(f"not run {what}: it needs {job}")
            continue
        met = least <= value <= most
        missed |= not met
        print(f"{'met    ' if met else 'MISSED '} {what}: {value:.3g} (wanted {least} to {most})")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
