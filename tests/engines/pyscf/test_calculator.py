from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.calculators.mixing import LinearCombinationCalculator
from ase.units import GPa, Hartree, kB
from scipy.spatial.transform import Rotation
from scipy.special import expit

from aimd_flows import PySCFCalculator
from aimd_flows.engines.pyscf import attempts
from aimd_flows.engines.pyscf.memory import Sizes
from aimd_flows.engines.pyscf.method import resolve_method, unchecked_defaults
from aimd_flows.engines.pyscf.system import System
from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.kpoints import kpoints_of

SETTINGS = {"basis": "gth-dzvp-molopt-sr", "cutoff_Ry": 80, "electronic_temperature_K": 6000}


def solved(atoms, **changes):
    atoms = atoms.copy()
    atoms.calc = PySCFCalculator(**SETTINGS | changes)
    atoms.get_potential_energy()
    return atoms


def assert_same(atoms, other, force_eV_A=2e-3):
    assert atoms.get_potential_energy() == pytest.approx(other.get_potential_energy(), abs=2e-4)
    assert atoms.get_forces() == pytest.approx(other.get_forces(), abs=force_eV_A)
    assert atoms.get_stress() == pytest.approx(other.get_stress(), abs=0.01 * GPa)


@pytest.mark.parametrize("xc", ["blyp", "lda", "bp86", "pbe"])
def test_forces_and_stress_are_derivatives_of_the_free_energy(triclinic, xc):
    atoms = solved(triclinic, xc=xc, scf_tolerance=1e-7)
    assert atoms.calc.results["entropy_term"] > 0.1
    forces, stress = atoms.get_forces(), atoms.get_stress()
    # Short enough that no grid point crosses rs = 1, where BP86's energy has a step.
    assert forces == pytest.approx(calculate_numerical_forces(atoms, 2e-5), abs=1e-4)
    assert stress == pytest.approx(calculate_numerical_stress(atoms, 5e-5), abs=1e-3 * GPa)


def test_forces_stay_derivatives_with_a_vacuum():
    atoms = Atoms("P2", [[0, 0, 0], [1.2, 1.1, 1.2]], cell=[10, 10, 10], pbc=True)
    atoms = solved(atoms, electronic_temperature_K=0, cutoff_Ry=60, scf_tolerance=1e-6)
    numerical = calculate_numerical_forces(atoms, 5e-4, iatoms=[1], icarts=[0])
    assert atoms.get_forces()[1, 0] == pytest.approx(numerical[0, 0], abs=1e-3)


def test_entropy_is_the_derivative_by_electronic_temperature(triclinic):
    cold, middle, hot = (solved(triclinic, electronic_temperature_K=t) for t in (5900, 6000, 6100))
    slope = (hot.get_potential_energy() - cold.get_potential_energy()) / 200
    assert middle.calc.results["entropy_term"] == pytest.approx(-6000 * slope, rel=2e-3)


def test_rotation_relabelling_and_lattice_shifts_change_nothing(triclinic):
    rotation = Rotation.random(rng=1).as_matrix()
    moved = triclinic[[1, 2, 0]]
    moved.positions[0] += 3 * moved.cell[1] - moved.cell[2]
    moved.set_cell(moved.cell[[1, 0, 2]])  # and left-handed
    moved.set_cell(moved.cell @ rotation.T, scale_atoms=True)
    before, after = solved(triclinic), solved(moved)
    assert after.get_potential_energy() == pytest.approx(before.get_potential_energy(), abs=2e-4)
    assert after.get_forces() == pytest.approx(
        before.get_forces()[[1, 2, 0]] @ rotation.T, abs=2e-3
    )
    stress = rotation @ before.get_stress(voigt=False) @ rotation.T
    assert after.get_stress(voigt=False) == pytest.approx(stress, abs=0.01 * GPa)


@pytest.mark.parametrize("symbols", ["PCP", "CCP"])  # an even and an odd number of electrons
def test_fermi_level_counts_the_electrons(triclinic, symbols):
    triclinic.symbols = symbols
    calculator = solved(triclinic).calc
    levels, frontier = calculator.get_eigenvalues(), calculator.get_frontier_levels()
    count = 2 * expit((calculator.get_fermi_level() - levels) / (kB * 6000)).sum()
    assert count == pytest.approx(calculator.get_number_of_electrons(), abs=1e-4)
    assert len(levels) == 39
    assert frontier == pytest.approx(levels[: len(frontier)], abs=2e-3)


@pytest.mark.parametrize(("xc", "dispersion"), [("blyp", "d3"), ("bp86", "d3bj"), ("pbe", "d3")])
def test_dispersion_binds_and_brings_its_derivatives(triclinic, xc, dispersion):
    cheap = {"xc": xc, "basis": "gth-szv", "cutoff_Ry": 30}
    both = [PySCFCalculator(dispersion=dispersion, **cheap), PySCFCalculator(**cheap)]
    triclinic.calc = LinearCombinationCalculator(both, [1, -1])
    assert triclinic.get_potential_energy() < -0.1
    # Long steps, because the cutoff of D3's coordination numbers puts tiny jumps in its energy.
    forces, stress = triclinic.get_forces(), triclinic.get_stress()
    assert forces[:1] == pytest.approx(calculate_numerical_forces(triclinic, 2e-3, [0]), abs=1e-4)
    assert stress == pytest.approx(calculate_numerical_stress(triclinic, 1e-3), abs=1e-3 * GPa)


def test_little_memory_gives_the_same_result_in_single_precision(triclinic):
    method = resolve_method(triclinic.symbols, "blyp", SETTINGS["basis"], 80)
    least_GB = Sizes.of(System(triclinic, method), 80, kpoints_of(None, triclinic)).memory_GB
    assert_same(solved(triclinic, max_memory_GB=least_GB, scf_tolerance=1e-5), solved(triclinic))
    with pytest.raises(InputError, match=r"memory: 3 atoms .* at least"):
        solved(triclinic, max_memory_GB=0.9 * least_GB)


def test_threads_do_not_change_the_result(triclinic, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    one = solved(triclinic)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert_same(solved(triclinic), one)


def test_default_tolerance_and_single_precision_are_close_to_exact(triclinic):
    assert_same(solved(triclinic), solved(triclinic, scf_tolerance=1e-8))


def glide(atoms, steps):
    for _ in range(steps):
        atoms.positions += 0.01 * np.array([[1, 0, 0.5], [-1, 1, 0], [0, -1, -0.5]])
        atoms.set_cell(atoms.cell * 1.001, scale_atoms=True)
        atoms.get_forces()


def test_extrapolation_saves_iterations_and_leaves_no_trace(triclinic):
    atoms = solved(triclinic, cutoff_Ry=400)
    first = atoms.calc.results["scf_coarse_iterations"]
    glide(atoms, 6)
    assert atoms.calc.results["scf_iterations"] <= 3
    assert atoms.calc.results["scf_coarse_iterations"] < first
    assert_same(atoms, solved(atoms, cutoff_Ry=400), force_eV_A=0.01)


def test_exported_state_continues_exactly(triclinic, tmp_path):
    atoms = solved(triclinic)
    glide(atoms, 4)
    np.savez(tmp_path / "state.npz", **atoms.calc.export_state())
    twin = atoms.copy()
    twin.calc = PySCFCalculator(**SETTINGS)
    twin.calc.import_state(np.load(tmp_path / "state.npz"))
    glide(atoms, 2)
    glide(twin, 2)
    assert np.array_equal(twin.get_forces(), atoms.get_forces())


def test_a_used_calculator_forgets_other_atoms_settings_and_cells(triclinic):
    atoms = solved(triclinic)
    atoms.calc.set(xc="pbe")
    assert_same(atoms, solved(atoms, xc="pbe"))
    atoms.symbols = "CPP"
    assert_same(atoms, solved(atoms, xc="pbe"))
    atoms.set_cell(atoms.cell * 1.3, scale_atoms=True)
    assert_same(atoms, solved(atoms, xc="pbe"))


def test_nearly_dependent_basis_in_dense_carbon():
    atoms = bulk("C", a=3.3, cubic=True)
    atoms.rattle(0.08, seed=2)
    atoms = solved(atoms, basis="gth-tzv2p-molopt", cutoff_Ry=200, scf_tolerance=1e-5)
    numerical = calculate_numerical_forces(atoms, 2e-3, iatoms=[0], icarts=[0])
    assert atoms.get_forces()[0, 0] == pytest.approx(numerical[0, 0], abs=0.01)


def test_fragments_that_screen_strongly_need_no_safer_attempt():
    atoms = ase.io.read(Path(__file__).parents[2] / "data" / "dft" / "p16-fragments-unlabelled.xyz")
    atoms.calc = PySCFCalculator(cutoff_Ry=50, electronic_temperature_K=1000, scf_tolerance=3e-3)
    atoms.get_potential_energy()
    assert atoms.calc.results["scf_retries"] == 0 and atoms.calc.results["scf_iterations"] <= 6


def test_an_atom_alone_in_a_box_feels_no_force():
    atom = solved(Atoms("H", cell=[6, 6, 6], pbc=True))
    assert atom.get_forces() == pytest.approx(0, abs=1e-4)
    assert atom.get_potential_energy() < -0.43 * Hartree  # exact: -0.5, of which spin is 0.04


def test_d_electrons_need_no_safer_attempt():
    kpts = {"size": (2, 2, 2), "gamma": True}
    copper = solved(bulk("Cu"), xc="pbe", cutoff_Ry=300, electronic_temperature_K=300, kpts=kpts)
    assert copper.calc.results["scf_retries"] == 0 and copper.calc.results["scf_iterations"] <= 6


def test_an_element_with_no_checked_default_is_named():
    lithium = Atoms("Li", cell=[2.8, 2.8, 2.8], pbc=True)
    with pytest.warns(UserWarning, match="no checked default of basis and cutoff for Li"):
        solved(lithium, cutoff_Ry=None)
    (warning,) = unchecked_defaults(resolve_method(["Li"], "pbe", cutoff_Ry=310))
    assert "no checked default basis for Li" in warning
    assert not unchecked_defaults(resolve_method(["Li"], "pbe", "gth-dzvp", cutoff_Ry=310))
    assert not unchecked_defaults(resolve_method(["Mg", "Si", "O"], "pbe"))


def test_a_failed_attempt_is_retried_and_counted(triclinic, monkeypatch):
    expected = solved(triclinic)
    first, *safer = attempts.ATTEMPTS
    hopeless = replace(first, controls=replace(first.controls, cycles=2))
    monkeypatch.setattr(attempts, "ATTEMPTS", (hopeless, *safer))
    atoms = solved(triclinic)
    assert (expected.calc.results["scf_retries"], atoms.calc.results["scf_retries"]) == (0, 1)
    assert_same(atoms, expected)


def test_an_scf_that_cannot_converge_yields_nothing(triclinic, monkeypatch):
    solve = attempts.solve
    monkeypatch.setattr(attempts, "solve", lambda *x: solve(*x[:-1], replace(x[-1], cycles=5)))
    triclinic.calc = PySCFCalculator(basis="gth-szv", cutoff_Ry=30, scf_tolerance=1e-30)
    with pytest.raises(RunError, match="did not converge in 3 attempts"):
        triclinic.get_forces()
    assert triclinic.calc.results == {}
    with pytest.raises(InputError, match="No eigenvalues yet"):
        triclinic.calc.get_eigenvalues()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"xc": "b3lyp"}, "xc: 'b3lyp' is not supported"),
        ({"basis": "cc-pvdz"}, "basis: 'cc-pvdz' is not a GTH"),
        ({"cutoff_Ry": 5}, "cutoff: 5 Ry"),
        ({"cutoff_Ry": "30 Ry"}, "cutoff_Ry: '30 Ry' will not do"),
        ({"dispersion": True}, "dispersion: True will not do"),
        ({"dispersion": "d4"}, "dispersion: 'd4'"),
        ({"xc": "lda", "dispersion": "d3"}, "no parameters for lda"),
        ({"electronic_temperature_K": -1}, "electronic_temperature_K"),
        ({"kpts": (2, 0, 2)}, "kpts: a mesh is three whole numbers"),
        ({"kpts": "baldereschi"}, "kpts: baldereschi needs a cubic"),
        ({"scf_tolerance": 0}, "scf_tolerance"),
    ],
)
def test_bad_settings(triclinic, settings, message):
    with pytest.raises(InputError, match=message):
        solved(triclinic, **settings)


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms("Og", cell=[4, 4, 4], pbc=True), "element Og is not supported"),
        (Atoms("P", cell=[4, 4, 4]), "pbc=True"),
        (Atoms("P", pbc=True), "cell with a volume"),
        (Atoms("P", cell=[4, 4, 4], pbc=True, magmoms=[3]), "magnetic moments.*ase engine"),
        (Atoms("P2", cell=[4, 4, 4], pbc=True), "overlap"),
    ],
)
def test_bad_atoms(atoms, message):
    with pytest.raises(InputError, match=message):
        solved(atoms)
