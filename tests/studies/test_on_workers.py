"""Kinds of study from outside the package, under real workers, FireWorks and mongod."""

import json
import os
import random
import signal
import subprocess
import sys
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import psutil
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.units import GPa

from aimd_flows.store.connection import open_store
from aimd_flows.store.job_folder import JobFolder
from aimd_flows.store.leases import leasing
from aimd_flows.studies import driver

PLUGIN = Path(__file__).parents[2] / "examples" / "study-plugin"
KILLS = int(os.environ.get("STUDY_KILLS", "4"))
COLD_CURVE = """\
name: cold
structure: {builder: crystal, formula: Cu, lattice: fcc, a: 3.59 A, repeat: [3, 3, 3]}
engine: {name: ase, calculator: ase.calculators.emt.EMT}
studies: [{kind: cold-curve, points: 40, reach: 0.02}]
"""
SPRING = f"""\
name: unbroken
structure: {{builder: p4-liquid, atoms: 4}}
studies:
  - {{kind: spring, target_error: {10 / KILLS**0.5} %}}
  - {{kind: period, from: spring}}
"""


@pytest.fixture(scope="module")
def cli(shared_program):
    """With the example plugin built and unpacked, as pip would, beside the toys."""
    site = shared_program.folder / "site"
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", site]
    subprocess.run(build, cwd=PLUGIN, check=True, capture_output=True)
    zipfile.ZipFile(next(site.glob("*.whl"))).extractall(site)
    paths = [site, Path(__file__).with_name("toys"), os.environ.get("PYTHONPATH")]
    shared_program.environment["PYTHONPATH"] = os.pathsep.join(map(str, filter(None, paths)))
    return shared_program


def items_saved(cli, name):
    files = cli.home.glob(f"campaigns/{name}/studies/*/*/job.json")
    return sum(JobFolder(file.parent).state().items for file in files)


def workers_of(process):
    found = []
    for child in psutil.Process(process.pid).children():
        with suppress(psutil.Error):
            if "aimd_flows.execution.worker" in child.cmdline():
                found.append(child)
    return found


def test_a_plugin_is_checked_run_killed_resumed_listed_and_shown(cli, wait_until):
    assert len((PLUGIN / "cold_curve.py").read_text().splitlines()) < 100
    path = cli.write(COLD_CURVE)
    assert "cold-curve" in cli("check", path).stdout
    assert "studies.0.points" in cli("check", path, "--set", "studies.0.points=2", status=2).stderr

    process = cli.start("run", path, "--workers", "2")
    wait_until(lambda: items_saved(cli, "cold"))
    assert len(workers_of(process)) == 2
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    assert items_saved(cli, "cold") < 40
    assert cli.json("results", "cold")[0]["state"] in ("interrupted", "waiting")
    cli("run", path, "--workers", "2")
    assert items_saved(cli, "cold") == 40

    (found,) = cli.json("results", "cold")
    assert (found["kind"], found["state"], found["warnings"]) == ("cold-curve", "completed", [])

    def pressure_GPa(volume):
        atoms = bulk("Cu", a=np.cbrt(4 * volume))
        atoms.calc = EMT()
        return -atoms.get_stress()[:3].mean() / GPa

    # From the stress, which the study never asked for.
    volume = found["volume_A3_per_atom"]
    modulus = (pressure_GPa(0.999 * volume) - pressure_GPa(1.001 * volume)) / 0.002
    assert abs(pressure_GPa(volume)) < 0.01
    assert found["bulk_modulus_GPa"] == pytest.approx(modulus, rel=0.005)

    # The pages need only the database, so they get by without the plugin.
    plain = {"PYTHONPATH": os.environ.get("PYTHONPATH", "")}
    cli("export", "--campaign", "cold", "--archive", "-o", "cold.zip")
    cli("import", "cold.zip", "--name", "copy", "--yes", **plain)
    assert cli.json("results", "copy") == [found | {"campaign": "copy"}]
    report = cli.folder / cli("report", "cold", **plain).stdout.strip()
    address = cli.start("dashboard", "--port", "0", **plain).stdout.readline().strip().rstrip("/")
    page = urlopen(f"{address}/campaign/cold").read().decode()
    for text in (report.read_text(), page):
        assert "Energy against volume" in text and f"{int(modulus)}." in text
        assert "fitted to 40 static energies" in text
    assert list(report.parent.glob("cold-report-figures/*cold-curve.pdf"))
    assert json.load(urlopen(f"{address}/api/overview"))["campaigns"][0]["state"] == "completed"


def test_killed_at_random_a_study_gives_the_unbroken_result(cli, wait_until):
    path, rng = cli.write(SPRING), random.Random(1)
    cli("run", path)
    unbroken, total = cli.json("results", "unbroken"), items_saved(cli, "unbroken")
    spring, period = unbroken
    assert spring["compliance"] == pytest.approx(0.5, abs=3 * spring["compliance_error"])
    assert period["period"] == pytest.approx(2 * np.pi / np.sqrt(2))
    assert [(part["name"], part["stiffness"]) for part in spring["parts"]] == [("fit", 2)]

    command = "run", path, "--workers", "2", "--set", "name=broken"
    command += "--set", "studies.0.pause_s=0.02"
    process = cli.start(*command)
    for enough in sorted(rng.sample(range(1, int(0.8 * total)), KILLS)):
        wait_until(lambda enough=enough: items_saved(cli, "broken") >= enough)
        assert process.poll() is None
        if rng.random() < 0.5:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            process = cli.start(*command)
        else:
            with suppress(psutil.NoSuchProcess):
                rng.choice(wait_until(partial(workers_of, process))).kill()
    assert process.wait(timeout=300) == 0
    unbroken = [study | {"campaign": "broken"} for study in unbroken]
    assert cli.json("results", "broken") == unbroken

    def files(name):
        found = cli.home.glob(f"campaigns/{name}/studies/*/*/items.jsonl")
        return sorted(path.read_bytes() for path in found)

    assert files("broken") == files("unbroken")
    # The new model superseded each window once, and deleted none.
    store = open_store(cli.home)
    windows = store.jobs({"campaign_id": "broken", "plan.name": {"$regex": "^window"}})
    assert sorted(job["state"] for job in windows) == ["completed"] * 3 + ["superseded"] * 3
    assert all(JobFolder(store.home.job_path(job["_id"])).state().items > 4 for job in windows)

    # The folders are the record.
    for collection in ("jobs", "studies"):
        store.database[collection].delete_many({"campaign_id": "broken"})
    store.database.client.close()
    cli("database", "rebuild")
    assert cli.json("results", "broken") == unbroken


def test_a_job_that_is_replaced_while_it_runs_is_superseded_after_a_kill(cli, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).with_name("toys"))
    cli("submit", cli.write(SPRING), "--set", "name=replaced")
    store = open_store(cli.home)
    (job,) = store.jobs({"campaign_id": "replaced"})
    with leasing(store.home.job_path(job["_id"])):
        store.update_job(job["_id"], state="running")
        cli("extend", "replaced", "--set", "studies.0.engine={xc: lda}")
    store.note_dead_workers()
    assert store.job(job["_id"])["state"] == "interrupted"
    driver.run(store, job["_id"], bool)
    states = sorted(x["state"] for x in store.jobs({"campaign_id": "replaced"}))
    store.database.client.close()
    assert states == ["superseded", "waiting"]


def test_a_plan_that_cannot_be_replayed_fails_and_does_not_run_for_ever(cli):
    changes = "--set", "name=fickle", "--set", "studies=[fickle]"
    assert "depends on the clock" in cli("run", cli.write(SPRING), *changes, status=1).stderr
    assert cli.json("results", "fickle")[0]["state"] == "failed"
