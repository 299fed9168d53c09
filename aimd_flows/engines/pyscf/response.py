"""How a thermal state answers a change of the potential, on the coarse grid.

The lowest levels are diagonalised in the new potential, and take in the higher ones to first
order. Only their columns of the potential's matrix are needed, and only a small diagonalisation.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from aimd_flows.engines.pyscf.kohn_sham import Discretisation
from aimd_flows.engines.pyscf.occupations import Orbitals
from aimd_flows.engines.pyscf.threads import map_kpoints, matmul


class Response:
    def __init__(
        self,
        coarse: Discretisation,
        levels: Sequence[np.ndarray],
        vectors: Sequence[np.ndarray],
        counts: list[int],
    ) -> None:
        """All levels and vectors of each Fock matrix, and how many of them count as the lowest."""
        self._coarse, self._levels, self._vectors = coarse, levels, vectors
        self._lowest = coarse.on_grid([own[:, :n] for own, n in zip(vectors, counts, strict=True)])

    def density_of(self, unperturbed: list[Orbitals]) -> np.ndarray:
        return self._coarse.density(self._lowest, unperturbed)

    def __call__(self, potential: np.ndarray) -> list[Orbitals]:
        columns = self._coarse.potential_columns(self._lowest, potential)
        levels, vectors = zip(
            *map_kpoints(_perturbed, self._levels, self._vectors, columns), strict=True
        )
        return self._coarse.problem.filled(levels, vectors)


def _perturbed(
    levels: np.ndarray, vectors: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    count = columns.shape[1]
    couplings = matmul(vectors.conj().T, columns)
    shifted, rotation = np.linalg.eigh(np.diag(levels[:count]) + couplings[:count])
    upwards = matmul(couplings[count:], rotation)
    # The higher levels move too, about as the lowest do on average.
    spacings = levels[count:, None] + couplings.diagonal().real.mean() - shifted
    # As for two levels alone, which keeps the admixture finite when they meet.
    half = np.maximum(spacings, 0.0) / 2
    admixture = -upwards / np.maximum(half + np.hypot(half, np.abs(upwards)), 1e-12)
    # Orthonormalise from the lowest up, so that the nearly empty ones disturb no others.
    factor = np.linalg.cholesky(np.eye(count) + admixture.conj().T @ admixture)
    inverse = solve_triangular(factor, np.eye(count), lower=True, check_finite=False)
    return shifted, matmul(vectors, matmul(np.vstack([rotation, admixture]), inverse.conj().T))
