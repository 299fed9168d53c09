"""Searches under FireWorks, with real dynamics: 108 Lennard-Jones atoms that melt."""

import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk

from aimd_flows import Results
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.structure.phase import report_phase
from aimd_flows.analysis.trajectory import load_trajectory
from aimd_flows.errors import InputError
from aimd_flows.spec.rungs import plan_rungs
from aimd_flows.store.connection import open_store
from aimd_flows.studies.ladder.results.transitions import campaign_verdicts
from aimd_flows.studies.ladder.runs.preparing import prepared_atoms
from aimd_flows.studies.ladder.runs.start import starting_atoms

pytest.importorskip("lammps", reason="needs the lammps extra")
ARGON = """\
name: argon
structure: {file: argon.xyz}
engine: {name: lammps, pair_style: lj/cut 7, pair_coeff: "* * 0.0104 3.4", tail: true}
dynamics: {timestep: 10 fs, equilibration: 10 ps, production: 30 ps, barostat_time: 3 ps}
ladders:
  - name: heat
    pressure: 0.05 GPa
    temperature: {from: 40 K, to: 160 K, step: 30 K}
    search: {resolution: 15 K}
"""


@pytest.fixture(scope="module")
def argon(shared_program):
    ase.io.write(shared_program.folder / "argon.xyz", bulk("Ar", a=5.3, cubic=True).repeat(3))
    path = shared_program.write(ARGON)
    return shared_program, shared_program.json("run", path)


def test_a_search_finds_melting_and_does_not_call_it_liquid_liquid(argon):
    program, rows = argon
    (found,) = program.json("transitions", "argon")
    assert (found["verdict"], found["kind"], found["theory"]) == (
        "solidification",
        "melting",
        "classical",
    )
    low, high = found["bracket"]["temperature_K"]
    # Argon melts at 96 K under this pressure, and a perfect crystal superheats by about a fifth.
    assert 95 <= low < high <= 130 and high - low <= 15
    assert (found["before"]["state"], found["after"]["state"]) == ("crystal", "liquid")
    assert found["hysteresis"]["persists_to"]["temperature_K"] <= 100
    assert {row["role"] for row in rows} >= {"climb", "prolong", "bisect", "replica", "back"}
    assert {row["theory"] for row in rows} == {"classical"}
    decisions = program.json("decisions", "argon")
    assert [x["after"] for x in decisions] == [row["rung"] for row in rows]
    assert [x["rung"] for x in decisions] == [row["rung"] for row in rows[1:]] + [None]
    assert "MELTING" in program("transitions", "argon").stdout
    assert (found["before"]["lattice"], found["provisional"]) == ("fcc", False)
    assert "lj/cut 7" in found["model"]
    # Argon's is 1.18 kJ/mol, or 12.2 meV, at its triple point.
    assert found["latent_heat_eV_per_atom"] == pytest.approx(0.0122, rel=0.2)
    assert program.json("phase-diagram", "argon")["transition_lines"][0]["kind"] == "melting"


def test_a_few_frames_tell_the_liquid_from_the_crystal(argon):
    program, rows = argon
    ordered = sorted(rows, key=lambda row: row["target_temperature_K"])
    with Results(program.home) as results:
        for row, matter in ((ordered[0], "crystal"), (ordered[-1], "liquid")):
            report, frames = Report(), results.trajectory("argon", row["rung"])[-15:]
            report_phase(report, load_trajectory(frames, unwrapped=True))
            assert report.values["matter"] == matter


def test_analysing_an_unfinished_rung_or_one_rung_otherwise_keeps_the_verdict(argon):
    program, rows = argon
    first, last = rows[0]["rung"], rows[-1]["rung"]
    program("analyze", "--campaign", "argon", "--rung", first, "--coordination", "5.8A")
    store = open_store(program.home)
    with store.database.client:
        store.update_job(f"argon/{last}", state="interrupted")  # as `analyze` leaves such a rung
        (found,) = campaign_verdicts(store, "argon")
        store.update_job(f"argon/{last}", state="completed")
    assert (found["kind"], found["provisional"]) == ("melting", True)
    assert f"{first} (within 5.8 Å)" in " ".join(found["evidence"])


def test_rerunning_fireworks_adds_no_duplicate(argon):
    program, rows = argon
    decisions = program.json("decisions", "argon")
    launchpad = program("database", "launchpad").stdout.strip()

    def lpad(*words):
        command = [Path(sys.executable).with_name("lpad"), "-l", launchpad, *words]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    lpad("rerun_fws", "-i", "1")  # and so all that follow it
    assert int(lpad("get_fws", "-s", "COMPLETED", "-d", "count")) == 0
    again = program.json("work", "argon")
    assert [(row["rung"], row["steps"]) for row in again] == [(x["rung"], x["steps"]) for x in rows]
    assert program.json("decisions", "argon") == decisions
    assert int(lpad("get_fws", "-d", "count")) == len(rows)
    assert int(lpad("get_fws", "-s", "COMPLETED", "-d", "count")) == len(rows)


def test_a_search_keeps_to_its_budget(argon, work_here):
    program, _ = argon
    for name, budget, count in (("rungs", "max_rungs=2", 2), ("time", "max_time=0.01 s", 1)):
        changes = "--set", f"name={name}", "--set", f"ladders.0.search.{budget}"
        shorter = "--set=dynamics.equilibration=1 ps", "--set=dynamics.production=5 ps"
        program("submit", "campaign.yaml", *changes, *shorter)
        assert len(work_here(program.home, name)) == count
        (found,) = program.json("transitions", name)
        assert found["verdict"] == "inconclusive"
        assert "budget is spent" in found["evidence"][-1]


def test_lammps_prepares_a_liquid_for_dft(shared_program, tiny, load, work_here):
    program = shared_program
    text = tiny.replace("p4-liquid, atoms: 4, density: 1.2", "carbon-liquid, atoms: 8, density: 2")
    text = (
        text.replace("1500 K", "6000 K")
        .replace("[1 GPa, 2 GPa]", "10 GPa")
        .replace("1 fs", "0.5 fs")
    )
    text += "prepare: {engine: {potential: lcbop}, duration: 1 ps}\n"

    changes = "--set=dynamics.production=2 steps", "--set=dynamics.levels_interval="
    program("submit", program.write(text, "prepared.yaml"), *changes)
    (row,) = work_here(program.home, "tiny")
    assert row["theory"] == "DFT" and row["gap_eV"] > 0
    first = ase.io.read(program.home / row["trajectory"], 0).positions
    spec = load(text=text)
    (rung,) = plan_rungs(spec)
    moved = (
        np.abs(first - start(spec, rung).positions).max()
        for start in (prepared_atoms, starting_atoms)
    )
    assert next(moved) < 0.05 < next(moved)  # one step's travel


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("ladders.0.search={resolution: 0.2 K}", "resolution: 'K' is not a unit of pressure"),
        ("ladders.0.search={resolution: 1 Pa}", "resolution: give at least"),
        ("ladders.0.search={prolong: 1 steps}", "prolong: give from"),
        ("ladders.0.search={max_time: 2 ps}", "not a unit of wall time"),
        ("ladders.0.pressure=[1 GPa, 3 GPa, 2 GPa]", "all rising or all falling"),
        ("prepare={engine: {name: pyscf}, duration: 1 ps}", "prepare.engine.name: use lammps"),
        ("prepare={engine: {potential: lcbop}, duration: 1 ps}", "prepare.engine.potential"),
        ("structure={builder: geo2-quartz, atoms: 500}", "432, 576"),
    ],
)
def test_bad_searches_and_preparations_are_refused(load, change, message):
    with pytest.raises(InputError, match=message):
        load("ladders.0.pressure=[1 GPa, 2 GPa, 3 GPa]", "ladders.0.search=true", change)
