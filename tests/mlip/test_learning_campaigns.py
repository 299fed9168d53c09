"""Active learning under FireWorks, with real DFT on very few atoms."""

import json
import os
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units

from aimd_flows import Campaign, PySCFCalculator, Results
from aimd_flows.campaigns.session import Session
from aimd_flows.engines.protocol import Checkpoint, Resources
from aimd_flows.engines.pyscf import attempts
from aimd_flows.engines.pyscf.scf import Controls
from aimd_flows.engines.surrogate.trial import TrialSegment
from aimd_flows.errors import InputError
from aimd_flows.execution.worker import _launch_next
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.mlip.pod.grading import LeftTrustedRegion
from aimd_flows.mlip.pod.potential import Potential
from aimd_flows.mlip.settings import Settings
from aimd_flows.spec.rungs import plan_rungs
from aimd_flows.structures import p4_liquid

pytest.importorskip("lammps", reason="needs the lammps extra")
FIRST_LABELS = 63  # of 4 atoms, for 750 force components
# At 30 Ry, the grid alone would put 0.6 eV/Å of noise in the labels.
FROM_NOTHING = """\
name: pupil
structure: {builder: p4-liquid, atoms: 4, density: 0.9 g/cm3}
engine: {name: pyscf, xc: lda, basis: gth-szv, cutoff: 60 Ry, scf_tolerance: 1.0e-3}
dynamics: {timestep: 1 fs, equilibration: 0, production: 50 steps, levels_interval: 25 steps}
learn:
  budget: 1 h
  label_interval: 25 steps
  explore: [{temperature: 600 K}]
ladders: [{name: up, temperature: 300 K}]
"""
RELEASED = Path(__file__).parents[1] / "data" / "released" / "potentials"
TAUGHT = """\
name: taught
structure: {builder: p4-liquid, atoms: 8, density: 1.2 g/cm3}
engine: {name: pyscf, xc: blyp, cutoff: 50 Ry, scf_tolerance: 3.0e-3}
dynamics: {equilibration: 0.2 ps, production: 1 ps, levels_interval: 1 ps}
learn: {budget: 1 h, potential: phosphorus, trusted_grade: 10, force_tolerance: 1 meV/A}
ladders: [{name: up, temperature: 1500 K, pressure: [1 GPa, 2 GPa]}]
""".replace("phosphorus", json.dumps(str(RELEASED / "phosphorus")))

QUICK = "--steps=5", "--md-steps=0"


@pytest.fixture(scope="module")
def pupil(shared_program, wait_until):
    """It is stopped once, amid its first labels."""
    labels = shared_program.home / "campaigns" / "pupil" / "learning" / "labels"
    process = shared_program.start("run", path := shared_program.write(FROM_NOTHING))
    wait_until(lambda: len(list(labels.glob("*.extxyz"))) > 2)
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(60) == 130 and len(list(labels.glob("*.extxyz"))) < FIRST_LABELS
    return shared_program.json("run", path)


def test_a_campaign_learns_from_nothing_and_dft_checks_it(shared_program, pupil):
    exploring, measured = pupil
    assert (exploring["exploring"], measured["exploring"]) == (True, False)
    assert (measured["state"], measured["theory"]) == ("completed", "surrogate")
    with Results(shared_program.home) as results:
        frames = results.trajectory("pupil", measured["rung"])
        series = results.series("pupil", measured["rung"], full=True)
        assert [x.step for x in results.levels("pupil", measured["rung"])] == [25, 50]
    assert np.nanmax(series["grade"]) <= 3
    # The last frame has the surrogate's results, and DFT on it anew must give the same check.
    ours, dft = frames[-1], frames[-1].copy()
    dft.calc = PySCFCalculator(
        xc="lda", basis="gth-szv", cutoff_Ry=60, electronic_temperature_K=300
    )
    force = np.sqrt(np.mean((ours.get_forces() - dft.get_forces()) ** 2))
    pressure = (dft.get_stress() - ours.get_stress())[:3].mean() / units.GPa
    assert series["dft_force_difference_eV_per_A"][-1] == pytest.approx(force, abs=0.001)
    assert series["dft_pressure_difference_GPa"][-1] == pytest.approx(pressure, abs=0.01)
    assert series["gap_eV"][-1] == pytest.approx(
        np.diff(dft.calc.get_eigenvalues()[9:11]), abs=0.01
    )
    assert force < 0.05 * dft.get_forces().std()

    tally = shared_program.json("labels", "pupil")
    assert (tally["steps"], tally["labels_by_reason"]["first"]) == (100, FIRST_LABELS)
    assert (tally["labels_by_reason"]["uncertain"], tally["labels_by_reason"]["check"]) == (2, 2)
    squares = sum(row["frames"] * row["force_difference_eV_per_A"] ** 2 for row in tally["checks"])
    assert squares == pytest.approx(np.nansum(series["dft_force_difference_eV_per_A"] ** 2))


def test_its_labels_and_archive_serve_elsewhere(shared_program, pupil):
    fitted = shared_program.json("fit", "pupil", "-o", "my fit", "--model=pod", "--md-steps=10")
    assert fitted["stability"]["runs"][0]["highest_grade"] > 0
    assert "model.pod" in fitted["lammps"]["pair_coeff"][0]
    assert fitted["teacher"]["xc"] == "lda"
    labels = ase.io.read(shared_program.folder / "my fit" / "labels.extxyz.gz", ":")
    assert sum(row["frames"] for row in fitted["held_out"]) == len(labels)
    again = shared_program.json("fit", "my fit/potential.npz", "pupil", "-o", "again", *QUICK)
    assert again["electronic_temperature_K"] == fitted["electronic_temperature_K"]
    assert [source["labels"] for source in again["sources"]] == [len(labels), 0]
    assert "exists" in shared_program("fit", "pupil", "-o", "my fit", status=2).stderr
    assert (
        "zeros"
        in shared_program("fit", "pupil", RELEASED / "carbon", "-o", "both", status=2).stderr
    )
    shared_program("export", "--campaign", "pupil", "--archive")
    shared_program("import", "pupil.zip", "--name", "copy")
    assert shared_program.json("labels", "copy")["labels"] == len(labels)


def test_an_untrusted_stretch_waits_for_budget_and_is_then_redone(shared_program, pupil):
    hot = "--set", "structure.density=1.15 g/cm3", "--set", "dynamics.production=25 steps"
    text = FROM_NOTHING.replace("pupil", "hot").replace("1 h", "0.001 s")
    start = shared_program.folder / "start.npz"
    shutil.copy(shared_program.home / "campaigns" / "pupil" / "learning" / "potential.npz", start)
    text = text.replace("explore: [{temperature: 600 K}]", "potential: start.npz")
    failed = shared_program("run", shared_program.write(text, "hot.yaml"), *hot, status=1)
    assert "budget is spent" in failed.stderr
    assert shared_program.json("labels", "hot")["labels_by_reason"] == {"untrusted": 1}
    start.unlink()  # the campaign has its own copy
    shared_program("retry", "hot", "--set", "learn.budget=1 h")
    (row,) = shared_program.json("work", "hot")
    with Results(shared_program.home) as results:
        series = results.series("hot", row["rung"], full=True)
    assert series["step"].tolist() == [5, 10, 15, 20, 25] and series["grade"][-1] <= 3
    assert series["labels"][-1] > shared_program.json("labels", "pupil")["labels"]


def test_a_frame_on_which_dft_fails_stops_only_a_rung_that_measures(
    shared_program, pupil, monkeypatch
):
    """In this process, where the SCF can be made to give up after two cycles and not a hundred."""
    brief = attempts.Attempt(Controls(mixing=0.9, cycles=2, coarse_iterations=2))
    monkeypatch.setattr(attempts, "_attempts", lambda cold: (brief,))
    monkeypatch.setenv("AIMD_FLOWS_HOME", str(shared_program.home))
    taught = shared_program.home / "campaigns" / "pupil" / "learning" / "potential.npz"
    # With no teacher on record it allows a coarser grid, on which the SCF is sooner at its end.
    untold = replace(Potential.unpacked(taught.read_bytes(), "pupil"), teacher=None)
    (shared_program.folder / "untold.npz").write_bytes(untold.packed())
    changes = ("name=unmet", "engine.scf_tolerance=1e-30", "dynamics.production=25 steps")
    changes += ("engine.cutoff=20 Ry", "learn.potential=untold.npz", "learn.trusted_grade=100")
    path = shared_program.write(FROM_NOTHING, "unmet.yaml")
    Campaign.from_file(path, changes).submit()
    with Session(shared_program.home) as session:
        while _launch_next(session.store, session.launchpad, {"unmet": session.home}):
            pass
    assert "did not converge" in shared_program("work", "unmet", status=1).stderr
    rows = shared_program.json("query", "--campaign", "unmet")
    assert [row["state"] for row in rows] == ["completed", "failed"]
    assert shared_program.json("labels", "unmet")["labels"] == 0


def test_too_large_an_error_is_said_everywhere_and_dft_can_take_over(shared_program):
    rows = shared_program.json("run", shared_program.write(TAUGHT, "taught.yaml"))
    assert [row["agrees_with_dft"] for row in rows] == [False, False]
    with Results(shared_program.home) as results:
        known = [results.series("taught", row["rung"], full=True)["labels"] for row in rows]
    assert known[0][-1] > known[0][0] and known[1][-1] > known[1][0]  # each failure is learned
    (found,) = shared_program.json("transitions", "taught")
    assert (found["verdict"], found["theory"]) == ("inconclusive", "surrogate")
    assert "too far from DFT" in found["evidence"][0]
    assert "A surrogate potential gave" in shared_program("query", "--campaign", "taught").stdout
    assert "bracketed nothing" in shared_program("confirm", "taught", status=2).stderr
    brief = "--set", "dynamics={equilibration: 0, production: 2 steps}"
    (dft,) = shared_program.json("confirm", "taught", "--rung", rows[1]["rung"], *brief)
    assert (dft["theory"], dft["target_pressure_GPa"], dft["state"]) == ("DFT", 2, "completed")
    stored = shared_program.home / "campaigns" / dft["campaign"] / "campaign.json"
    assert json.loads(stored.read_text())["spec"]["engine"]["electronic_temperature_K"] == 1000
    with Results(shared_program.home) as results:
        before = results.trajectory("taught", rows[1]["rung"])[-1]
        after = results.trajectory(dft["campaign"], dft["rung"])[0]
    moved = after.positions - before.positions * (after.cell.volume / before.cell.volume) ** (1 / 3)
    expected = before.get_velocities() * 2 * units.fs
    assert np.abs(moved - expected).max() < 0.2 * np.abs(expected).max()


def test_a_rung_that_rewinds_labels_each_break_and_keeps_its_molecules(shared_program):
    explore = "{name: hot, rewind: true, temperature: 4500 K, production: 1 ps}"
    changes = (f"learn.explore=[{explore}]", "name=rewound", "ladders=[{temperature: 500 K}]")
    changes += ("dynamics={equilibration: 0, production: 10 steps}",)
    path = shared_program.write(TAUGHT, "rewound.yaml")
    hot, _ = shared_program.json("run", path, *(x for c in changes for x in ("--set", c)))
    with Results(shared_program.home) as results:
        frames = results.trajectory("rewound", hot["rung"])
    corners = np.array([frame.positions for frame in frames]).reshape(len(frames), -1, 4, 3)
    assert np.linalg.norm(corners[:, :, None] - corners[:, :, :, None], axis=-1).max() < 4.2
    assert np.linalg.norm(np.diff(corners, axis=0), axis=-1).max() < 1.5  # and nothing leaps
    tally = shared_program.json("labels", "rewound")
    assert 0 < 2 * tally["breaks"] <= tally["labels_by_reason"]["break"] <= 3 * tally["breaks"]


def test_a_fit_takes_dft_dynamics_of_either_engine_and_files(shared_program, tiny, recorded):
    shared_program("run", shared_program.write(tiny, "tiny.yaml"))
    shared_program("import", recorded("bo-nvt"), "--name", "waves")
    for name, count in (("tiny", 20), ("waves", 10)):
        fitted = shared_program.json("fit", name, "--spacing=0.1 fs", "-o", f"{name}-fit", *QUICK)
        assert fitted["sources"][0]["labels"] == count
        assert fitted["depends_on_electronic_temperature"] == (name == "tiny")
    frames = ase.io.read(shared_program.folder / "tiny-fit" / "labels.extxyz.gz", ":")
    assert {frame.info["electronic_temperature_K"] for frame in frames} == {1500}
    assert all("entropy_term_eV" in frame.info for frame in frames)
    del frames[3].calc.results["forces"]
    ase.io.write(shared_program.folder / "mine.xyz", frames)
    refusal = shared_program("fit", "mine.xyz", "-o", "mine", status=2).stderr
    assert "frame 4 has no finite `forces`" in refusal


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("engine.xc=pbe", "trained with other settings"),
        ("engine.electronic_temperature=300 K", "electronic_temperature_K: was 1000"),
        ("learn.potential=phosphorous", "Did you mean 'phosphorus'"),
        (f"learn.potential={RELEASED / 'carbon'}", "it is for C, not P"),
        ("learn.potential=campaign.yaml", "is no potential"),
        ("learn.potential=~nobody-at-all/x", "is not from `fit`"),
        ("learn.explore=[{atoms: 6, temperature: 1 K}]", "explore.0.atoms: .* multiple of 4"),
        (
            "learn.explore=[{name: a, temperature: 1 K}, {after: a, rewind: true}]",
            "learn.explore.1.rewind",
        ),
        ("learn.explore=[{temperature: 1 K, search: true}]", "training run gives no verdict"),
        ("learn.budget=3", "learn.budget"),
        ("learn.explore=[{name: up, temperature: 1 K}]", "Rename one"),
        (
            "engine={name: lammps, pair_style: zero 4, pair_coeff: '* *'}",
            "trained with other settings",
        ),
    ],
)
def test_bad_learning_is_refused(load, change, message):
    with pytest.raises(InputError, match=message):
        load(change, text=TAUGHT)


def test_with_no_potential_it_explores_smaller_and_hotter_cells_first(load):
    spec = load("learn={budget: 1 h, mode: on-the-fly}", "structure.atoms=64", text=TAUGHT)
    found = [(x.exploring_atoms, x.temperature_K) for x in spec.ladders]
    assert found == [(32, [1500]), (32, [1950]), (64, [1500]), (None, [1500])]


def test_repeats_of_an_exploring_ladder_start_from_different_atoms(load):
    spec = load("learn.explore=[{name: x, atoms: 4, temperature: 9 K, repeats: 3}]", text=TAUGHT)
    starts = [rung for rung in plan_rungs(spec) if rung.exploring_atoms]
    assert [rung.ladder for rung in starts] == ["x", "x.2", "x.3"]
    assert len({rung.seed for rung in starts}) == 3


def test_a_collision_between_two_graded_frames_is_found_by_its_heat(load):
    spec = load("learn.trusted_grade=3", "structure.atoms=16", text=TAUGHT)
    settings = Settings.model_validate(spec.engine)
    conditions = plan_rungs(spec)[0].stages(spec.dynamics)[-1][1]
    atoms = p4_liquid(16, 1.2, "fcc", rng := np.random.default_rng(0))
    draw_velocities(atoms, 1500, rng)

    def run():
        given = settings.first_potential(), settings, Resources(1, 2.0), Checkpoint(atoms.copy())
        return TrialSegment(*given, conditions, lambda row: None, lambda: False).run(50, 50, False)

    assert len(run()[1]) == 1
    atoms.set_distance(0, 1, 1.4)
    with pytest.raises(LeftTrustedRegion):
        run()
