"""Fermi-Dirac filling of spin-restricted levels, two electrons a level."""

from dataclasses import dataclass

import numpy as np

from aimd_flows.analysis.electronic.fermi import entropy, fermi_dirac, fermi_level

NEGLIGIBLE_OCCUPATION = 1e-6
_EMPTY_LEVELS = 4  # carried beyond the last occupied one, so that the gap is always exact


@dataclass(frozen=True)
class Orbitals:
    """Orthonormal columns, in the orthogonalised basis, with the electrons in each."""

    vectors: np.ndarray
    occupations: np.ndarray

    @property
    def density_matrix(self) -> np.ndarray:
        weighted = self.vectors * np.sqrt(self.occupations)
        return weighted @ weighted.T

    @property
    def entropy(self) -> float:
        return entropy(self.occupations)


def fill(levels: np.ndarray, vectors: np.ndarray, electrons: int, kT: float) -> Orbitals:
    """The thermal state of these ascending levels, without the orbitals that stay empty."""

    def occupations(kept: np.ndarray) -> np.ndarray:
        return fermi_dirac(kept, fermi_level(kept, electrons, kT), kT)

    occupied = np.count_nonzero(occupations(levels) > NEGLIGIBLE_OCCUPATION)
    count = max(occupied, electrons // 2 + _EMPTY_LEVELS)
    return Orbitals(vectors[:, :count], occupations(levels[:count]))
