"""k-points in CPMD. With the real program, a mesh must equal the supercell that it stands for."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units

from aimd_flows.analysis.electronic.fermi import fermi_level, weighted_fermi_level
from aimd_flows.campaigns.cpmd.advice import cpmd_advice
from aimd_flows.campaigns.plan import load_spec, make_plan
from aimd_flows.engines.cpmd.engine import CPMDEngine
from aimd_flows.engines.cpmd.finished import find_md_input, read_own_run
from aimd_flows.engines.protocol import Checkpoint
from aimd_flows.errors import InputError, RunError
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.spec.kpoints import read_kpts
from aimd_flows.spec.rungs import Conditions

# No two axes are alike, nor are their numbers of points, and the cell is left-handed.
SKEWED = [[2.66, 0.08, 2.7], [0.05, 2.7, 2.75], [2.76, 2.68, -0.04]]
INSULATOR = Atoms("Si2", [[0, 0, 0], [1.42, 1.33, 1.30]], cell=SKEWED, pbc=True)
METAL = Atoms("AlSi", [[0, 0, 0], [1.45, 1.3, 1.25]], cell=SKEWED, pbc=True)
REPEATS = [3, 1, 2]
MESH = {"size": REPEATS, "gamma": True}
CASES = [("bo", INSULATOR), ("free-energy", METAL)]
NVT = Conditions(
    ensemble="nvt",
    temperature_K=1500,
    pressure_GPa=None,
    timestep_fs=1,
    thermostat_time_fs=20,
    barostat_time_fs=20,
    frame_interval_steps=1,
    levels_interval_steps=2,
)
NVE = NVT.model_copy(update={"ensemble": "nve"})


def settings_for(atoms, repeats=(1, 1, 1), system=(), **block):
    """A supercell gets the same grid in real space as the cell."""
    grid = ["MESH", " ".join(str(16 * count) for count in repeats)]
    plain = {"xc": "pbe", "cutoff": "8 Ry", "pulay": False, "scf_tolerance": 1e-6}
    plain |= {"pseudopotentials": "gth", "keywords": {"system": [*grid, *system]}}
    return CPMDEngine.resolve(plain | block, atoms, Path())


def engine_for(*arguments, **block):
    return CPMDEngine(settings_for(*arguments, **block), None)


def advance(engine, start, conditions, steps, folder):
    return engine.advance(start, conditions, steps, folder, lambda row: None, lambda: False)


def test_gamma_leaves_the_stored_settings_as_they_were():
    assert "kpts" not in settings_for(INSULATOR) | settings_for(INSULATOR, kpts=[1, 1, 1])


def test_the_methods_and_the_cost_follow_the_mesh():
    assert "mesh of 3 × 1 × 2 k-points" in CPMDEngine.describe(
        settings_for(INSULATOR, kpts=MESH), ()
    )
    few, many = (engine_for(INSULATOR, kpts=[n] * 3).estimate(INSULATOR, NVT) for n in (4, 8))
    assert many.seconds_per_step / few.seconds_per_step == pytest.approx(8, rel=0.1)
    assert many.memory_GB > few.memory_GB


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ("method: cp, kpts: [2, 2, 2]", "engine.method: .* Car-Parrinello"),
        ("kpts: [2, 2, 2]", "engine.kpts: .* vary the cell"),
        ("keywords: {system: [KPOINTS MONKHORST-PACK, 2 2 2]}", "engine.keywords: .* vary the"),
        ("kpts: [2, 2, 2], keywords: {system: [KPOINTS]}", "engine.kpts: .* KPOINTS too"),
        ("kpts: [2, 2]", "engine.kpts: a mesh is three"),
    ],
)
def test_check_refuses_what_cpmd_cannot_do(block, message):
    with pytest.raises(InputError, match=message):
        make_plan(load_spec("phosphorus-quick", [f"engine={{name: cpmd, {block}}}"]))


def test_a_template_cannot_drop_the_kpoints(tmp_path):
    def estimate(body):
        path = tmp_path / "own.j2"
        path.write_text(
            '{% extends "cpmd/input.inp.j2" %}{% block system %}' + body + "{% endblock %}"
        )
        return engine_for(INSULATOR, kpts=MESH, template=str(path)).estimate(INSULATOR, NVT)

    estimate("{{ super() }}")
    for body in ("  CUTOFF\n    8\n", "{{ super() }}  KPOINTS MONKHORST-PACK\n    2 2 2\n"):
        with pytest.raises(InputError, match=r"engine\.kpts: engine\.template"):
            estimate(body)


@pytest.mark.parametrize("electrons", [1, 2, 3, 4])
@pytest.mark.parametrize("kT", [0.001, 0.3])
def test_weights_give_the_fermi_level_of_repeated_levels(electrons, kT):
    levels, repeats = np.array([-3.0, -2.5, 0.0, 0.4, 2.0, 2.2]), np.array([1, 2, 2, 1, 1, 2])
    expected = fermi_level(levels.repeat(repeats), 3 * electrons, kT)
    assert weighted_fermi_level(levels, repeats / 3, electrons, kT) == pytest.approx(expected)


@pytest.mark.parametrize(("method", "atoms"), CASES)
def test_a_mesh_equals_its_supercell(cpmd, tmp_path, method, atoms):
    atoms = atoms.copy()
    draw_velocities(atoms, 1500, np.random.default_rng(1))
    large = atoms.repeat(REPEATS)
    small_engine = engine_for(atoms, method=method, kpts=MESH)
    large_engine = engine_for(large, REPEATS, method=method)
    cell, levels = small_engine.evaluate(atoms, 1500, tmp_path / "cell")
    supercell, expected = large_engine.evaluate(large, 1500, tmp_path / "supercell")
    energy_eV = supercell.get_potential_energy() / 6
    assert cell.get_potential_energy() == pytest.approx(energy_eV, abs=2e-5)
    assert cell.get_forces() == pytest.approx(supercell.get_forces()[:2], abs=2e-3)
    assert cell.get_stress() == pytest.approx(supercell.get_stress(), abs=0.01 * units.GPa)
    assert levels.gap_eV == pytest.approx(expected.gap_eV, abs=1e-3)
    assert levels.fermi_eV == pytest.approx(expected.fermi_eV, abs=1e-3)
    unfolded = levels.levels_eV.repeat(np.rint(6 * levels.weights).astype(int))
    assert unfolded[:28] == pytest.approx(expected.levels_eV[:28], abs=1e-3)

    # The cell's dynamics is stopped and continued, and the supercell's is not.
    first = advance(small_engine, Checkpoint(atoms), NVE, 2, tmp_path / "parts")
    second = advance(small_engine, first.checkpoint, NVE, 2, tmp_path / "parts")
    unbroken = NVE.model_copy(update={"levels_interval_steps": 4})
    whole = advance(large_engine, Checkpoint(large), unbroken, 4, tmp_path / "whole")
    ends = second.checkpoint.atoms, whole.checkpoint.atoms
    assert ends[0].positions == pytest.approx(ends[1].positions[:2], abs=1e-4)
    row, expected_row = second.series[-1], whole.series[-1]
    assert row["gap_eV"] == pytest.approx(expected_row["gap_eV"], abs=2e-3)
    for name in ("potential_energy_eV", "entropy_term_eV"):
        assert row[name] == pytest.approx(expected_row[name] / 6, abs=2e-4), name
    stresses = (segment.frames[-1].get_stress() for segment in (second, whole))
    assert next(stresses) == pytest.approx(next(stresses), abs=0.05 * units.GPa)
    assert second.notes == []

    _, md = find_md_input(folder := tmp_path / "parts/cpmd/last-segment", None)
    assert md.method == method and md.model["kpoints"].startswith("KPOINTS SCALED 4 ")
    assert read_own_run(folder, md).last_step == 2


@pytest.mark.parametrize("method", ["bo", "free-energy"])
def test_a_users_own_mesh_is_cpmds_own_and_agrees(cpmd, tmp_path, method):
    own = ["KPOINTS MONKHORST-PACK FULL", "3 2 2"]
    engines = [
        engine_for(INSULATOR, method=method, **x) for x in ({"system": own}, {"kpts": "3 2 2"})
    ]
    (theirs, their_levels), (ours, our_levels) = (
        engine.evaluate(INSULATOR, 1500, tmp_path / str(n)) for n, engine in enumerate(engines)
    )
    assert ours.get_potential_energy() == pytest.approx(theirs.get_potential_energy(), abs=2e-5)
    assert our_levels.gap_eV == pytest.approx(their_levels.gap_eV, abs=1e-3)


@pytest.mark.parametrize("kpts", [MESH, [[0.25, 0.1, 0.3]]])
def test_the_calculators_forces_are_its_energys_derivatives(cpmd, tmp_path, kpts):
    atoms, shift = INSULATOR.copy(), np.array([0.005, -0.003, 0.002])
    atoms.calc = engine_for(atoms, kpts=kpts).calculator(atoms, tmp_path)
    force, energies = atoms.get_forces()[1], []
    for sign in (-1, 1):
        atoms.positions[1] = INSULATOR.positions[1] + sign * shift
        energies.append(atoms.get_potential_energy())
    assert force @ shift == pytest.approx((energies[0] - energies[1]) / 2, rel=0.005)


def test_too_few_states_are_refused(cpmd, tmp_path):
    engine = engine_for(METAL, system=["STATES", "4"], method="free-energy", kpts=MESH)
    with pytest.raises(RunError, match=r"engine\.keywords: {system: \[STATES, \d+"):
        engine.calculator(METAL, tmp_path, 3000).get_potential_energy(METAL)


def test_the_advised_block_keeps_the_kpoints():
    spec = load_spec("phosphorus-quick", [])
    spec = spec.model_copy(update={"engine": spec.engine | {"kpts": read_kpts([2, 2, 2])}})
    advice = cpmd_advice(spec)
    assert "cannot vary the cell" in advice
    advised = load_spec("phosphorus-quick", [advice.split("'")[1]])
    assert advised.engine["kpts"] == spec.engine["kpts"]
