"""How a thermal state answers a change of the potential, on the coarse grid.

The lowest levels are diagonalised in the new potential, and take in the higher ones to first
order. Only their columns of the potential's matrix are needed, and only a small diagonalisation.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from aimd_flows.analysis.electronic.fermi import fermi_dirac
from aimd_flows.engines.pyscf.kohn_sham import Discretisation
from aimd_flows.engines.pyscf.occupations import Orbitals, shared_fermi_level
from aimd_flows.engines.pyscf.threads import map_kpoints, matmul

# A large change may fill this share more levels, up to so many hartree above the Fermi level.
_SPARE_LEVELS, _SPARE_RANGE = 0.3, 0.15
_LEAST_BROADENING = 0.01  # a gap narrower than this screens much as a metal does


class Response:
    def __init__(
        self,
        coarse: Discretisation,
        levels: Sequence[np.ndarray],
        vectors: Sequence[np.ndarray],
        unperturbed: list[Orbitals],
        spare: bool,
    ) -> None:
        """All levels and vectors of each Fock matrix, and the thermal state that they give.

        With `spare`, some of the empty levels count among the lowest too.
        """
        self._coarse, self._levels, self._vectors = coarse, levels, vectors
        self.unperturbed = unperturbed
        self._counts = [len(orbitals.occupations) for orbitals in unperturbed]
        if spare:
            highest = self._fermi_level(coarse.problem.kT) + _SPARE_RANGE
            self._counts = [
                int(np.clip(np.searchsorted(own, highest), n, (1 + _SPARE_LEVELS) * n + 2))
                for own, n in zip(levels, self._counts, strict=True)
            ]
        self._lowest = coarse.on_grid(
            [own[:, :n] for own, n in zip(vectors, self._counts, strict=True)]
        )

    def density(self) -> np.ndarray:
        return self._coarse.density(self._lowest, [own.occupations for own in self.unperturbed])

    def fermi_states(self) -> np.ndarray:
        """The local density of states at the Fermi level."""
        kT = max(self._coarse.problem.kT, _LEAST_BROADENING)
        fermi = self._fermi_level(kT)
        fillings = [
            fermi_dirac(x[:n], fermi, kT) for x, n in zip(self._levels, self._counts, strict=True)
        ]
        return self._coarse.density(self._lowest, [f * (1 - f / 2) / kT for f in fillings])

    def _fermi_level(self, kT: float) -> float:
        problem = self._coarse.problem
        return shared_fermi_level(self._levels, problem.weights, problem.system.electrons, kT)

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
