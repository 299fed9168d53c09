"""Campaigns on the `ase` engine and on another package's, with real workers."""

import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import ase.io
import numpy as np
import pytest
from ase.calculators.emt import EMT

from aimd_flows.campaigns.archive import unpack_archive, write_archive
from aimd_flows.errors import InputError
from aimd_flows.store.connection import open_store

COPPER = """\
name: copper
structure: {builder: crystal, formula: Cu, lattice: fcc, a: 3.615 A}
engine: {name: ase, calculator: ase.calculators.emt.EMT, arguments: {}}
dynamics: {timestep: 2 fs, equilibration: 2 steps, production: 8 steps, levels_interval: 4 steps}
ladders:
  - {name: up, temperature: 300 K, pressure: [0 GPa, 5 GPa]}
"""
SPRINGS = """\
name: springs
structure: {builder: crystal, formula: Fe, lattice: bcc, a: 2.87 A, magnetic_moments: {Fe: 2}}
engine:
  name: ase
  calculator: springs.Springs
  arguments: {model: model.npy, scale: 1e-1}
  seconds_per_step: 0.001
dynamics: {timestep: 1 fs, equilibration: 2 steps, production: 8 steps, levels_interval: 4 steps}
ladders:
  - {name: up, temperature: 300 K, density: [7 g/cm3, 8 g/cm3]}
"""


@pytest.fixture(scope="module")
def springs(shared_program):
    """Its module leaves a mark whenever it is imported."""
    cli = shared_program
    module = Path(__file__).with_name("springs.py").read_text()
    cli.write(f"{module}\nPath({str(cli.folder / 'imported')!r}).touch()\n", "springs.py")
    np.save(cli.folder / "model.npy", [0.5])
    said = cli("run", cli.write(SPRINGS))
    assert "dropped" not in said.stdout + said.stderr
    cli("export", "--campaign", "springs", "--archive", "-o", "springs.zip")
    (cli.folder / "imported").unlink()
    return cli


def test_a_ladder_runs_on_emt(shared_program):
    cli = shared_program
    cli("run", cli.write(COPPER))
    rows = cli.json("query", "--campaign", "copper")
    assert [(row["state"], row["theory"], row["model"]) for row in rows] == [
        ("completed", "ASE calculator", "ase.calculators.emt.EMT")
    ] * 2
    paths = list((cli.home / "campaigns" / "copper").glob("*/trajectory.extxyz"))
    assert len(paths) == 2
    for path in paths:
        frame = ase.io.read(path)
        forces, stress = frame.get_forces(), frame.get_stress()
        frame.calc = EMT()
        assert forces == pytest.approx(frame.get_forces(), abs=1e-6)
        assert stress == pytest.approx(frame.get_stress(), abs=1e-7)


def test_a_calculator_of_ones_own_with_no_stress_runs_at_fixed_volumes(springs):
    rows = springs.json("query", "--campaign", "springs")
    assert [(row["pressure_GPa"], row["gap_eV"]) for row in rows] == [(None, 1.5)] * 2
    assert all(row["levels_model"] == row["model"] and row["level_frames"] == 2 for row in rows)
    logs = list((springs.home / "campaigns" / "springs").glob("*/calculator/springs.log"))
    # The child rung has the moments too.
    assert [set(np.loadtxt(log)) for log in logs] == [{0.05 * (1 + 4)}] * 2
    stored = open_store(springs.home).database.campaigns.find_one({"_id": "springs"})
    assert all(x.startswith("sha256:") for x in stored["spec"]["engine"]["files"].values())


def test_an_archive_needs_a_yes_and_importing_it_runs_nothing(springs):
    refusal = springs("import", "springs.zip", "--name", "theirs", status=2).stderr
    assert "springs.Springs" in refusal and "--yes" in refusal
    assert not (springs.home / "campaigns" / "theirs").exists()
    springs("import", "springs.zip", "--name", "theirs", "--yes")
    assert len(springs.json("query", "--campaign", "theirs")) == 2
    assert not (springs.folder / "imported").exists()


def test_a_calculator_in_a_studys_result_is_asked_about_too(springs, tmp_path):
    shutil.copy(springs.folder / "springs.zip", path := tmp_path / "more.zip")
    with ZipFile(path, "a") as archive:
        result = {"engine": {"name": "ase", "calculator": "other.Calculator"}}
        archive.writestr("studies/fit/summary-1/result-1.json", json.dumps(result))
    store, asked = open_store(springs.home), []
    with pytest.raises(InputError, match="was not imported"):
        unpack_archive(store, path, "more", asked.extend)
    assert "other.Calculator" in asked
    with ZipFile(path, "a") as archive:
        archive.writestr("studies/fit/summary-1/items.jsonl", "1\n")
    with pytest.raises(InputError, match="job in studies/fit/summary-1 is damaged"):
        unpack_archive(store, path, "more", lambda lines: True)


def test_no_archive_is_written_while_a_studys_job_runs(springs):
    job = springs.home / "campaigns" / "springs" / "studies" / "fit" / "job-1"
    holding = (
        "import pathlib, sys; from aimd_flows.store.leases import leasing\n"
        "with leasing(pathlib.Path(sys.argv[1])): print(flush=True); sys.stdin.read()"
    )
    job.mkdir(parents=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holding, job], **pipes) as worker:
        worker.stdout.readline()
        with pytest.raises(InputError, match="job-1 is running"):
            write_archive(open_store(springs.home), "springs", io.BytesIO())


def test_another_package_adds_an_engine(shared_program):
    cli, plugin = shared_program, Path(__file__).parents[1] / "plugin"
    path = os.pathsep.join([str(plugin), os.environ.get("PYTHONPATH", "")])
    file = cli.write(
        COPPER.replace("name: copper", "name: morse").replace("[0 GPa, 5 GPa]", "0 GPa")
    )
    running = cli.start("run", file, "--set", "engine={name: morse}", PYTHONPATH=path)
    _, errors = running.communicate()
    assert running.returncode == 0, errors
    (row,) = cli.json("query", "--campaign", "morse")  # with the package gone
    assert (row["state"], row["engine"], row["theory"]) == ("completed", "morse", "classical")
