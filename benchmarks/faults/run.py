"""Kill and freeze workers, kill the database and fill the disk; then check that nothing was lost.

    python benchmarks/faults/run.py FOLDER [--engine pyscf|ase|lammps|cpmd] [--kills 50] [--seed 1]

FOLDER is made anew. Space runs out through a limit on the size of files or, with --fill DISK,
by filling DISK: a small file system of your own, on which the run folders are then kept.
"""

import argparse
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from threading import Thread

import ase.io
import numpy as np
import psutil
from ase.build import bulk

from aimd_flows.store.connection import connect
from aimd_flows.store.embedded import EmbeddedServer
from aimd_flows.store.home import Home
from aimd_flows.store.rung_folder import RungFolder

LOST_AFTER_S, OUTAGE_S, FULL_S = 3.0, 2.0, 2.0
ASE_PAUSE_S = 0.06  # after each step, or its campaigns would end before the faults do
# The system, the steps of a rung, and the seconds between checkpoints.
ENGINES = {
    "pyscf": (
        "structure: {builder: p4-liquid, atoms: 4, density: 1.2 g/cm3}\n"
        "engine: {name: pyscf, xc: lda, basis: gth-szv, cutoff: 30 Ry}\n",
        *(60, 0.3),
    ),
    "ase": (
        "structure: {builder: crystal, formula: Cu, lattice: fcc, a: 3.7 A, repeat: [1, 1, 1]}\n"
        # It keeps no neighbour list, whose age would change the order of its sums.
        "engine: {name: ase, calculator: ase.calculators.morse.MorsePotential,\n"
        "  arguments: {epsilon: 0.34, r0: 2.87, rho0: 3.9, rcut1: 1.3, rcut2: 1.5}}\n",
        *(36, 0.3),
    ),
    "lammps": (
        "structure: {file: argon.xyz}\n"
        "engine: {name: lammps, pair_style: lj/cut 7, pair_coeff: '* * 0.0104 3.4'}\n",
        *(6000, 0.2),
    ),
    "cpmd": (
        "structure: {builder: p4-liquid, atoms: 4, density: 1.6 g/cm3}\n"
        "engine: {name: cpmd, method: cp, cutoff: 12 Ry, pulay: false, empty_states: 4}\n",
        *(600, 1.0),
    ),
}
LADDERS = {
    "tree": "- {name: trunk, temperature: 1500 K}\n"
    "- {name: hot, after: trunk, temperature: {from: 1510 K, to: TOP K, step: 10 K}}\n"
    "- {name: cold, after: trunk, temperature: [1400 K]}\n",
    "search": "- {temperature: {from: 1490 K, to: TOP K, step: 10 K}, search: {max_rungs: MOST}}\n",
}


class Campaigns:
    """A home, with a server that it knows only by its URI."""

    def __init__(self, folder, home, interval_s, database):
        self.folder, self.home, self.server = folder, home, Home(folder / "server")
        self.environment = os.environ | {
            "AIMD_FLOWS_HOME": str(home),
            "AIMD_FLOWS_MONGO_URI": f"{connect(self.server).uri}/{database}",
            "AIMD_FLOWS_CHECKPOINT_INTERVAL": f"{interval_s} s",
            "AIMD_FLOWS_LOST_AFTER": f"{LOST_AFTER_S} s",
            "OMP_NUM_THREADS": "1",
        }
        for submission in [self.start("submit", folder / f"{name}.yaml") for name in LADDERS]:
            assert submission.wait() == 0, f"see {folder / 'commands.log'}"

    def start(self, *words):
        with (self.folder / "commands.log").open("ab") as log:
            command = [sys.executable, "-m", "aimd_flows", *words]
            return psutil.Popen(
                command, env=self.environment, stdout=log, stderr=log, start_new_session=True
            )

    def rows(self):
        command = [sys.executable, "-m", "aimd_flows", "query", "--json"]
        return json.loads(subprocess.check_output(command, env=self.environment))

    def rung(self, row):
        return RungFolder(self.home / "campaigns" / row["campaign"] / row["rung"])

    def saved_steps(self):
        files = self.home.glob("campaigns/*/*/checkpoint.npz")
        return sum(RungFolder(file.parent).last_commit().step for file in files)


class Faults:
    def __init__(self, campaigns, rng, disk):
        self.campaigns, self.rng, self.disk = campaigns, rng, disk
        self.steps = defaultdict(list)  # by rung and lease: (step, time)
        self.latest = None  # the process that last took a step
        self.killed = set()  # a step of theirs may still be in the pipe while they die
        os.mkfifo(pipe := campaigns.folder / "steps")
        paths = [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]
        campaigns.environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
        campaigns.environment["STEPS_PIPE"] = str(pipe)
        Thread(target=self._listen, args=[os.open(pipe, os.O_RDWR)], daemon=True).start()
        self.supervisor = campaigns.start("work", "--workers", "2")

    def _listen(self, pipe):
        for line in os.fdopen(pipe):
            rung, lease, step, clock = line.split()
            self.steps[rung, lease].append((int(step), float(clock)))
            self.latest = int(lease.split("-")[1])

    def _busy_worker(self):
        """One that has only just taken a step."""
        while True:
            self.latest = None
            while self.latest is None or self.latest in self.killed:
                assert self.supervisor.poll() is None, "the campaigns ended before the faults did"
                time.sleep(0.01)
            with suppress(psutil.NoSuchProcess):
                if (worker := psutil.Process(self.latest)).status() != psutil.STATUS_ZOMBIE:
                    return worker

    def kill(self):
        """At any moment of a rung or between two, and one time in five the supervisor too."""
        delay, whole_job = self.rng.uniform(0, 1.5), self.rng.random() < 0.2
        worker = self._busy_worker()
        time.sleep(delay)
        if whole_job:
            self.killed.update(child.pid for child in self.supervisor.children())
            os.killpg(self.supervisor.pid, signal.SIGKILL)
            self.supervisor.wait()
            self.supervisor = self.campaigns.start("work", "--workers", "2")
        else:
            self.killed.add(worker.pid)
            worker.kill()

    def freeze(self):
        """Until its rung has been taken from it. It wakes believing that it still has it."""
        (worker := self._busy_worker()).suspend()
        deadline = time.monotonic() + 10 * LOST_AFTER_S
        links = f"campaigns/*/.writers/*/*-{worker.pid}-*"
        while list(self.campaigns.home.glob(links)):
            assert time.monotonic() < deadline, "nobody took over from a frozen worker"
            time.sleep(0.1)
        time.sleep(self.rng.uniform(0, 1))
        worker.resume()

    def outage(self):
        self._busy_worker()
        psutil.Process(
            int((self.campaigns.server.path / "database/data/mongod.lock").read_text())
        ).kill()
        before = self.campaigns.saved_steps()
        time.sleep(OUTAGE_S)
        print(f"{self.campaigns.saved_steps() - before} steps were saved with no database")
        connect(self.campaigns.server)

    def full_disk(self):
        self._busy_worker()
        if self.disk:
            with suppress(OSError), (self.disk / "ballast").open("wb", buffering=0) as ballast:
                while True:
                    ballast.write(bytes(4096))
        else:
            self._limit_files(1000)
        time.sleep(FULL_S)
        if self.disk:
            (self.disk / "ballast").unlink()
        else:
            self._limit_files(resource.RLIM_INFINITY)

    def _limit_files(self, size):
        for process in [self.supervisor, *self.supervisor.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.rlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    def losses_s(self):
        """For each launch whose last steps another had to repeat: the time that those had taken,
        but for the very last, which may rightly run past the checkpoint interval."""
        launches = defaultdict(list)
        for (rung, _), steps in self.steps.items():
            launches[rung].append(steps)
        for own in launches.values():
            for earlier, later in zip(own, own[1:], strict=False):
                if lost := [clock for step, clock in earlier if step >= later[0][0]]:
                    yield max(lost[:-1], default=lost[0]) - lost[0]


def write_campaigns(folder, engine, rungs):
    system, steps, _ = ENGINES[engine]
    ase.io.write(folder / "argon.xyz", bulk("Ar", a=5.3, cubic=True).repeat(2))
    lengths = f"equilibration: {steps // 6} steps, production: {steps - steps // 6} steps"
    dynamics = f"dynamics: {{{lengths}, levels_interval: {steps // 2} steps}}"
    for name, ladders in LADDERS.items():
        ladders = ladders.replace("TOP", str(1500 + 10 * rungs)).replace("MOST", str(rungs + 1))
        text = f"name: {name}\n{system}{dynamics}\nladders:\n{ladders}"
        (folder / f"{name}.yaml").write_text(text)


def check_each_step_is_stored_once(campaigns, engine):
    for row in (rows := campaigns.rows()):
        folder, last = campaigns.rung(row), row["planned_steps"]
        assert (row["state"], row["steps"]) == ("completed", last), row
        stride = 10 if engine == "lammps" else 1
        stored = np.loadtxt(folder.path / "series.csv", delimiter=",", skiprows=1)[:, 0]
        assert stored.tolist() == list(range(stride, last + 1, stride)), row["rung"]
        framed = [x.info["step"] for x in ase.io.iread(folder.path / "trajectory.extxyz")]
        assert framed == list(range(framed[0], last + 1, framed[0])), row["rung"]
        every = ENGINES[engine][1] // 2  # a search may add a rung with no equilibration
        levels = [] if engine in ("ase", "lammps") else list(range(every, last + 1, every))
        assert [x.step for x in folder.levels()] == levels, row["rung"]
    return rows


def check_equal(broken, unbroken):
    def results(row):
        """A rung that was broken while it saved its first steps says that it set them aside."""
        warnings = [x for x in row["warnings"] if "kept in set-aside" not in x]
        return row | {"wall_time_s": None, "seconds_per_step": None, "warnings": warnings}

    rows = broken.rows()
    for ours, theirs in zip(map(results, rows), map(results, unbroken.rows()), strict=True):
        assert ours == theirs, {
            key: (x, theirs[key]) for key, x in ours.items() if x != theirs[key]
        }
    for row in rows:
        for name in ("series.csv", "trajectory.extxyz", "levels.jsonl"):
            ours, theirs = (
                (each.rung(row).path / name).read_bytes() for each in (broken, unbroken)
            )
            assert ours == theirs, f"{row['rung']}/{name} differs"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--engine", choices=ENGINES, default="pyscf")
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--fill", type=Path, metavar="DISK")
    given = parser.parse_args()
    folder, rng, interval_s = (
        given.folder.resolve(),
        random.Random(given.seed),
        ENGINES[given.engine][2],
    )
    folder.mkdir(parents=True)
    write_campaigns(folder, given.engine, rungs=3 + given.kills // 2)
    broken = Campaigns(folder, (given.fill or folder).resolve() / "broken", interval_s, "broken")
    broken.environment["STEP_PAUSE_S"] = str(ASE_PAUSE_S if given.engine == "ase" else 0)
    faults = Faults(broken, rng, given.fill)
    try:
        plan = [faults.kill] * given.kills + [faults.outage, faults.full_disk]
        plan += [faults.freeze] * (1 + given.kills // 20)
        for fault in rng.sample(plan, len(plan)):
            fault()
        assert faults.supervisor.wait(timeout=1200) == 0, f"see {folder / 'commands.log'}"
        rows, losses = check_each_step_is_stored_once(broken, given.engine), list(faults.losses_s())
        print(f"{len(plan)} faults; {len(rows)} rungs hold each step once")
        print(f"{len(losses)} launches lost steps: at most {max(losses):.2f} s and one step")
        # CPMD is looked at four times a second, and then needs a moment to end.
        assert max(losses) <= interval_s + 0.5 * (given.engine == "cpmd")
        if given.engine in ("pyscf", "ase"):
            unbroken = Campaigns(folder, folder / "unbroken", 1000, "unbroken")
            assert unbroken.start("work", "--workers", "2").wait() == 0
            check_equal(broken, unbroken)
            print("Every file and result equals the unbroken run's")
    finally:
        with suppress(ProcessLookupError):
            os.killpg(faults.supervisor.pid, signal.SIGKILL)
        EmbeddedServer(broken.server).stop()
    shutil.rmtree(broken.server.path)


if __name__ == "__main__":
    main()
