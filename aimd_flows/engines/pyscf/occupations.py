"""Fermi-Dirac filling of spin-restricted levels, two electrons a level."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, expit, log_expit

NEGLIGIBLE_OCCUPATION = 1e-6
_EMPTY_LEVELS = 4  # carried beyond the last occupied one, so that the gap is always exact
_COLDEST = 1e-7  # hartree; stands in for zero, and shares electrons among degenerate levels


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
        """In units of Boltzmann's constant."""
        filling = np.minimum(self.occupations / 2, 1.0)
        return 2 * float(np.sum(entr(filling) + entr(1 - filling)))


def fermi_level(levels: np.ndarray, electrons: int, kT: float) -> float:
    kT = max(kT, _COLDEST)
    full, odd = divmod(electrons, 2)

    def imbalance(mu: float) -> float:
        # Comparing logarithms keeps the root sharp in a gap, where the count itself is flat.
        excited = np.logaddexp.reduce(log_expit((mu - levels[full:]) / kT))
        holes = np.logaddexp.reduce(log_expit((levels[:full] - mu) / kT))
        return excited - (np.logaddexp(holes, np.log(0.5)) if odd else holes)

    return brentq(imbalance, levels[0] - 40 * kT, levels[-1] + 40 * kT, xtol=1e-15)


def fill(levels: np.ndarray, vectors: np.ndarray, electrons: int, kT: float) -> Orbitals:
    """The thermal state of these ascending levels, without the orbitals that stay empty."""

    def occupations(kept: np.ndarray) -> np.ndarray:
        return 2 * expit((fermi_level(kept, electrons, kT) - kept) / max(kT, _COLDEST))

    occupied = np.count_nonzero(occupations(levels) > NEGLIGIBLE_OCCUPATION)
    count = max(occupied, electrons // 2 + _EMPTY_LEVELS)
    return Orbitals(vectors[:, :count], occupations(levels[:count]))
