"""A cheap model of the local potential's matrix and of its response to the density.

It steers the SCF between evaluations on the fine grid, and leaves no trace in a converged result.
"""

import numpy as np

from aimd_flows.engines.pyscf.bloch import BlochBasis
from aimd_flows.engines.pyscf.mesh import Grid
from aimd_flows.engines.pyscf.system import System
from aimd_flows.engines.pyscf.threads import chunks, parallel_map, parallel_sum

_POINTS_AT_A_TIME = 2048
_ALPHA = 0.8  # over 2/3, for correlation and the gradient correction


class CoarseModel:
    """Every basis function, held in memory on a coarse grid."""

    def __init__(self, system: System, grid: Grid, precision: type[np.floating]) -> None:
        self.grid = grid
        self._values = np.empty((system.functions, grid.mesh.points), precision)
        BlochBasis(system, grid, precision).tabulate(self._values)
        self._blocks = chunks(grid.mesh.points, _POINTS_AT_A_TIME)

    def density(self, coefficients: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        weighted = (coefficients * np.sqrt(occupations)).T.astype(self._values.dtype)

        def part(block: slice) -> np.ndarray:
            orbitals = weighted @ self._values[:, block]
            return np.einsum("ip,ip->p", orbitals, orbitals)

        density = np.concatenate(parallel_map(part, self._blocks), dtype=np.float64)
        return density.reshape(self.grid.mesh.shape)

    def on_grid(self, coefficients: np.ndarray) -> np.ndarray:
        """Orbitals' values, shape (orbitals, points)."""
        rows = coefficients.T.astype(self._values.dtype)
        result = np.empty((len(rows), self.grid.mesh.points), rows.dtype)
        parallel_map(
            lambda block: np.matmul(rows, self._values[:, block], out=result[:, block]),
            self._blocks,
        )
        return result

    def columns(self, potential: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
        """<φ|V|ψ> for orbitals from `on_grid`."""
        weights = (potential.ravel() * self.grid.point_volume).astype(orbitals.dtype)
        return parallel_sum(
            lambda block: self._values[:, block] @ (weights[block] * orbitals[:, block]).T,
            self._blocks,
        )

    def overlap_density(self, coefficients: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
        """Σ_i χ_i ψ_i, for χ given by its coefficients and ψ from `on_grid`."""
        rows = coefficients.T.astype(orbitals.dtype)

        def part(block: slice) -> np.ndarray:
            return np.einsum("ip,ip->p", rows @ self._values[:, block], orbitals[:, block])

        density = np.concatenate(parallel_map(part, self._blocks), dtype=np.float64)
        return density.reshape(self.grid.mesh.shape)

    def screening_potential(self, density: np.ndarray) -> np.ndarray:
        """Hartree plus Xα exchange. A gradient correction on so few points only adds noise."""
        mesh = self.grid.mesh
        hartree = mesh.to_real(self.grid.coulomb * mesh.to_reciprocal(density))
        return hartree - 1.5 * _ALPHA * np.cbrt(3 / np.pi * np.maximum(density, 0.0))

    def matrix(self, potential: np.ndarray) -> np.ndarray:
        """<φ|V|φ'> as AᵀA - BᵀB over the points of each sign, half the work of a plain product."""
        weights = potential.ravel() * self.grid.point_volume
        roots = np.sqrt(np.abs(weights)).astype(self._values.dtype)

        def square(points: np.ndarray) -> np.ndarray:
            scaled = self._values.take(points, axis=1)
            scaled *= roots[points]
            product = scaled @ scaled.T
            return product if weights[points[0]] >= 0 else np.negative(product, out=product)

        signs = np.flatnonzero(weights >= 0), np.flatnonzero(~(weights >= 0))
        blocks = [side[part] for side in signs for part in chunks(len(side), _POINTS_AT_A_TIME)]
        return parallel_sum(square, blocks)
