"""Starting orbitals: from free atoms, or extrapolated from the last solutions.

The extrapolation writes the new overlap integrals as a combination of the earlier ones, and takes
the same combination of the earlier density matrices (after Polack et al., J. Chem. Theory Comput.
17, 6965 (2021)). It assumes no time step, so it serves optimisers and finite differences too.
"""

import numpy as np

from aimd_flows.engines.pyscf.kohn_sham import KohnSham, Space
from aimd_flows.engines.pyscf.mixing import weighted_sum
from aimd_flows.engines.pyscf.occupations import Orbitals
from aimd_flows.engines.pyscf.threads import map_kpoints, matmul

HISTORY = 9
# A strong ridge makes the guess lag, which drifts the energy; a weak one amplifies what earlier
# SCFs left unconverged. Each step takes the ridge that would have predicted the last one best.
_RIDGES = (1e-6, 1e-5, 1e-4, 1e-3)
_SAMPLED_ROWS = 7  # every seventh row is enough to compare ridges
_UNRELATED = 0.2  # misfit (RMS an atom) beyond which free atoms are the better guess


def free_atoms(problem: KohnSham) -> list[Orbitals]:
    """Natural orbitals of the superposed atomic densities."""
    groups = problem.system.groups
    occupations = np.concatenate(
        [np.tile(group.species.atomic_occupations(), len(group.atoms)) for group in groups]
    )
    filled = np.flatnonzero(occupations)

    def natural(space: Space) -> Orbitals:
        functions = (space.orthonormal[filled] * space.norms).conj().T
        vectors, roots, _ = np.linalg.svd(functions * np.sqrt(occupations[filled]), False)
        return Orbitals(vectors, roots**2)

    return map_kpoints(natural, problem.spaces)


def _natural_orbitals(space: Space, lowdin: np.ndarray, count: int) -> Orbitals:
    """The most occupied. The rest are so nearly empty that two subspace iterations find them."""
    lowdin = lowdin if np.iscomplexobj(space.core) else lowdin.real
    size = len(space.norms)
    vectors = np.random.default_rng(0).standard_normal((size, min(count, size)))
    for _ in range(2):
        vectors = np.linalg.qr(space.from_lowdin(matmul(lowdin, space.to_lowdin(vectors)))).Q
    spanned = space.to_lowdin(vectors)
    occupations, rotation = np.linalg.eigh(spanned.conj().T @ matmul(lowdin, spanned))
    return Orbitals(vectors @ rotation[:, ::-1], np.maximum(occupations[::-1], 0.0))


def _fingerprint(problem: KohnSham) -> np.ndarray:
    """The overlaps of each atom's first function with all others, at the first k-point."""
    space, groups = problem.spaces[0], problem.system.groups
    firsts = np.vstack([space.orthonormal[g.functions][:: g.species.functions] for g in groups])
    rows = (firsts * space.norms**2) @ space.orthonormal.conj().T
    return rows.ravel().view(float) / np.sqrt(problem.system.size)


class History:
    """Recent density matrices, newest first, in Löwdin's basis, which moves with the atoms.

    Each entry has those of all k-points, one below the other.
    """

    def __init__(self) -> None:
        self.fingerprints: list[np.ndarray] = []
        self.density_matrices: list[np.ndarray] = []
        self.orbital_count = 0

    def record(self, problem: KohnSham, state: list[Orbitals]) -> None:
        def lowdin(space: Space, orbitals: Orbitals) -> np.ndarray:
            matrix = Orbitals(
                space.to_lowdin(orbitals.vectors), orbitals.occupations
            ).density_matrix
            return matrix.astype(np.complex64 if np.iscomplexobj(matrix) else np.float32)

        self.fingerprints = [_fingerprint(problem), *self.fingerprints][:HISTORY]
        newest = np.vstack(map_kpoints(lowdin, problem.spaces, state))
        self.density_matrices = [newest, *self.density_matrices][:HISTORY]
        self.orbital_count = max(len(orbitals.occupations) for orbitals in state)

    def extrapolate(self, problem: KohnSham) -> list[Orbitals] | None:
        """None if no earlier configuration resembles this one."""
        if not self.fingerprints:
            return None
        known, wanted = np.array(self.fingerprints), _fingerprint(problem)
        weights = _weights(known, wanted, self._best_ridge())
        if np.linalg.norm(wanted - weights @ known) > _UNRELATED:
            return None
        matrices = np.split(weighted_sum(weights, self.density_matrices), len(problem.spaces))
        return map_kpoints(
            lambda space, matrix: _natural_orbitals(space, matrix, self.orbital_count),
            problem.spaces,
            matrices,
        )

    def _best_ridge(self) -> float:
        if len(self.fingerprints) < 3:
            return _RIDGES[-1]
        newest, *earlier = (matrix[::_SAMPLED_ROWS] for matrix in self.density_matrices)

        def miss(ridge: float) -> float:
            weights = _weights(np.array(self.fingerprints[1:]), self.fingerprints[0], ridge)
            return float(np.linalg.norm(weighted_sum(weights, earlier) - newest))

        return min(_RIDGES, key=miss)


def _weights(known: np.ndarray, wanted: np.ndarray, ridge: float) -> np.ndarray:
    """Weights that sum to one and bring the rows of `known` nearest to `wanted`."""
    steps = known[1:] - known[0]
    normal = steps @ steps.T + ridge**2 * np.eye(len(steps))
    weights = np.linalg.solve(normal, steps @ (wanted - known[0]))
    return np.array([1 - weights.sum(), *weights])
