"""Each engine as an ASE calculator, over several structures in a row."""

import base64
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.lj import LennardJones
from ase.stress import voigt_6_to_full_3x3_strain

from aimd_flows.engines.lammps.pod import Basis
from aimd_flows.engines.protocol import Resources
from aimd_flows.engines.registry import engine_class, fingerprint, resolve_block
from aimd_flows.errors import InputError
from aimd_flows.mlip.potentials import locate_potential
from aimd_flows.spec.model import model_label
from aimd_flows.structures import p4_liquid

CHEAP_DFT = {"name": "pyscf", "xc": "lda", "basis": "gth-szv", "cutoff": "30 Ry"}


def engine_for(block, atoms):
    return engine_class(block["name"])(resolve_block(block, atoms, Path()), Resources(1, 2.0))


def strained(atoms, voigt):
    atoms = atoms.copy()
    atoms.set_cell(atoms.cell @ voigt_6_to_full_3x3_strain(voigt), scale_atoms=True)
    return atoms


def test_lammps_follows_any_change_of_cell_and_atoms(tmp_path):
    argon = bulk("Ar", cubic=True)
    block = {"name": "lammps", "pair_style": "lj/cut 7.0", "pair_coeff": "* * 0.0104 3.4"}
    engine = engine_for(block, argon)
    calculator = engine.calculator(argon, tmp_path)
    turned = strained(argon, [0.02, -0.03, 0, 0.1, 0, -0.2])
    turned.rotate(40, (1, 2, 3), rotate_cell=True)
    for atoms in argon, turned, bulk("Ar"), bulk("Ar").repeat((2, 6, 1)), argon.repeat(2)[1:]:
        atoms.rattle(0.1, seed=len(atoms))
        exact = LennardJones(sigma=3.4, epsilon=0.0104, rc=7.0)
        assert calculator.get_forces(atoms) == pytest.approx(exact.get_forces(atoms), abs=1e-10)
        assert calculator.get_stress(atoms) == pytest.approx(exact.get_stress(atoms), abs=1e-8)
        fresh, levels = engine.evaluate(atoms, 300, tmp_path)
        assert calculator.get_property("free_energy", atoms) == pytest.approx(
            fresh.get_potential_energy(), rel=1e-12
        )
        assert levels is None
    with pytest.raises(InputError, match="is for Ar, not Kr"):
        calculator.get_forces(bulk("Kr"))


def test_lammps_keeps_its_charges_and_ewald_sum_for_a_new_structure(tmp_path):
    oxide = bulk("GeO2", "fluorite", a=5.0, cubic=True)
    engine = engine_for({"name": "lammps", "potential": "geo2"}, oxide)
    calculator, other = engine.calculator(oxide, tmp_path), strained(oxide, [0.05, 0, 0, 0.1, 0, 0])
    calculator.get_forces(oxide)
    fresh, _ = engine.evaluate(other, 300, tmp_path)
    assert calculator.get_potential_energy(other) == pytest.approx(fresh.get_potential_energy())
    assert calculator.get_stress(other) == pytest.approx(fresh.get_stress(), abs=1e-9)


def test_pyscf_keeps_one_mesh_in_whatever_order_the_strains_come(tmp_path):
    silicon = bulk("Si")
    engine = engine_for(CHEAP_DFT | {"scf_tolerance": "1e-7"}, silicon)
    calculator = engine.calculator(silicon, tmp_path)
    assert calculator.parameters.electronic_temperature_K == 300
    assert engine.calculator(silicon, tmp_path, 900).parameters.electronic_temperature_K == 900
    calculator.get_potential_energy(silicon)
    expanded = strained(silicon, [0.035] * 3 + [0] * 3)
    in_order = calculator.get_potential_energy(expanded)
    resumed = engine.calculator(silicon, tmp_path).get_potential_energy(expanded)
    on_its_own_mesh = engine.calculator(expanded, tmp_path).get_potential_energy(expanded)
    assert resumed == pytest.approx(in_order, abs=1e-8)
    assert abs(on_its_own_mesh - in_order) > 1e-5


def test_a_surrogate_gives_its_own_numbers_or_refuses(tmp_path, ready_labels, released_potentials):
    label = ready_labels("phosphorus")[0]
    settings = {
        "teacher": resolve_block(CHEAP_DFT, label, Path()),
        "electronic_temperature_K": 1500,
        "descriptors": Basis.of("P").model_dump(),
        "budget_s": 1,
        "trusted_grade": 1,
        "label_interval_steps": 10,
        "force_tolerance_eV_per_A": 0.4,
        "pressure_tolerance_GPa": 1,
    }
    surrogate = engine_class("surrogate")
    with pytest.raises(InputError, match="learn.potential: a study needs a finished potential"):
        surrogate(settings, Resources(1, 2.0)).calculator(label, tmp_path)
    content = base64.b64encode(
        locate_potential("phosphorus", released_potentials).read_bytes()
    ).decode()
    engine = surrogate(settings | {"files": {"potential": content}}, Resources(1, 2.0))
    calculator = engine.calculator(label, tmp_path)
    calculator.get_forces(strained(label, [0.1] * 6))
    error = calculator.get_forces(label) - label.get_forces()
    assert 0 < error.std() < label.get_forces().std() / 2


@pytest.mark.parametrize("method", ["bo", "free-energy"])
def test_cpmd_reuses_its_orbitals_and_corrects_its_stress(cpmd, tmp_path, method):
    atoms = p4_liquid(4, 1.6, "fcc", np.random.default_rng(1))
    block = {"name": "cpmd", "method": method, "cutoff": "12 Ry", "pulay_cutoff": "20 Ry"}
    engine = engine_for(block, atoms)
    calculator, moved = engine.calculator(atoms, tmp_path), atoms.copy()
    high, _ = engine_for(block | {"cutoff": "20 Ry", "pulay_cutoff": "30 Ry"}, atoms).evaluate(
        atoms, 300, tmp_path / "high", with_levels=False
    )
    assert calculator.get_stress(atoms)[:3].mean() == pytest.approx(
        high.get_stress()[:3].mean(), abs=2e-5
    )
    moved.rattle(0.03, seed=2)
    fresh, _ = engine.evaluate(moved, 300, tmp_path / "fresh", with_levels=False)
    assert calculator.get_forces(moved) == pytest.approx(fresh.get_forces(), abs=2e-3)
    assert "RESTART WAVEFUNCTION" in (tmp_path / "calculator" / "wavefunction.inp").read_text()


def test_another_packages_engine_says_which_keys_are_only_numerical(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).with_name("plugin"))
    first, quicker, deeper = (
        resolve_block({"name": "morse"} | keys, bulk("Cu"), Path())
        for keys in ({}, {"seconds_per_atom": "1e-6"}, {"depth_eV": "0.5"})
    )
    for identity in (fingerprint, model_label):
        assert identity(first) == identity(quicker) != identity(deeper)
    # These names are harmless only in the engines that ship.
    assert fingerprint(first | {"method": "a"}) != fingerprint(first | {"method": "b"})
