"""Orbitals on the fine grid: their density, and the action of a local potential on them."""

from collections.abc import Iterator

import numpy as np

from aimd_flows.engines.pyscf.bloch import BlochBasis
from aimd_flows.engines.pyscf.system import Gradient
from aimd_flows.engines.pyscf.threads import chunks, parallel_map


class GridOrbitals:
    """Orbitals (columns of `coefficients`) of which at most `capacity` are in memory at once.

    If they all fit, each is transformed once. If not, they are made again block by block.
    """

    def __init__(self, basis: BlochBasis, coefficients: np.ndarray, capacity: int) -> None:
        self._basis, self._coefficients = basis, coefficients
        self._blocks = chunks(coefficients.shape[1], capacity)
        self._fits = len(self._blocks) == 1
        self._kept_values: np.ndarray | None = None
        self._kept_products: tuple[np.ndarray, np.ndarray] | None = None

    def _values(self, block: slice) -> np.ndarray:
        if self._kept_values is not None:
            return self._kept_values
        spectra = self._basis.expand(self._coefficients[:, block])
        # One large array gets huge pages; many small ones cost a tenth of a step in page faults.
        values = np.empty((len(spectra), *self._basis.grid.mesh.shape), self._basis.real)
        parallel_map(
            lambda i: np.copyto(values[i], self._basis.on_grid(spectra[i])), range(len(spectra))
        )
        self._kept_values = values if self._fits else None
        return values

    def density(self, occupations: np.ndarray) -> np.ndarray:
        def of_block(block: slice) -> np.ndarray:
            values, weights = self._values(block), occupations[block].astype(self._basis.real)
            planes = parallel_map(
                lambda plane: np.tensordot(weights, plane * plane, axes=1), values.swapaxes(0, 1)
            )
            return np.array(planes, np.float64)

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

    def _multiply(self, potential: np.ndarray, values: np.ndarray) -> np.ndarray:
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
