"""How a thermal state answers a small change of the potential, on the coarse grid.

To first order, δP_ai = δV_ai (f_i − f_a) / (ε_i − ε_a). Only the columns of the occupied orbitals
are needed, and no diagonalisation, so an iteration costs under half of a full one.
"""

import numpy as np

from aimd_flows.engines.pyscf.coarse import CoarseModel
from aimd_flows.engines.pyscf.kohn_sham import KohnSham

_DEGENERATE = 1e-6  # hartree


class LinearResponse:
    def __init__(
        self,
        problem: KohnSham,
        coarse: CoarseModel,
        levels: np.ndarray,
        vectors: np.ndarray,
        occupations: np.ndarray,
    ) -> None:
        """All of a Fock matrix's levels and vectors, and the occupations of the first few."""
        count, shape, self._coarse = len(occupations), coarse.grid.mesh.shape, coarse
        self._coefficients = problem.orthonormal @ vectors
        self._orbitals = coarse.on_grid(self._coefficients[:, :count])
        self._density = np.reshape(
            occupations.astype(self._orbitals.dtype) @ self._orbitals**2, shape
        )
        filling = np.pad(occupations, (0, len(levels) - count))
        self._slopes = -occupations * (1 - occupations / 2) / max(problem.kT, _DEGENERATE)
        spacings = levels[:count] - levels[:, None]
        apart = np.abs(spacings) > _DEGENERATE
        ratios = (occupations - filling[:, None]) / np.where(apart, spacings, 1.0)
        self._factors = np.where(apart, ratios, self._slopes)
        self._factors[count:] *= 2  # these stand for the rows too
        self.first = np.zeros_like(self._factors), self._density  # the answer to no change

    def __call__(self, potential: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """<a|δV|i> for every level a and the occupied ones i, and the density that follows."""
        couplings = self._coefficients.T @ self._coarse.columns(potential, self._orbitals)
        change = self._factors * couplings
        if total := self._slopes.sum():  # the Fermi level moves to keep the electrons
            change[np.diag_indices(len(self._slopes))] -= self._slopes * np.trace(change) / total
        shift = self._coarse.overlap_density(self._coefficients @ change, self._orbitals)
        return couplings, self._density + shift
