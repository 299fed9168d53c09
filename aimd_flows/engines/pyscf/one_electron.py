"""Overlap, kinetic and non-local pseudopotential matrices at the Γ point, and their gradients."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from aimd_flows.engines.pyscf.system import Gradient, Group, Pairs, System
from aimd_flows.engines.pyscf.two_centre import IntegralTable, integral_table


@dataclass(frozen=True)
class _Tile:
    """The part of a matrix that lies between two elements."""

    table: IntegralTable
    left: Group
    right: Group
    columns: slice


class _LatticeSum:
    """A matrix of two-centre integrals, summed over the given pairs."""

    def __init__(self, system: System, tiles: list[_Tile], pairs: Pairs, columns: int) -> None:
        self._atoms = system.size
        self._parts = []
        self.matrix = np.zeros((system.functions, columns))
        for tile in tiles:
            left, right = tile.left.atoms, tile.right.atoms
            inside = np.isin(pairs.first, left) & np.isin(pairs.second, right)
            own = pairs.where(inside & (pairs.distances < tile.table.reach))
            block = np.searchsorted(left, own.first) * len(right) + np.searchsorted(
                right, own.second
            )
            blocks = tile.table.blocks(own.vectors, block, len(left) * len(right))
            view = self._by_atom_pair(self.matrix, tile)
            view[...] = blocks.reshape(view.shape)
            self._parts.append((tile, own, block))

    @staticmethod
    def _by_atom_pair(matrix: np.ndarray, tile: _Tile) -> np.ndarray:
        """A view of the tile as (left atom, right atom, left function, right function)."""
        shape = len(tile.left.atoms), tile.left.species.functions, len(tile.right.atoms), -1
        return matrix[tile.left.functions, tile.columns].reshape(shape).swapaxes(1, 2)

    def gradient(self, weights: np.ndarray) -> Gradient:
        """The gradient of Σ weights × matrix."""
        total = Gradient.zero(self._atoms)
        for tile, pairs, block in self._parts:
            own = self._by_atom_pair(weights, tile)
            own = own.reshape(own.shape[0] * own.shape[1], -1)
            total += pairs.gradient(tile.table.derivatives(pairs.vectors, block, own), self._atoms)
        return total


class OneElectron:
    """`overlap` is S; `hamiltonian` is T + B h Bᵀ, with B the overlaps of basis and projectors."""

    def __init__(self, system: System) -> None:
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
        atoms = np.arange(system.size)
        on_site = Pairs(atoms, atoms, np.zeros((system.size, 3)), np.zeros(system.size))
        mirrored = Pairs(once.second, once.first, -once.vectors, once.distances)

        self._overlap = _LatticeSum(system, overlap, once, system.functions)
        self._kinetic = _LatticeSum(system, kinetic, once, system.functions)
        self._projection = _LatticeSum(
            system, projection, Pairs.joined(once, mirrored, on_site), system.projectors
        )
        self._coupling = block_diag(
            *(np.kron(np.eye(len(g.atoms)), g.species.projector_coupling) for g in system.groups)
        )

        def completed(half: _LatticeSum, tiles: list[_Tile]) -> np.ndarray:
            local = _LatticeSum(system, tiles, on_site, system.functions)
            return half.matrix + half.matrix.T + local.matrix

        overlaps = self._projection.matrix
        self.overlap = completed(self._overlap, overlap)
        self.hamiltonian = (
            completed(self._kinetic, kinetic) + overlaps @ self._coupling @ overlaps.T
        )

    def gradient(self, density_matrix: np.ndarray, energy_weighted: np.ndarray) -> Gradient:
        """The gradient of Tr(D hamiltonian) - Tr(W S) at fixed D and W."""
        projected = density_matrix @ self._projection.matrix @ self._coupling
        return (
            self._kinetic.gradient(2 * density_matrix)
            + self._projection.gradient(2 * projected)
            + self._overlap.gradient(-2 * energy_weighted)
        )
