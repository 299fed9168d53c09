"""Orbitals on the fine grid: their density, and the action of a local potential on them."""

from collections.abc import Iterator

import numpy as np

from aimd_flows.engines.pyscf.bloch import BlochBasis
from aimd_flows.engines.pyscf.system import Gradient
from aimd_flows.engines.pyscf.threads import chunks, parallel_map, parallel_sum


class GridOrbitals:
    """Orbitals (columns of `coefficients`) of which at most `capacity` are in memory at once.

    If they all fit, each is transformed once. If not, they are made again block by block.
    """

    def __init__(self, basis: BlochBasis, coefficients: np.ndarray, capacity: int) -> None:
        self._basis, self._coefficients = basis, coefficients
        self._blocks = chunks(coefficients.shape[1], capacity)
        self._fits = len(self._blocks) == 1
        self._kept_values: list[np.ndarray] | None = None
        self._kept_products: tuple[np.ndarray, np.ndarray] | None = None

    def _values(self, block: slice) -> list[np.ndarray]:
        values = self._kept_values or parallel_map(
            self._basis.on_grid, self._basis.expand(self._coefficients[:, block])
        )
        self._kept_values = values if self._fits else None
        return values

    def density(self, occupations: np.ndarray) -> np.ndarray:
        def few(terms: list[tuple[float, np.ndarray]]) -> np.ndarray:
            total = np.zeros_like(terms[0][1])
            for occupation, orbital in terms:
                square = orbital * orbital
                square *= occupation
                total += square
            return total

        def of_block(block: slice) -> np.ndarray:
            terms = list(zip(occupations[block].tolist(), self._values(block), strict=True))
            return parallel_sum(few, [terms[part] for part in chunks(len(terms), 4)])

        return np.sum([of_block(block) for block in self._blocks], axis=0)

    def _products(self, potential: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The spectra of Vψ, block by block."""
        if self._kept_products is not None and self._kept_products[0] is potential:
            yield self._blocks[0], self._kept_products[1]
            return
        for block in self._blocks:
            products = self._multiply(potential.astype(self._basis.real), self._values(block))
            if self._fits:
                self._kept_values, self._kept_products = None, (potential, products)
            yield block, products

    def _multiply(self, potential: np.ndarray, values: list[np.ndarray]) -> np.ndarray:
        products = np.empty((len(values), len(self._basis.grid.mesh.sphere)), self._basis.complex)

        def fill(i: int) -> None:
            products[i] = self._basis.spectrum(potential * values[i])

        parallel_map(fill, range(len(values)))
        return products

    def potential_columns(self, potential: np.ndarray) -> np.ndarray:
        """<φ|V|ψ>, shape (functions, orbitals)."""
        return np.hstack([self._basis.project(part) for _, part in self._products(potential)])

    def gradient(self, potential: np.ndarray, occupations: np.ndarray) -> Gradient:
        """∫ V dρ, for the change in ρ on the grid as the basis follows the atoms and the cell."""
        total = Gradient.zero(self._basis.system.size)
        for block, products in self._products(potential):
            weighted = 2 * self._coefficients[:, block] * occupations[block]
            total += self._basis.gradient(weighted, products)
        return total
