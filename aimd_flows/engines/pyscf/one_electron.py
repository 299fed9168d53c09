"""Overlap, kinetic and non-local pseudopotential matrices at k-points, and their gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csc_array

from aimd_flows.engines.pyscf.system import Gradient, Group, Pairs, System
from aimd_flows.engines.pyscf.threads import parallel_map
from aimd_flows.engines.pyscf.two_centre import IntegralTable, integral_table
from aimd_flows.spec.kpoints import is_real


@dataclass(frozen=True)
class _Tile:
    """The part of a matrix that lies between two elements."""

    table: IntegralTable
    left: Group
    right: Group
    columns: slice


class _LatticeSum:
    """Matrices of two-centre integrals, summed over the given pairs with each k-point's phases."""

    def __init__(
        self, system: System, tiles: list[_Tile], pairs: Pairs, columns: int, points: np.ndarray
    ) -> None:
        self._atoms, self._shape = system.size, (len(points), system.functions, columns)
        self._dtype = float if all(map(is_real, points)) else complex
        self._parts = []
        for tile in tiles:
            left, right = tile.left.atoms, tile.right.atoms
            inside = np.isin(pairs.first, left) & np.isin(pairs.second, right)
            own = pairs.where(inside & (pairs.distances < tile.table.reach))
            block = np.searchsorted(left, own.first) * len(right) + np.searchsorted(
                right, own.second
            )
            phases = np.exp(2j * np.pi * own.shifts @ points.T)
            blocks = len(left) * len(right)
            entries = (
                (phases.real if self._dtype is float else phases).ravel(),
                (block[:, None] + blocks * np.arange(len(points))).ravel(),
                len(points) * np.arange(len(block) + 1),
            )
            self._parts.append((tile, own, csc_array(entries, (len(points) * blocks, len(block)))))

    def matrices(self) -> np.ndarray:
        result: np.ndarray = np.zeros(self._shape, self._dtype)
        for tile, pairs, summing in self._parts:
            view = self._by_atom_pair(result, tile)
            view[...] = tile.table.blocks(pairs.vectors, summing).reshape(view.shape)
        return result

    @staticmethod
    def _by_atom_pair(matrices: np.ndarray, tile: _Tile) -> np.ndarray:
        """A view of the tile as (k-point, left atom, right atom, left function, right function)."""
        left = len(tile.left.atoms), tile.left.species.functions
        own = matrices[:, tile.left.functions, tile.columns]
        return own.reshape(len(own), *left, len(tile.right.atoms), -1).swapaxes(2, 3)

    def gradient(self, weights: np.ndarray) -> Gradient:
        """The gradient of Re Σ conj(weights) × matrices."""
        total = Gradient.zero(self._atoms)
        for tile, pairs, summing in self._parts:
            own = self._by_atom_pair(weights, tile).reshape(summing.shape[0], -1)
            slopes = tile.table.derivatives(pairs.vectors, summing, own)
            total += pairs.gradient(slopes, self._atoms)
        return total


class OneElectron:
    """The overlap S and the Hamiltonian T + B h B†, with B the overlaps of basis and projectors."""

    def __init__(self, system: System, points: np.ndarray) -> None:
        self.points = points
        overlap, kinetic, projection = [], [], []
        for left, right in product(system.groups, repeat=2):
            a, b = left.species, right.species
            overlap.append(_Tile(integral_table(a.shells, b.shells), left, right, right.functions))
            table = integral_table(a.shells, b.shells, kinetic=True)
            kinetic.append(_Tile(table, left, right, right.functions))
            if b.projectors:
                table = integral_table(a.shells, b.projectors)
                projection.append(_Tile(table, left, right, right.projectors))
        once = system.pairs(max(tile.table.reach for tile in overlap + kinetic + projection))
        atoms, nowhere = np.arange(system.size), np.zeros((system.size, 3))
        on_site = Pairs(atoms, atoms, nowhere, np.zeros(system.size), nowhere)
        mirrored = Pairs(once.second, once.first, -once.vectors, once.distances, -once.shifts)
        every = Pairs.joined(once, mirrored, on_site)

        self._overlap = _LatticeSum(system, overlap, once, system.functions, points)
        self._kinetic = _LatticeSum(system, kinetic, once, system.functions, points)
        self._on_site = [
            _LatticeSum(system, tiles, on_site, system.functions, np.zeros((1, 3)))
            for tiles in (overlap, kinetic)
        ]
        self._projection = _LatticeSum(system, projection, every, system.projectors, points)
        self._projected = self._projection.matrices()
        self._coupling = block_diag(
            *(np.kron(np.eye(len(g.atoms)), g.species.projector_coupling) for g in system.groups)
        )

    def matrices(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The overlaps and the Hamiltonians. At a real k-point they are real."""

        def completed(sums: tuple[_LatticeSum, _LatticeSum]) -> np.ndarray:
            half, local = (part.matrices() for part in sums)
            return half + half.conj().mT + local

        halves = self._overlap, self._kinetic
        overlaps, hamiltonians = parallel_map(completed, zip(halves, self._on_site, strict=True))
        hamiltonians += self._projected @ self._coupling @ self._projected.conj().mT
        real = list(map(is_real, self.points))
        return (
            [m.real if r else m for m, r in zip(overlaps, real, strict=True)],
            [m.real if r else m for m, r in zip(hamiltonians, real, strict=True)],
        )

    def gradient(
        self, density_matrices: Sequence[np.ndarray], energy_weighted: Sequence[np.ndarray]
    ) -> Gradient:
        """The gradient of Σ_k Tr(D hamiltonian) - Tr(W S) at fixed D and W."""
        density = 2 * np.array(density_matrices)
        terms = [
            (self._kinetic, density),
            (self._overlap, -2 * np.array(energy_weighted)),
            (self._projection, density @ self._projected @ self._coupling),
        ]
        kinetic, overlap, projection = parallel_map(lambda t: t[0].gradient(t[1]), terms)
        return kinetic + overlap + projection
