"""Eight separate workers on one server share 500 rungs that take next to no dynamics.

    python benchmarks/many_rungs.py [--workers 8] [--rungs 500]

Checks that none ran twice, and prints what a rung costs around its steps. Needs the lammps extra.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import ase.io
import bson
import psutil
from ase.build import bulk

from aimd_flows.store.connection import connect
from aimd_flows.store.embedded import EmbeddedServer
from aimd_flows.store.home import Home

CAMPAIGN = """\
name: many
structure: {file: argon.xyz}
engine: {name: lammps, pair_style: lj/cut 7, pair_coeff: "* * 0.0104 3.4"}
dynamics: {equilibration: 10 steps, production: 40 steps}
ladders: [{temperature: {from: 50 K, to: 95 K, step: 5 K}}]
"""


def measure(folder, workers, rungs):
    ase.io.write(folder / "argon.xyz", bulk("Ar", a=5.3, cubic=True).repeat(2))
    (folder / "many.yaml").write_text(CAMPAIGN + f"replicas: {rungs // 10}\n")
    program = [sys.executable, "-m", "aimd_flows", "--home", folder]
    subprocess.run([*program, "submit", folder / "many.yaml"], check=True, capture_output=True)
    database = connect(Home(folder)).database
    server = psutil.Process(database.command("serverStatus")["pid"])

    def meters():
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        requests = database.command("serverStatus")["network"]["numRequests"]
        return time.monotonic(), sum(children[:2]), sum(server.cpu_times()[:2]), requests

    before, quiet = meters(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    jobs = [subprocess.Popen([*program, "work"], env=environment, **quiet) for _ in range(workers)]
    assert [job.wait() for job in jobs] == [0] * workers
    wall, cpu, server_cpu, requests = (b - a for a, b in zip(before, meters(), strict=True))

    done = list(database.rungs.find({"state": "completed", "turn": 1, "steps": 50}))
    assert len(done) == rungs, "a rung is unfinished, or was begun twice"
    assert database.launches.count_documents({}) == rungs, "a firework was launched twice"
    used = len({rung["worker"]["pid"] for rung in done})
    print(f"{used} workers ran {rungs} rungs once each in {wall:.0f} s. For one rung:")
    print(f"  {cpu / rungs:.3f} s of CPU in workers and supervisors, with their start")
    print(f"  {sum(rung['wall_time_s'] for rung in done) / rungs:.3f} s of wall time in the engine")
    print(
        f"  {1000 * server_cpu / rungs:.0f} ms of CPU in the server"
        f", for {requests / rungs:.0f} requests"
    )
    print(f"  {len(bson.encode(database.workflows.find_one())) / rungs:.0f} bytes in the workflow")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--rungs", type=int, default=500)
    given = parser.parse_args()
    with TemporaryDirectory() as scratch:
        try:
            measure(Path(scratch), given.workers, given.rungs)
        finally:
            EmbeddedServer(Home(Path(scratch))).stop()
