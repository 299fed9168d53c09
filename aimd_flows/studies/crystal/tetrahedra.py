"""Counting states by the linear tetrahedron method, which does not smear them into a gap.

Blöchl, Jepsen and Andersen, PRB 49, 16223 (1994), appendix A.
"""

from itertools import permutations

import numpy as np

_APART_eV = 1e-7  # between corners of equal energy, so that no denominator vanishes


class Tetrahedra:
    """Those of a mesh. `index` says, for each of its points, which row of levels belongs to it."""

    def __init__(self, index: np.ndarray, reciprocal: np.ndarray) -> None:
        # Six tetrahedra share the shortest diagonal of each small cell.
        diagonals = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
        signs = diagonals[np.linalg.norm(diagonals / index.shape @ reciprocal, axis=1).argmin()]
        corners = []
        for axes in permutations(range(3)):
            walk = [index]
            for axis in axes:
                walk.append(np.roll(walk[-1], -signs[axis], axis))
            corners.append(np.stack(walk, axis=-1).reshape(-1, 4))
        self._corners, counts = np.unique(np.sort(np.vstack(corners)), axis=0, return_counts=True)
        self._weights = counts / counts.sum()

    def states_below(self, levels_eV: np.ndarray, energies_eV: np.ndarray) -> np.ndarray:
        """In a cell, with both spins. `levels_eV` is [points, bands]."""
        total = np.zeros(len(energies_eV))
        for band in levels_eV.T:
            corners = np.sort(band[self._corners]) + _APART_eV * np.arange(4)
            total += energies_eV >= corners.max()
            for place in np.flatnonzero((energies_eV > band.min()) & (energies_eV < corners.max())):
                total[place] += self._weights @ _filled_share(corners, energies_eV[place])
        return 2 * total


def _filled_share(corners: np.ndarray, energy: float) -> np.ndarray:
    below = (corners < energy).sum(axis=1)
    shares = (below == 4).astype(float)
    e1, e2, e3, e4 = corners[below == 1].T
    shares[below == 1] = (energy - e1) ** 3 / ((e2 - e1) * (e3 - e1) * (e4 - e1))
    e1, e2, e3, e4 = corners[below == 2].T
    x, bend = energy - e2, (e3 - e1 + e4 - e2) / ((e3 - e2) * (e4 - e2))
    filled = (e2 - e1) ** 2 + 3 * (e2 - e1) * x + 3 * x**2 - bend * x**3
    shares[below == 2] = filled / ((e3 - e1) * (e4 - e1))
    e1, e2, e3, e4 = corners[below == 3].T
    shares[below == 3] = 1 - (e4 - energy) ** 3 / ((e4 - e1) * (e4 - e2) * (e4 - e3))
    return shares
