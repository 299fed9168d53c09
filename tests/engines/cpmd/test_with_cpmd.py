"""The engine on the real program, with four atoms and a low cutoff."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units

from aimd_flows.analysis.electronic.eigenvalues import homo_lumo_gap
from aimd_flows.engines.cpmd import outputs, program
from aimd_flows.engines.cpmd.engine import CPMDEngine
from aimd_flows.engines.cpmd.inputs import Inputs
from aimd_flows.engines.cpmd.state import State
from aimd_flows.engines.protocol import Checkpoint
from aimd_flows.errors import RunError
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.spec.rungs import Conditions
from aimd_flows.structures import p4_liquid

pytestmark = pytest.mark.usefixtures("cpmd")
TIMESTEP_FS = {"cp": 0.12, "bo": 1.0, "free-energy": 1.0}


@pytest.fixture
def atoms():
    rng = np.random.default_rng(1)
    atoms = p4_liquid(4, 1.6, "fcc", rng)
    atoms.rattle(0.05, rng=rng)
    draw_velocities(atoms, 1500, rng)
    return atoms


def engine_for(atoms, **block):
    block = {"cutoff": "12 Ry", "pulay": False, "empty_states": 4} | block
    return CPMDEngine(CPMDEngine.resolve(block, atoms, Path()), None)


def conditions(method, ensemble, levels_interval_steps=1000):
    return Conditions(
        ensemble=ensemble,
        temperature_K=1500,
        pressure_GPa=2 if ensemble == "npt" else None,
        timestep_fs=TIMESTEP_FS[method],
        thermostat_time_fs=20,
        barostat_time_fs=20,
        frame_interval_steps=1,
        levels_interval_steps=levels_interval_steps,
    )


def advance(engine, start, conditions, steps, folder, should_stop=lambda: False):
    return engine.advance(start, conditions, steps, folder, lambda row: None, should_stop)


def test_forces_and_stress_are_the_energys_derivatives_for_mixed_species(tmp_path):
    positions = [[0, 0, 0], [1.3, 1.1, 0.9], [3.0, 1.6, 1.4]]
    atoms = Atoms("PSiP", positions, cell=[[0.2, 3.6, 3.5], [3.4, 0, 3.7], [3.6, 3.3, 0.3]], pbc=1)
    engine = engine_for(atoms, xc="lda", cutoff="40 Ry")

    def energy(shift, scale):
        moved = atoms.copy()
        moved.positions[1] += shift
        moved.set_cell(scale * atoms.cell, scale_atoms=True)
        return engine.evaluate(moved, 300, tmp_path)[0].get_potential_energy()

    frame, _ = engine.evaluate(atoms, 300, tmp_path)
    shift = np.array([0.005, -0.003, 0.002])
    work = (energy(-shift, 1) - energy(shift, 1)) / 2
    assert frame.get_forces()[1] @ shift == pytest.approx(work, rel=0.005)
    # At a fixed cutoff the basis grows with the cell, which the stress leaves out.
    slope = (energy(0, 1.01) - energy(0, 0.99)) / (0.06 * atoms.cell.volume)
    assert frame.get_stress()[:3].mean() / units.GPa == pytest.approx(slope / units.GPa, abs=0.5)


def test_the_free_energy_functional_agrees_with_the_ground_state_of_an_insulator(atoms, tmp_path):
    plain, davidson = engine_for(atoms).evaluate(atoms, 300, tmp_path / "plain")
    metal = engine_for(atoms, method="free-energy")
    smeared, lanczos = metal.evaluate(atoms, 300, tmp_path / "smeared")
    assert lanczos.participation[:12] == pytest.approx(davidson.participation[:12], abs=0.01)
    assert smeared.get_potential_energy() == pytest.approx(plain.get_potential_energy(), abs=1e-3)
    # CPMD's two methods stay 3 meV/Å apart, whatever the tolerance and the Trotter factor.
    assert smeared.get_forces() == pytest.approx(plain.get_forces(), abs=4e-3)
    assert smeared.get_stress() / units.GPa == pytest.approx(
        plain.get_stress() / units.GPa, abs=0.1
    )
    assert lanczos.levels_eV[:12] == pytest.approx(davidson.levels_eV[:12], abs=5e-3)


@pytest.mark.parametrize(
    ("method", "ensemble"),
    [*product(["cp", "bo", "free-energy"], ["nve", "nvt"]), ("cp", "npt"), ("bo", "npt")],
)
def test_two_segments_follow_the_path_of_one(atoms, tmp_path, method, ensemble):
    engine, held = engine_for(atoms, method=method), conditions(method, ensemble)
    if (method, ensemble) == ("bo", "npt"):
        # This cutoff gives about 21 GPa. Far off target, CPMD's restart scales the velocities.
        held = held.model_copy(update={"pressure_GPa": 21})
    whole = advance(engine, Checkpoint(atoms), held, 4, tmp_path / "whole")
    first = advance(engine, Checkpoint(atoms), held, 2, tmp_path / "parts")
    second = advance(engine, first.checkpoint, held, 2, tmp_path / "parts")
    rows = first.series + second.series
    assert [row["step"] for row in rows] == [1, 2, 3, 4]
    for name, tolerance in [("temperature_K", 1), ("pressure_GPa", 0.01), ("volume_A3", 0.01)]:
        expected = [row[name] for row in whole.series]
        assert [row[name] for row in rows] == pytest.approx(expected, abs=tolerance), name
    assert second.checkpoint.atoms.positions == pytest.approx(whole.frames[-1].positions, abs=1e-4)
    flight = (
        (atoms.get_velocities() + whole.frames[0].get_velocities())
        / 2
        * held.timestep_fs
        * units.fs
    )
    moved = whole.frames[0].positions - atoms.positions
    assert moved == pytest.approx(flight, abs=0.05 * abs(flight).max())
    if ensemble != "npt":
        assert np.ptp([row["conserved_energy_eV"] for row in rows]) < 2e-3


@pytest.mark.parametrize(("method", "ensemble"), [("bo", "npt"), ("free-energy", "nvt")])
def test_the_dynamics_has_the_pressure_of_a_fresh_calculation(atoms, tmp_path, method, ensemble):
    engine = engine_for(atoms, method=method)
    segment = advance(engine, Checkpoint(atoms), conditions(method, ensemble), 8, tmp_path)
    frame, state = segment.frames[-1], State.unpacked(segment.checkpoint.state)
    inputs = Inputs(engine._settings, frame, 1500, state.reference_a)
    inputs.write_pseudopotentials(tmp_path)
    fresh_kbar = outputs.pressure_tensor_kbar(program.run(tmp_path, "fresh", inputs.wavefunction()))
    pressure_GPa = -frame.get_stress()[:3].mean() / units.GPa
    assert pressure_GPa == pytest.approx(np.trace(fresh_kbar) / 30, abs=0.02)


def test_levels_of_two_molecules_lie_on_one_each(tmp_path):
    places = [[0, 0, 0], [1, 3, 2.5], [1.9, 0, 0], [2.1, 3, 2.5]]
    pair = Atoms("PNPN", places, cell=[6, 6, 5], pbc=True)
    _, levels = engine_for(pair, xc="lda", cutoff="20 Ry").evaluate(pair, 300, tmp_path)
    assert np.median(levels.participation[:10]) == pytest.approx(0.5, abs=0.03)


def test_a_sample_has_the_frames_own_gap_and_pulay_correction(atoms, tmp_path):
    engine = engine_for(atoms, method="cp", pulay=True, pulay_cutoff="25 Ry")
    segment = advance(engine, Checkpoint(atoms), conditions("cp", "nvt", 10), 50, tmp_path)
    row, frame = segment.series[-1], segment.frames[-1].copy()
    low, levels = engine.evaluate(frame, 1500, tmp_path / "low")
    high, _ = engine_for(atoms, cutoff="25 Ry").evaluate(frame, 1500, tmp_path / "high")
    assert row["step"] == 10
    assert row["gap_eV"] == pytest.approx(homo_lumo_gap(levels.levels_eV, 20), abs=1e-3)
    pulay_GPa = (low.get_stress() - high.get_stress())[:3].mean() / units.GPa
    assert row["pulay_GPa"] == pytest.approx(pulay_GPa, abs=0.005)


@pytest.mark.parametrize("method", ["cp", "bo"])
def test_a_stop_ends_the_segment_at_a_good_step(atoms, tmp_path, method):
    engine, held = engine_for(atoms, method=method), conditions(method, "nve")
    stopped = advance(engine, Checkpoint(atoms), held, 900, tmp_path, should_stop=lambda: True)
    after = advance(engine, stopped.checkpoint, held, 2, tmp_path)
    rows = stopped.series + after.series
    assert len(rows) < 200
    assert [row["step"] for row in rows] == list(range(1, len(rows) + 1))
    assert np.ptp([row["conserved_energy_eV"] for row in rows]) < 3e-3


def test_a_cell_far_from_its_reference_gets_a_new_one(atoms, tmp_path):
    engine, held = engine_for(atoms, method="cp"), conditions("cp", "npt")
    end = advance(engine, Checkpoint(atoms), held, 2, tmp_path).checkpoint
    state = State.unpacked(end.state)
    far = state.model_copy(update={"reference_a": 1.2 * state.reference_a})
    segment = advance(engine, Checkpoint(end.atoms, 2, far.packed(), tmp_path), held, 2, tmp_path)
    assert "new one was started" in segment.notes[0]
    assert State.unpacked(segment.checkpoint.state).reference_a == pytest.approx(
        state.reference_a, rel=1e-3
    )


@pytest.mark.parametrize("on_heating", ["quench", "stop"])
def test_hot_electrons_are_quenched_or_stop_the_rung(atoms, tmp_path, on_heating):
    engine = engine_for(atoms, method="cp", electron_limit=0.05, on_heating=on_heating)
    held = conditions("cp", "nve")
    hot = advance(engine, Checkpoint(atoms), held, 900, tmp_path)
    assert len(hot.series) < 900 and "fictitious kinetic energy" in hot.notes[0]
    if on_heating == "stop":
        with pytest.raises(RunError, match="fictitious kinetic energy.*free-energy"):
            advance(engine, hot.checkpoint, held, 1, tmp_path)
    else:
        (row,) = advance(engine, hot.checkpoint, held, 1, tmp_path).series
        assert row["fictitious_kinetic_eV"] < 0.1 * hot.series[-1]["fictitious_kinetic_eV"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cpmd": ["MAXITER", "many"]}, "CPMD stopped in control.*MAXITER.*md.out"),
        ({"cpmd": ["FROBNICATE"]}, "CPMD does not know 'FROBNICATE' in &CPMD"),
        ({"system": ["FROBNICATE"]}, "CPMD does not know 'FROBNICATE' in &SYSTEM"),
        ({"cpmd": ["MAXITER", "2"]}, "did not converge during the dynamics"),
    ],
)
def test_a_failure_is_told_in_cpmds_words(atoms, tmp_path, keywords, message):
    engine = engine_for(atoms, keywords=keywords)
    with pytest.raises(RunError, match=message):
        advance(engine, Checkpoint(atoms), conditions("bo", "nvt"), 1, tmp_path)
