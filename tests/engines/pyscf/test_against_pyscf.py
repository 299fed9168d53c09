"""Stock PySCF computes the same things by other means."""

import numpy as np
import pytest
from ase import Atoms
from ase.units import Hartree
from pyscf.pbc import dft
from pyscf.pbc.gto.pseudo import pp_int
from scipy.linalg import eigvalsh

from aimd_flows import PySCFCalculator
from aimd_flows.engines.pyscf.bloch import BlochBasis
from aimd_flows.engines.pyscf.ions import Ions
from aimd_flows.engines.pyscf.mesh import Meshes
from aimd_flows.engines.pyscf.method import resolve_method
from aimd_flows.engines.pyscf.one_electron import OneElectron
from aimd_flows.engines.pyscf.system import System

BASIS = "gth-dzvp-molopt-sr"


# Ge has three s projectors and a d projector, and H has none.
@pytest.mark.parametrize("symbols", ["PCP", "GeHH"])
def test_one_electron_matrices(triclinic, pyscf_cell, symbols):
    triclinic.symbols = symbols
    ours = OneElectron(System(triclinic, resolve_method(triclinic.symbols, "blyp", BASIS)))
    cell = pyscf_cell(triclinic, BASIS, "gth-blyp", precision=1e-12)
    assert ours.overlap == pytest.approx(cell.pbc_intor("int1e_ovlp"), abs=1e-7)
    core = cell.pbc_intor("int1e_kin") + pp_int.get_pp_nl(cell)
    assert ours.hamiltonian == pytest.approx(core, abs=1e-7)


def test_basis_functions_on_the_grid(triclinic, pyscf_cell):
    system = System(triclinic, resolve_method(triclinic.symbols, "blyp", BASIS))
    grid = Meshes(system.cell).grid(system.cell, 500)
    values = np.empty((system.functions, grid.mesh.points))
    BlochBasis(system, grid, np.float64).tabulate(values)
    cell = pyscf_cell(triclinic, BASIS, "gth-blyp", precision=1e-10)
    points = cell.gen_uniform_grids(grid.mesh.shape)[::101]
    assert values.T[::101] == pytest.approx(cell.pbc_eval_gto("GTOval", points), abs=1e-6)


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
    weighted = solution.coefficients * solution.orbitals.occupations
    density_matrix = weighted @ solution.coefficients.T

    cell = pyscf_cell(atoms, "gth-dzvp", pseudo, mesh=solution.problem.grid.mesh.shape)
    theirs = dft.RKS(cell, xc=their_xc)
    core, potential = theirs.get_hcore(), theirs.get_veff(dm=density_matrix)
    their_energy = theirs.energy_tot(density_matrix, core, potential)
    assert energy_eV == pytest.approx(their_energy * Hartree, abs=2e-4)
    levels = eigvalsh(core + potential, theirs.get_ovlp())
    assert ours.get_eigenvalues() == pytest.approx(levels * Hartree, abs=2e-3)
