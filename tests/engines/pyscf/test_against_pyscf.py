"""Stock PySCF computes the same things by other means."""

import numpy as np
import pytest
from ase import Atoms
from ase.units import Hartree
from pyscf.pbc import dft
from pyscf.pbc.gto.pseudo import pp_int
from scipy.linalg import eigvalsh

from aimd_flows import PySCFCalculator
from aimd_flows.engines.pyscf.grid_basis import GridBasis
from aimd_flows.engines.pyscf.ions import Ions
from aimd_flows.engines.pyscf.mesh import Meshes
from aimd_flows.engines.pyscf.method import resolve_method
from aimd_flows.engines.pyscf.one_electron import OneElectron
from aimd_flows.engines.pyscf.orbitals import GridOrbitals
from aimd_flows.engines.pyscf.system import System

BASIS = "gth-dzvp-molopt-sr"
POINTS = np.array([[0, 0, 0], [0.5, 0, 0.5], [0.3, -0.2, 0.5]])


# Ge has three s projectors and a d projector, and H has none.
@pytest.mark.parametrize("symbols", ["PCP", "GeHH"])
def test_one_electron_matrices(triclinic, pyscf_cell, symbols):
    triclinic.symbols = symbols
    system = System(triclinic, resolve_method(triclinic.symbols, "blyp", BASIS))
    overlaps, hamiltonians = OneElectron(system, POINTS).matrices()
    cell = pyscf_cell(triclinic, BASIS, "gth-blyp", precision=1e-12)
    kpts = cell.get_abs_kpts(POINTS)
    assert np.allclose(overlaps, cell.pbc_intor("int1e_ovlp", kpts=kpts), rtol=0, atol=1e-7)
    core = cell.pbc_intor("int1e_kin", kpts=kpts) + np.array(pp_int.get_pp_nl(cell, kpts))
    assert np.allclose(hamiltonians, core, rtol=0, atol=1e-7)
    assert [np.isrealobj(matrix) for matrix in hamiltonians] == [True, True, False]


@pytest.mark.parametrize("point", POINTS)
def test_orbitals_on_the_grid(triclinic, pyscf_cell, point):
    system = System(triclinic, resolve_method(triclinic.symbols, "blyp", BASIS))
    grid = Meshes(system.cell).grid(system.cell, 140)
    basis = GridBasis(system, grid, np.float64, 1e-8)
    assert len(basis.spheres) == 2
    cell = pyscf_cell(triclinic, BASIS, "gth-blyp", precision=1e-10)
    places = cell.gen_uniform_grids(grid.mesh.shape, wrap_around=False)
    functions = cell.pbc_eval_gto("GTOval", places, kpt=cell.get_abs_kpts(point))
    rng = np.random.default_rng(0)
    coefficients, potential = rng.normal(size=(system.functions, 3)), rng.normal(size=len(places))
    if point[0] == 0.3:
        coefficients = coefficients + 1j * rng.normal(size=coefficients.shape)
    theirs, ours = functions @ coefficients, GridOrbitals(basis.at(point), coefficients)
    occupations = np.array([2.0, 1.0, 0.5])
    assert ours.density(occupations).ravel() == pytest.approx(
        abs(theirs) ** 2 @ occupations, abs=1e-5
    )
    columns = grid.point_volume * functions.conj().T @ (potential[:, None] * theirs)
    assert ours.potential_columns(potential.reshape(grid.mesh.shape)) == pytest.approx(
        columns, abs=1e-7
    )


def test_ewald_energy(triclinic, pyscf_cell):
    system = System(triclinic, resolve_method(triclinic.symbols, "blyp", BASIS))
    ions = Ions(system, Meshes(system.cell).grid(system.cell, 20))
    expected = pyscf_cell(triclinic, BASIS, "gth-blyp", precision=1e-12).ewald()
    assert ions.energy == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("xc", "their_xc", "pseudo"),
    [
        ("lda", "LDA_XC_TETER93", "gth-pade"),
        ("blyp", "blyp", "gth-blyp"),
        ("bp86", "bp86", "gth-bp"),
        ("pbe", "pbe", "gth-pbe"),
    ],
)
def test_our_solution_is_self_consistent_in_pyscf(pyscf_cell, xc, their_xc, pseudo):
    """One Fock build on our density matrix gives our energy and our levels back."""
    cell = [[4.3, 0.1, 0], [0.5, 4.4, 0.2], [0, -0.4, 4.6]]
    atoms = Atoms("P2", [[0, 0, 0], [1.3, 1.1, 1.2]], cell=cell, pbc=True)
    atoms.calc = ours = PySCFCalculator(xc, "gth-dzvp", 150, 5000, scf_tolerance=1e-6)
    energy_eV = atoms.get_potential_energy() + ours.results["entropy_term"]
    solution = ours._solution.evaluation
    basis = solution.problem.spaces[0].orthonormal
    density_matrix = basis @ solution.state[0].density_matrix @ basis.T

    cell = pyscf_cell(atoms, "gth-dzvp", pseudo, mesh=solution.problem.grid.mesh.shape)
    theirs = dft.RKS(cell, xc=their_xc)
    core, potential = theirs.get_hcore(), theirs.get_veff(dm=density_matrix)
    their_energy = theirs.energy_tot(density_matrix, core, potential)
    assert energy_eV == pytest.approx(their_energy * Hartree, abs=2e-4)
    levels = eigvalsh(core + potential, theirs.get_ovlp())
    assert ours.get_eigenvalues() == pytest.approx(levels * Hartree, abs=2e-3)
