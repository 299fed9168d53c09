"""A mesh against the supercell that it stands for, and against finite differences."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.units import GPa

from aimd_flows import PySCFCalculator
from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.errors import InputError

CHEAP = {"xc": "pbe", "basis": "gth-szv", "cutoff_Ry": 40, "electronic_temperature_K": 3000}


def distorted(element):
    atoms = bulk("Si") if element == "Si" else bulk("Al", "hcp", a=2.86)
    atoms.rattle(0.08, seed=1)
    atoms.set_cell(atoms.cell @ [[1, 0.02, 0], [0, 0.98, 0.03], [0, 0, 1.01]], scale_atoms=True)
    return atoms


def solved(atoms, kpts, **changes):
    atoms = atoms.copy()
    atoms.calc = PySCFCalculator(kpts=kpts, **CHEAP | changes)
    atoms.get_potential_energy()
    return atoms


def spectrum(calculator):
    weights = calculator.get_k_point_weights()
    levels = [calculator.get_eigenvalues(k) for k in range(len(weights))]
    return Eigenvalues.over_kpoints(0, levels, weights, 0.0, calculator.get_number_of_electrons())


@pytest.mark.parametrize(("element", "size"), [("Si", (2, 2, 2)), ("Al", (3, 2, 1))])
def test_a_mesh_is_the_supercell_at_gamma(element, size):
    atoms, cells = distorted(element), np.prod(size)
    mesh = solved(atoms, {"size": size, "gamma": True}, cutoff_Ry=100)
    large = solved(atoms.repeat(size), None, cutoff_Ry=100)
    energies = [x.get_potential_energy() / len(x) for x in (mesh, large)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-4)
    assert np.tile(mesh.get_forces(), (cells, 1)) == pytest.approx(large.get_forces(), abs=2e-3)
    assert mesh.get_stress() == pytest.approx(large.get_stress(), abs=0.01 * GPa)
    assert mesh.calc.get_gap() == pytest.approx(large.calc.get_gap(), abs=1e-3)
    assert mesh.calc.get_fermi_level() == pytest.approx(large.calc.get_fermi_level(), abs=1e-3)
    merged = spectrum(mesh.calc)
    levels = np.repeat(merged.levels_eV, np.rint(cells * merged.weights).astype(int))
    assert levels == pytest.approx(large.calc.get_eigenvalues()[: len(levels)], abs=2e-3)


@pytest.mark.parametrize("cutoff_Ry", [30, 60])  # all plane waves, and with compact parts
def test_forces_and_stress_are_derivatives_at_real_and_complex_points(cutoff_Ry):
    kpts = {"points": [[0.5, 0, 0.5], [0.3, -0.2, 0.5]], "weights": [1, 2]}
    settings = {"basis": "gth-dzvp-molopt-sr", "electronic_temperature_K": 8000}
    atoms = solved(distorted("Si"), kpts, cutoff_Ry=cutoff_Ry, scf_tolerance=1e-7, **settings)
    assert atoms.calc.results["entropy_term"] > 0.01
    forces, stress = atoms.get_forces(), atoms.get_stress()
    numerical = calculate_numerical_forces(atoms, 1e-4, iatoms=[0])
    assert forces[:1] == pytest.approx(numerical, abs=1e-4)
    assert stress == pytest.approx(calculate_numerical_stress(atoms, 5e-5), abs=1e-3 * GPa)


def test_bands_pass_through_the_levels_of_the_mesh_and_its_images():
    calculator = solved(distorted("Si"), (3, 1, 2)).calc
    points = calculator.get_ibz_k_points()
    assert len(points) == 3
    expected = [calculator.get_eigenvalues(k) for k in range(3)]
    assert calculator.get_bands([1, 0, -2] - points) == pytest.approx(np.array(expected), abs=1e-3)
    with pytest.raises(InputError, match="points: give rows of three"):
        calculator.get_bands([0, 0, 0])
    with pytest.raises(InputError, match="kpt: give 0 to 2"):
        calculator.get_eigenvalues(3)


def glide(atoms, steps):
    for _ in range(steps):
        atoms.positions -= [[0.02, 0.02, 0.02], [0.015, 0.02, 0.025]]
        atoms.wrap()
        atoms.get_forces()


def test_an_atom_may_leave_the_cell_and_a_saved_state_continues_exactly(tmp_path):
    start = distorted("Al")
    start.translate(0.09 * np.ones(3) - start.positions[0])
    atoms = solved(start, (2, 2, 1))
    cold = atoms.calc.results["scf_iterations"]
    glide(atoms, 4)
    np.savez(tmp_path / "state.npz", **atoms.calc.export_state())
    twin = atoms.copy()
    twin.calc = PySCFCalculator(kpts=(2, 2, 1), **CHEAP)
    twin.calc.import_state(np.load(tmp_path / "state.npz"))
    glide(atoms, 1)
    glide(twin, 1)
    assert atoms.get_scaled_positions()[0, 2] > 0.9
    assert atoms.calc.results["scf_iterations"] < cold
    assert np.array_equal(twin.get_forces(), atoms.get_forces())
    assert atoms.get_forces() == pytest.approx(solved(atoms, (2, 2, 1)).get_forces(), abs=5e-3)


def test_a_used_calculator_follows_a_new_mesh_and_a_spacing_follows_the_cell():
    atoms = solved(Atoms("Al", cell=[2.7, 2.7, 2.7], pbc=True), (2, 1, 1))
    atoms.calc.set(kpts={"spacing": "1.2 1/A"})
    assert atoms.get_potential_energy() == pytest.approx(
        solved(atoms, (2, 2, 2)).get_potential_energy(), abs=1e-5
    )
    atoms.set_cell([2.7, 2.7, 2.4])
    assert atoms.get_potential_energy() == pytest.approx(
        solved(atoms, (2, 2, 3)).get_potential_energy(), abs=1e-5
    )


def test_pbe_converges_with_nuclei_on_grid_points_where_the_density_vanishes():
    sheet = graphene(vacuum=3)
    sheet.pbc = True
    sheet.calc = PySCFCalculator("pbe", kpts={"size": (4, 4, 1), "gamma": True})
    assert sheet.get_forces() == pytest.approx(0, abs=0.01)
    assert sheet.calc.results["scf_retries"] == 0


def test_a_closed_gap_with_no_smearing_is_warned_of():
    with pytest.warns(UserWarning, match="gap is closed"):
        solved(bulk("Al"), (4, 4, 4), xc="lda", electronic_temperature_K=0)
