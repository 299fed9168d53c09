"""Every level in a converged potential: at the SCF's own k-points, or at any others."""

from functools import cache, partial

import numpy as np

from aimd_flows.engines.pyscf.grid_basis import BlochBasis, GridBasis
from aimd_flows.engines.pyscf.kohn_sham import Evaluation, Space, spaces_of
from aimd_flows.engines.pyscf.one_electron import OneElectron
from aimd_flows.engines.pyscf.splitting import FINE_TAIL
from aimd_flows.engines.pyscf.threads import chunks, map_kpoints

_POINTS_AT_A_TIME = 16
_SINGLE_PRECISION_NORM = 1e-5  # levels bear a more nearly singular overlap than forces do


def all_levels(evaluation: Evaluation) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each k-point, the levels and their Löwdin weights on each atom."""
    problem = evaluation.problem

    def solved(space: Space, basis: BlochBasis) -> tuple[np.ndarray, np.ndarray]:
        levels, states = np.linalg.eigh(space.fock(basis, evaluation.potential))
        return levels, problem.system.summed_by_atom(np.abs(space.to_lowdin(states)) ** 2).T

    return map_kpoints(solved, problem.spaces, evaluation.fine.bases)


def levels_at(evaluation: Evaluation, points: np.ndarray) -> list[np.ndarray]:
    system, grid = evaluation.problem.system, evaluation.problem.grid
    exact = cache(partial(GridBasis, system, grid, np.float64, FINE_TAIL[np.float64]))

    def solved(basis: GridBasis, space: Space) -> np.ndarray:
        fock = space.fock(basis.at(space.point, keep=False), evaluation.potential)
        return np.linalg.eigvalsh(fock)

    levels = []
    for part in chunks(len(points), _POINTS_AT_A_TIME):
        spaces = spaces_of(OneElectron(system, points[part]))
        # The basis may be nearer to linear dependence here than at any point of the SCF.
        delicate = min(space.norms[0] for space in spaces) < _SINGLE_PRECISION_NORM
        levels += map_kpoints(
            partial(solved, exact() if delicate else evaluation.fine.basis), spaces
        )
    return levels
