"""The Kohn-Sham free energy of one configuration as a function of its orbitals."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from aimd_flows.engines.pyscf.functionals import Functional
from aimd_flows.engines.pyscf.grid_basis import BlochBasis, GridBasis
from aimd_flows.engines.pyscf.ions import Ions
from aimd_flows.engines.pyscf.mesh import Grid
from aimd_flows.engines.pyscf.occupations import Orbitals, thermal_occupations
from aimd_flows.engines.pyscf.one_electron import OneElectron
from aimd_flows.engines.pyscf.orbitals import GridOrbitals
from aimd_flows.engines.pyscf.system import Gradient, System
from aimd_flows.engines.pyscf.threads import (
    chunks,
    diagonalised,
    map_kpoints,
    matmul,
    sum_kpoints,
)
from aimd_flows.engines.pyscf.xc import exchange_correlation
from aimd_flows.spec.kpoints import KPoints

# Combinations of basis functions with a smaller norm² than this are dropped as redundant.
_REDUNDANT = 1e-8
_FUNCTIONS_AT_A_TIME = 384


class Space:
    """The basis at one k-point. Orbitals and Fock matrices are expressed in φ `orthonormal`."""

    def __init__(self, point: np.ndarray, overlap: np.ndarray, hamiltonian: np.ndarray) -> None:
        self.point = point
        norms, directions = diagonalised(overlap)
        self.norms = norms[norms > _REDUNDANT]
        self.orthonormal = directions[:, norms > _REDUNDANT] / np.sqrt(self.norms)
        self.core = self.from_basis(matmul(hamiltonian, self.orthonormal))

    def from_basis(self, columns: np.ndarray) -> np.ndarray:
        """Columns <φ|u> in the orthonormal basis."""
        return matmul(self.orthonormal.conj().T, columns)

    def to_basis(self, vectors: np.ndarray) -> np.ndarray:
        """The coefficients of φ."""
        return matmul(self.orthonormal, vectors)

    def to_lowdin(self, vectors: np.ndarray) -> np.ndarray:
        """In Löwdin's basis, whose functions each belong to an atom."""
        return self.to_basis(np.sqrt(self.norms)[:, None] * vectors)

    def from_lowdin(self, vectors: np.ndarray) -> np.ndarray:
        return np.sqrt(self.norms)[:, None] * self.from_basis(vectors)

    def fock(self, basis: BlochBasis, potential: np.ndarray) -> np.ndarray:
        """The whole matrix, in this local potential."""
        fock = self.core.copy()
        for part in chunks(len(fock), _FUNCTIONS_AT_A_TIME):
            columns = GridOrbitals(basis, self.orthonormal[:, part]).potential_columns(potential)
            fock[:, part] += self.from_basis(columns)
        return (fock + fock.conj().T) / 2


def spaces_of(one_electron: OneElectron) -> list[Space]:
    return map_kpoints(Space, one_electron.points, *one_electron.matrices())


class KohnSham:
    """The parts of the problem that depend on the geometry alone.

    A state is a list of `Orbitals`, and like `spaces` and `weights` has an entry for each k-point.
    """

    def __init__(
        self, system: System, grid: Grid, functional: Functional, kT: float, kpoints: KPoints
    ) -> None:
        self.system, self.grid, self.functional, self.kT = system, grid, functional, kT
        self.kpoints, self.weights = kpoints, kpoints.weights
        self.ions = Ions(system, grid)
        self.one_electron = OneElectron(system, kpoints.points)
        self.spaces = spaces_of(self.one_electron)

    def filled(self, levels: Sequence[np.ndarray], vectors: Sequence[np.ndarray]) -> list[Orbitals]:
        """The thermal state of these ascending levels."""
        occupations = thermal_occupations(levels, self.weights, self.system.electrons, self.kT)
        return [Orbitals(v[:, : len(f)], f) for v, f in zip(vectors, occupations, strict=True)]

    def entropy(self, state: list[Orbitals]) -> float:
        return float(self.weights @ [orbitals.entropy for orbitals in state])


class Discretisation:
    """A problem's basis on one grid, at each of its k-points."""

    def __init__(
        self,
        problem: KohnSham,
        grid: Grid,
        precision: type[np.floating],
        tail: float,
        room: np.ndarray,
    ) -> None:
        """`room` is an array of bytes, in which orbitals are held between their uses."""
        self.problem, self.grid, self._room = problem, grid, room
        self.basis = GridBasis(problem.system, grid, precision, tail)
        self.bases = map_kpoints(self.basis.at, [space.point for space in problem.spaces])

    def on_grid(self, vectors: list[np.ndarray], reused: bool = True) -> list[GridOrbitals]:
        """Orbitals that are `reused` take over the room, so any earlier ones must be done with."""
        share = len(self._room) // len(vectors) // 64 * 64 if reused else 0
        return map_kpoints(
            lambda space, basis, own, room: GridOrbitals(basis, space.to_basis(own), room),
            self.problem.spaces,
            self.bases,
            vectors,
            np.split(self._room[: share * len(vectors)], len(vectors)),
        )

    def density(self, on_grid: list[GridOrbitals], occupations: list[np.ndarray]) -> np.ndarray:
        """As a spectrum."""
        values = sum_kpoints(
            lambda own, filling, weight: own.density(weight * filling),
            on_grid,
            occupations,
            self.problem.weights,
        )
        return self.grid.mesh.to_reciprocal(values)

    def density_of(self, state: list[Orbitals]) -> np.ndarray:
        on_grid = self.on_grid([orbitals.vectors for orbitals in state], reused=False)
        return self.density(on_grid, [orbitals.occupations for orbitals in state])

    def potential_columns(
        self, on_grid: list[GridOrbitals], potential: np.ndarray
    ) -> list[np.ndarray]:
        return map_kpoints(
            lambda space, own: space.from_basis(own.potential_columns(potential)),
            self.problem.spaces,
            on_grid,
        )

    def focks(self, potential: np.ndarray) -> list[np.ndarray]:
        return map_kpoints(
            lambda space, basis: space.fock(basis, potential), self.problem.spaces, self.bases
        )


class Evaluation:
    """Density, potential and free energy of a given state, computed on the fine grid."""

    def __init__(self, fine: Discretisation, state: list[Orbitals]) -> None:
        self.problem, self.fine, self.state = fine.problem, fine, state
        problem, grid = self.problem, fine.grid
        self._on_grid = fine.on_grid([orbitals.vectors for orbitals in state])
        self._density = fine.density(self._on_grid, [own.occupations for own in state])
        self._xc = exchange_correlation(problem.functional, grid, self._density)
        self.potential_spectrum = (
            problem.ions.potential + grid.coulomb * self._density + self._xc.potential
        )
        self.potential = grid.mesh.to_real(self.potential_spectrum)
        #: The Fock matrix times the orbitals: all that self-consistency and forces depend on.
        self.fock_columns = fine.potential_columns(self._on_grid, self.potential)
        self._core_energy = 0.0
        each = zip(problem.spaces, problem.weights, state, self.fock_columns, strict=True)
        for space, weight, orbitals, columns in each:
            core = matmul(space.core, orbitals.vectors)
            self._core_energy += weight * np.vdot(orbitals.weighted, core).real
            columns += core

    @cached_property
    def _hartree_terms(self) -> np.ndarray:
        grid = self.problem.grid
        return 0.5 * grid.volume * grid.coulomb * np.abs(self._density) ** 2

    @property
    def free_energy(self) -> float:
        problem, grid = self.problem, self.problem.grid
        return (
            float(self._core_energy)
            + grid.volume * grid.total(self._density.conj() * problem.ions.potential)
            + grid.total(self._hartree_terms)
            + self._xc.energy
            + problem.ions.energy
            - problem.kT * problem.entropy(self.state)
        )

    def gradient(self) -> Gradient:
        """Forces and stress in one pass. They hold at self-consistency."""
        problem, grid = self.problem, self.problem.grid
        total = (
            self._one_electron_gradient()
            + self._grid_gradient()
            + problem.ions.gradient(self._density)
        )
        total.strain += self._xc.strain + grid.total(self._hartree_terms) * np.eye(3)
        total.strain -= grid.strain_derivative(self._hartree_terms * grid.coulomb / (4 * np.pi))
        return total

    def _one_electron_gradient(self) -> Gradient:
        def matrices(
            space: Space, weight: float, orbitals: Orbitals, columns: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            coefficients = space.to_basis(orbitals.vectors)
            weighted = coefficients * (weight * orbitals.occupations)
            half = matmul(weighted, space.to_basis(columns / 2).conj().T)
            return matmul(weighted, coefficients.conj().T), half + half.conj().T

        problem = self.problem
        both = map_kpoints(matrices, problem.spaces, problem.weights, self.state, self.fock_columns)
        return problem.one_electron.gradient(*zip(*both, strict=True))

    def _grid_gradient(self) -> Gradient:
        """∫ V dρ, for the change in ρ on the grid as the basis follows the atoms and the cell."""
        weights, basis = self.problem.weights, self.fine.basis
        fillings = [w * own.occupations for w, own in zip(weights, self.state, strict=True)]
        smooth = map_kpoints(GridOrbitals.smooth_gradient, self._on_grid, fillings)

        def compact(slabs: range) -> Gradient:
            by_value = sum_kpoints(
                lambda own, filling: own.by_compact_values(self.potential, filling, slabs),
                self._on_grid,
                fillings,
            )
            return basis.gradient(by_value, slabs)

        return sum([*smooth, *map(compact, basis.slab_groups())], Gradient.zero(basis.system.size))
