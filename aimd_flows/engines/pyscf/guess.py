"""Starting orbitals: from free atoms, or extrapolated from the last solutions.

The extrapolation writes the new overlap integrals as a combination of the earlier ones, and takes
the same combination of the earlier density matrices (after Polack et al., J. Chem. Theory Comput.
17, 6965 (2021)). It assumes no time step, so it serves optimisers and finite differences too.
"""

import numpy as np

from aimd_flows.engines.pyscf.kohn_sham import KohnSham
from aimd_flows.engines.pyscf.occupations import Orbitals

HISTORY = 9
# A strong ridge makes the guess lag, which drifts the energy; a weak one amplifies what earlier
# SCFs left unconverged. Each step takes the ridge that would have predicted the last one best.
_RIDGES = (1e-6, 1e-5, 1e-4, 1e-3)
_SAMPLED_ROWS = 7  # every seventh row is enough to compare ridges
_UNRELATED = 0.2  # misfit (RMS an atom) beyond which free atoms are the better guess


def free_atoms(problem: KohnSham) -> Orbitals:
    """Natural orbitals of the superposed atomic densities."""
    groups = problem.system.groups
    occupations = np.concatenate(
        [np.tile(group.species.atomic_occupations(), len(group.atoms)) for group in groups]
    )
    weighted = (problem.directions * np.sqrt(problem.norms)).T * np.sqrt(occupations)
    return _natural_orbitals(weighted @ weighted.T, int(np.count_nonzero(occupations)))


def _natural_orbitals(density_matrix: np.ndarray, count: int) -> Orbitals:
    occupations, vectors = np.linalg.eigh(density_matrix)
    return Orbitals(vectors[:, ::-1][:, :count], np.maximum(occupations[::-1][:count], 0.0))


def _fingerprint(problem: KohnSham) -> np.ndarray:
    """The overlaps of each atom's first function with all others."""
    overlap, groups = problem.one_electron.overlap, problem.system.groups
    rows = [overlap[g.functions][:: g.species.functions].ravel() for g in groups]
    return np.concatenate(rows) / np.sqrt(problem.system.size)


class History:
    """Recent density matrices, newest first, in Löwdin's basis, which moves with the atoms."""

    def __init__(self) -> None:
        self.fingerprints: list[np.ndarray] = []
        self.density_matrices: list[np.ndarray] = []
        self.orbital_count = 0

    def record(self, problem: KohnSham, orbitals: Orbitals) -> None:
        lowdin = Orbitals(problem.directions @ orbitals.vectors, orbitals.occupations)
        self.fingerprints = [_fingerprint(problem), *self.fingerprints][:HISTORY]
        newest = lowdin.density_matrix.astype(np.float32)
        self.density_matrices = [newest, *self.density_matrices][:HISTORY]
        self.orbital_count = len(orbitals.occupations)

    def extrapolate(self, problem: KohnSham) -> Orbitals | None:
        """None if no earlier configuration resembles this one."""
        if not self.fingerprints:
            return None
        known, wanted = np.array(self.fingerprints), _fingerprint(problem)
        weights = _weights(known, wanted, self._best_ridge())
        if np.linalg.norm(wanted - weights @ known) > _UNRELATED:
            return None
        density_matrix = _combined(weights, self.density_matrices)
        return _natural_orbitals(
            problem.directions.T @ density_matrix @ problem.directions, self.orbital_count
        )

    def _best_ridge(self) -> float:
        if len(self.fingerprints) < 3:
            return _RIDGES[-1]
        newest, *earlier = (matrix[::_SAMPLED_ROWS] for matrix in self.density_matrices)

        def miss(ridge: float) -> float:
            weights = _weights(np.array(self.fingerprints[1:]), self.fingerprints[0], ridge)
            return float(np.linalg.norm(_combined(weights, earlier) - newest))

        return min(_RIDGES, key=miss)


def _weights(known: np.ndarray, wanted: np.ndarray, ridge: float) -> np.ndarray:
    """Weights that sum to one and bring the rows of `known` nearest to `wanted`."""
    steps = known[1:] - known[0]
    normal = steps @ steps.T + ridge**2 * np.eye(len(steps))
    weights = np.linalg.solve(normal, steps @ (wanted - known[0]))
    return np.array([1 - weights.sum(), *weights])


def _combined(weights: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    total = np.zeros(matrices[0].shape)
    for weight, matrix in zip(weights, matrices, strict=True):
        total += weight * matrix
    return total
