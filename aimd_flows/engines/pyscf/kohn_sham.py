"""The Kohn-Sham free energy of one configuration as a function of its orbitals."""

from functools import cached_property

import numpy as np

from aimd_flows.engines.pyscf.bloch import BlochBasis
from aimd_flows.engines.pyscf.functionals import Functional
from aimd_flows.engines.pyscf.ions import Ions
from aimd_flows.engines.pyscf.mesh import Grid
from aimd_flows.engines.pyscf.occupations import Orbitals
from aimd_flows.engines.pyscf.one_electron import OneElectron
from aimd_flows.engines.pyscf.orbitals import GridOrbitals
from aimd_flows.engines.pyscf.system import Gradient, System
from aimd_flows.engines.pyscf.xc import exchange_correlation

# Combinations of basis functions with a smaller norm² than this are dropped as redundant.
_REDUNDANT = 1e-8


class KohnSham:
    """The parts of the problem that depend on the geometry alone.

    Orbitals and Fock matrices are expressed in the orthonormal basis `orthonormal`ᵀ φ.
    """

    def __init__(self, system: System, grid: Grid, functional: Functional, kT: float) -> None:
        self.system, self.grid, self.functional, self.kT = system, grid, functional, kT
        self.ions = Ions(system, grid)
        self.one_electron = OneElectron(system)
        norms, directions = np.linalg.eigh(self.one_electron.overlap)
        self.norms = norms[norms > _REDUNDANT]
        self.directions = directions[:, norms > _REDUNDANT]
        self.orthonormal = self.directions / np.sqrt(self.norms)
        self.core = self.orthogonalised(self.one_electron.hamiltonian)

    def orthogonalised(self, matrix: np.ndarray) -> np.ndarray:
        return self.orthonormal.T @ matrix @ self.orthonormal


class Evaluation:
    """Density, potential and free energy of given orbitals, computed on the fine grid."""

    def __init__(
        self, problem: KohnSham, basis: BlochBasis, orbitals: Orbitals, capacity: int
    ) -> None:
        self.problem, self.orbitals = problem, orbitals
        self._basis, self._capacity = basis, capacity
        grid = problem.grid
        self.coefficients = problem.orthonormal @ orbitals.vectors
        self._on_grid = GridOrbitals(basis, self.coefficients, capacity)
        density = self._on_grid.density(orbitals.occupations)
        self._density = grid.mesh.to_reciprocal(density)
        self._xc = exchange_correlation(problem.functional, grid, density, self._density)
        self.potential_spectrum = (
            problem.ions.potential + grid.coulomb * self._density + self._xc.potential
        )
        self._potential = grid.mesh.to_real(self.potential_spectrum)
        columns = self._on_grid.potential_columns(self._potential)
        self._core_columns = problem.core @ orbitals.vectors
        # The Fock matrix times the orbitals: all that self-consistency and forces depend on.
        self.fock_columns = self._core_columns + problem.orthonormal.T @ columns

    @cached_property
    def _hartree_terms(self) -> np.ndarray:
        grid = self.problem.grid
        return 0.5 * grid.volume * grid.coulomb * np.abs(self._density) ** 2

    @property
    def free_energy(self) -> float:
        problem, grid, orbitals = self.problem, self.problem.grid, self.orbitals
        return (
            float(np.vdot(orbitals.vectors * orbitals.occupations, self._core_columns))
            + grid.volume * grid.total(self._density.conj() * problem.ions.potential)
            + grid.total(self._hartree_terms)
            + self._xc.energy
            + problem.ions.energy
            - problem.kT * orbitals.entropy
        )

    def gradient(self) -> Gradient:
        """Forces and stress in one pass. They hold at self-consistency."""
        problem, grid, occupations = self.problem, self.problem.grid, self.orbitals.occupations
        weighted = self.coefficients * occupations
        energy_weighted = weighted @ (problem.orthonormal @ self.fock_columns).T
        total = (
            problem.one_electron.gradient(
                weighted @ self.coefficients.T, (energy_weighted + energy_weighted.T) / 2
            )
            + self._on_grid.gradient(self._potential, occupations)
            + problem.ions.gradient(self._density)
        )
        total.strain += self._xc.strain + grid.total(self._hartree_terms) * np.eye(3)
        total.strain -= grid.strain_derivative(self._hartree_terms * grid.coulomb / (4 * np.pi))
        return total

    def all_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """Every level in this potential, and its Löwdin weight on each atom.

        It costs a few evaluations, so it is made on request.
        """
        problem, vectors = self.problem, self.orbitals.vectors
        rest = np.linalg.qr(vectors, mode="complete").Q[:, vectors.shape[1] :]
        columns = [self.fock_columns]
        if rest.size:
            # No more at once than the SCF itself held, to keep its peak memory.
            capacity = min(self._capacity, vectors.shape[1])
            others = GridOrbitals(self._basis, problem.orthonormal @ rest, capacity)
            local = problem.orthonormal.T @ others.potential_columns(self._potential)
            columns.append(problem.core @ rest + local)
        fock = np.hstack(columns) @ np.hstack([vectors, rest]).T
        levels, states = np.linalg.eigh((fock + fock.T) / 2)
        return levels, problem.system.summed_by_atom((problem.directions @ states) ** 2).T
