"""Unconverged, aborted and overflowing runs, on files that CPMD 4.3 wrote."""

import numpy as np
import pytest
from ase import Atoms, units

from aimd_flows.engines.cpmd import outputs, physics, pulay
from aimd_flows.engines.cpmd.finished import find_md_input, read_own_run
from aimd_flows.engines.cpmd.segment import SegmentRun
from aimd_flows.engines.cpmd.settings import CPMDBlock
from aimd_flows.engines.cpmd.state import State
from aimd_flows.engines.cpmd.watch import HOT_ELECTRONS, Watch
from aimd_flows.engines.protocol import Checkpoint
from aimd_flows.errors import InputError
from aimd_flows.spec.rungs import Conditions

COMPLAINT = " WARNING! DENSITY NOT CONVERGED !!!\n"
HELD = Conditions(
    ensemble="nvt",
    temperature_K=12000,
    pressure_GPa=None,
    timestep_fs=0.12,
    thermostat_time_fs=20,
    barostat_time_fs=20,
    frame_interval_steps=1,
    levels_interval_steps=100,
)


def read(folder):
    return read_own_run(folder, find_md_input(folder, None)[1])


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def before_step(path, step, line):
    lines = path.read_text().splitlines(keepends=True)
    places = [n for n, text in enumerate(lines) if outputs.step_line(text)]
    lines.insert(places[step - 1], line)
    path.write_text("".join(lines))


def test_unconverged_production_is_a_failure(recorded):
    failure = read(recorded("unconverged")).soundness.failure(1)
    assert "DENSITY NOT CONVERGED' of 3 step(s) of the production, from 2 to 4" in failure


@pytest.mark.parametrize(
    "line",
    [
        COMPLAINT,
        " ! ! FRSBLK| NOT ALL ROOTS ARE CONVERGED\n",
        " VELUPC2| ITERATION DID NOT CONVERGE\n",
    ],
)
def test_an_unconverged_step_that_is_discarded_is_only_noted(recorded, line):
    folder = recorded("bo-nvt")
    before_step(folder / "cpmd.out", 3, line)
    run = read(folder)
    assert "from 3 to 3" in run.soundness.failure(2)
    assert run.soundness.failure(3) is None and run.soundness.unconverged_steps == {3}
    assert run.notes[0].endswith("of 1 step(s) up to 3")
    frames = next(run.segments()).frames
    assert [x.info["step"] for x in frames if "forces" not in x.calc.results] == [3]


def test_complaints_about_other_things_do_not_fail_the_run(recorded):
    folder = recorded("bo-nvt")
    before_step(folder / "cpmd.out", 3, " WANNIER CODE| NO CONVERGENCE (GMAX)  0.1E-02\n")
    (folder / "first-try.log").write_text((recorded("unconverged") / "md.out").read_text())
    run = read(folder)
    assert run.soundness.failure(0) is None and not run.soundness.cut_short
    assert [note.split()[0] for note in run.notes] == ["first-try.log"]


def test_a_killed_run_is_cut_short_unless_a_later_one_ended(recorded):
    folder = recorded("bo-nvt")
    whole = (folder / "cpmd.out").read_text()
    killed = whole[: 3 * len(whole) // 4]
    (folder / "cpmd.out").write_text(killed)
    soundness = read(folder).soundness
    assert soundness.cut_short and soundness.failure(0) is None
    (folder / "LocalError-0-0-0.log").write_text(
        "in procedure: RORTOG\nerror message: NOT CONVERGED"
    )
    assert "CPMD stopped in RORTOG: NOT CONVERGED" in read(folder).soundness.failure(0)
    (folder / "cpmd.out").write_text(killed + "\n" + whole)
    soundness = read(folder).soundness
    assert not soundness.cut_short and soundness.failure(0) is None


def test_steps_that_no_output_vouches_for_are_noted(recorded):
    folder = recorded("bo-nvt")
    before_step(folder / "cpmd.out", 10, " *   JOB LIMIT TIME EXCEEDED FOR A NEW LOOP   *\n")
    assert read(folder).notes == ["EXIT or the time limit may have cut short the SCF of step 10"]
    (folder / "cpmd.out").unlink()
    assert read(folder).notes[0].startswith("10 step(s) are in no output")


def test_the_output_shows_the_thermostat_that_an_edited_input_hides(recorded):
    folder = recorded("berendsen")
    edit(folder / "md.inp", "BERENDSEN", "NOSE")
    run = read(folder)
    assert "another thermostat" in run.notes[0]
    assert "Berendsen" in run.soundness.inexact(39) and run.soundness.inexact(40) is None


def test_nan_is_refused_and_an_overflowed_cpu_time_is_not(recorded):
    path = recorded("bo-nvt") / "ENERGIES"
    first, *rest = path.read_text().splitlines(keepends=True)
    path.write_text("".join([first[:-10] + 9 * "*" + "\n", *rest]))
    assert len(read(path.parent).files.steps) == 10
    edit(path, "1540.231", "     NaN")
    with pytest.raises(InputError, match="blown up"):
        read(path.parent)


def test_a_temperature_that_touches_its_neighbour_is_read(recorded):
    run = read(recorded("hot-and-far"))
    kinetic_eV = [frame.get_kinetic_energy() for _, frame in run.files.frames()]
    assert run.columns["temperature_K"].min() > 10_000
    assert run.columns["kinetic_energy_eV"] == pytest.approx(kinetic_eV, rel=1e-3)


def test_a_step_that_touches_its_temperature_is_read(tmp_path):
    line = "          2200038.9    -25.961901    -23.111212  0.252433E-02     0.33"
    step, numbers = outputs.step_line(line)
    assert (step, numbers[0], numbers[1]) == (2, 200038.9, -25.961901)


def test_forces_are_read_beside_fused_and_overflowed_fields(recorded):
    text = (recorded("hot-and-far") / "md.out").read_text()
    assert "P109.4773109.5131********" in text
    forces = outputs.forces_au(text)
    assert forces[0].tolist() == [1.080e-2, -2.717e-2, -2.870e-3]
    assert forces.sum(axis=0) == pytest.approx(np.zeros(3), abs=0.011)
    # From 1000 atoms their numbers are stars, and a tiny force loses its E.
    text = text.replace("   4  P ", " ***  P ").replace("-2.870E-03", "-2.870-103")
    assert outputs.forces_au(text) == pytest.approx(forces, abs=2.9e-3)


def test_the_kinetic_offset_is_taken_for_granted_only_in_the_version_that_needs_it(recorded):
    folder = recorded("cp-npt-continued")
    assert np.nanmin(read(folder).columns["applied_pressure_GPa"]) > 2.2 + 0.5
    edit(folder / "cpmd.out", "VERSION 4.3", "VERSION 4.31")
    run = read(folder)
    measured = np.nanmean(run.columns["pressure_GPa"])
    assert run.columns["applied_pressure_GPa"] == pytest.approx(measured)
    assert "this is version 4.31" in run.notes[-1]


def test_the_orbitals_are_too_hot_once_they_match_the_ions(recorded, tmp_path):
    atoms = Atoms("P4", cell=[5, 5, 5], pbc=True)
    settings = CPMDBlock.read({"method": "cp", "electron_limit": 1e6}, "engine")
    ionic_Ha = physics.ionic_kinetic_Ha(atoms, 12000)
    assert ionic_Ha == pytest.approx(4.5 * 12000 / 315775, rel=1e-5)
    limit_Ha = physics.electron_limit_Ha(settings.resolved(atoms, tmp_path), 0.01, ionic_Ha)
    for share, trouble in [(0.9, None), (1.1, HOT_ELECTRONS)]:
        rest = f"{share * ionic_Ha:9.5f}{12000:8.1f}{f'{-26:14.5f}' * 3}   0.379E-04    0.02\n"
        (tmp_path / "md.out").write_text("".join(f"{step:10}{rest}" for step in range(1, 61)))
        watch = Watch(tmp_path / "md.out", atoms, HELD, limit_Ha, lambda *_: None, lambda: False)
        watch()
        assert (watch.steps, watch.trouble) == (60, trouble)


def test_the_only_restart_is_kept_when_the_checkpoints_own_is_missing(tmp_path):
    atoms = Atoms("P4", cell=[5, 5, 5], pbc=True)
    settings = CPMDBlock.read({}, "engine").resolved(atoms, tmp_path)
    start = Checkpoint(atoms, 10, State(restart="cpmd/RESTART-10").packed(), tmp_path)
    (tmp_path / "cpmd").mkdir()
    for kept in ("RESTART-20", "RESTART-10"):
        (tmp_path / "cpmd" / kept).touch()
        SegmentRun(settings, start, HELD, tmp_path)
        assert [path.name for path in tmp_path.glob("cpmd/RESTART-*")] == [kept]


def test_the_pulay_estimate_for_a_gaussian_orbital_is_the_analytic_one():
    radius = np.linspace(1e-4, 12, 3000)
    rows = "".join(f"{r} {r * np.exp(-(r**2))}\n" for r in radius)
    text = f"&ATOM\n ZV = 2\n&END\n&WAVEFUNCTION\n 3000\n{rows}&END\n"
    atoms, wavenumber = Atoms("He", cell=[3, 3, 3]), 4.0
    density = 2 * np.sqrt(2 / np.pi) * np.exp(-(wavenumber**2) / 2)  # of two electrons
    expected = wavenumber**5 * density / 6 * units.Hartree / 27 / units.GPa
    assert pulay.estimate_GPa(atoms, {"He": text}, wavenumber**2) == pytest.approx(expected, 1e-4)
    assert pulay.estimate_GPa(atoms, {}, wavenumber**2) is None
