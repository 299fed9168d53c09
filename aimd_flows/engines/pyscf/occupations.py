"""Fermi-Dirac filling of spin-restricted levels, two electrons a level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aimd_flows.analysis.electronic.fermi import entropy, fermi_dirac, weighted_fermi_level

NEGLIGIBLE_OCCUPATION = 1e-6
_EMPTY_LEVELS = 4  # carried beyond the last occupied one, so that the gap is always exact


@dataclass(frozen=True)
class Orbitals:
    """At one k-point: orthonormal columns, in the orthogonalised basis, and their electrons."""

    vectors: np.ndarray
    occupations: np.ndarray

    @property
    def weighted(self) -> np.ndarray:
        return self.vectors * self.occupations

    @property
    def density_matrix(self) -> np.ndarray:
        root = self.vectors * np.sqrt(self.occupations)
        return root @ root.conj().T

    @property
    def entropy(self) -> float:
        return entropy(self.occupations)


def merged(levels: Sequence[np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The levels of all k-points in ascending order, and the weight of each."""
    every = np.concatenate(levels)
    order = np.argsort(every, kind="stable")
    return every[order], np.repeat(weights, [len(own) for own in levels])[order]


def shared_fermi_level(
    levels: Sequence[np.ndarray], weights: np.ndarray, electrons: int, kT: float
) -> float:
    return weighted_fermi_level(*merged(levels, weights), electrons, kT)


def thermal_occupations(
    levels: Sequence[np.ndarray], weights: np.ndarray, electrons: int, kT: float
) -> list[np.ndarray]:
    """Of each k-point's ascending levels, without those that stay empty."""
    fermi = shared_fermi_level(levels, weights, electrons, kT)
    occupied = [np.count_nonzero(fermi_dirac(x, fermi, kT) > NEGLIGIBLE_OCCUPATION) for x in levels]
    kept = [
        own[: max(count + 1, electrons // 2 + _EMPTY_LEVELS)]
        for own, count in zip(levels, occupied, strict=True)
    ]
    fermi = shared_fermi_level(kept, weights, electrons, kT)
    return [fermi_dirac(own, fermi, kT) for own in kept]
