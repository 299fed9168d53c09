"""Self-consistency by defect correction between a fine and a coarse grid.

A cycle evaluates the Fock matrix exactly on the present orbitals, completes it with the coarse
model, and lets that model find the self-consistent response. Most iterations thus run on the
coarse grid, while the fixed point is that of the fine grid alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aimd_flows.engines.pyscf.coarse import CoarseModel
from aimd_flows.engines.pyscf.kohn_sham import Evaluation, KohnSham
from aimd_flows.engines.pyscf.mixing import PulayMixer
from aimd_flows.engines.pyscf.occupations import Orbitals, fill

# The coarse model is itself a few percent off, so solving it further gains nothing.
_COARSE_REDUCTION = 0.02
# After a larger change than this, the model is built anew from the fine potential.
_STALE_MODEL = 1e-2


class NotConverged(Exception):
    """One attempt failed; the message says how."""


@dataclass(frozen=True)
class Controls:
    mixing: float
    cycles: int
    coarse_iterations: int


@dataclass(frozen=True)
class Solution:
    evaluation: Evaluation
    levels: np.ndarray  # of the orbitals that were evaluated: the occupied and a few more
    improved: Orbitals  # one diagonalisation nearer to self-consistency
    cycles: int
    coarse_iterations: int


def solve(
    problem: KohnSham,
    evaluate: Callable[[Orbitals], Evaluation],
    coarse: CoarseModel,
    orbitals: Orbitals,
    tolerance: float,
    controls: Controls,
) -> Solution:
    """Iterate until a cycle changes the density matrix by less than `tolerance` (RMS an atom)."""
    mesh = coarse.grid.mesh
    iterations, residual, model = 0, np.inf, None
    for cycle in range(1, controls.cycles + 1):
        evaluation = evaluate(orbitals)
        if not np.isfinite(evaluation.fock_columns).all():
            raise NotConverged("the potential was not finite")
        if model is None or residual > _STALE_MODEL:
            potential = mesh.to_real(mesh.low_pass(evaluation.potential_spectrum))
            model = problem.core + problem.orthogonalised(coarse.matrix(potential))
        fock = _with_columns(model, orbitals.vectors, evaluation.fock_columns)
        levels, filled = _thermal_state(problem, fock)
        change = filled.density_matrix - orbitals.density_matrix
        residual = np.linalg.norm(change) / np.sqrt(problem.system.size)
        # A guess is no thermal state, however close its density matrix, so it is never accepted.
        if cycle > 1 and residual < tolerance:
            return Solution(
                evaluation, levels[: len(orbitals.occupations)], filled, cycle, iterations
            )
        del evaluation  # its orbitals on the grid are the largest arrays of all
        orbitals, model, used = _respond(problem, coarse, fock, orbitals, filled, controls)
        iterations += used
    raise NotConverged(f"the residual was still {residual:.1e} after {controls.cycles} cycles")


def _with_columns(model: np.ndarray, vectors: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The symmetric matrix nearest to `model` that maps `vectors` to `columns`."""
    defect = columns - model @ vectors
    half = (defect - vectors @ (vectors.T @ defect) / 2) @ vectors.T
    return model + half + half.T


def _thermal_state(problem: KohnSham, fock: np.ndarray) -> tuple[np.ndarray, Orbitals]:
    levels, vectors = np.linalg.eigh(fock)
    return levels, fill(levels, vectors, problem.system.electrons, problem.kT)


def _respond(
    problem: KohnSham,
    coarse: CoarseModel,
    fock: np.ndarray,
    start: Orbitals,
    filled: Orbitals,
    controls: Controls,
) -> tuple[Orbitals, np.ndarray, int]:
    """Solve F[ρ] = fock + V[ρ] - V[ρ of start] on the coarse grid; `filled` is fock's own state."""

    def density_of(orbitals: Orbitals) -> np.ndarray:
        return coarse.density(problem.orthonormal @ orbitals.vectors, orbitals.occupations)

    density = density_of(start)
    reference = coarse.screening_potential(density)
    mixer = PulayMixer(coarse.grid, controls.mixing)
    residual = density_of(filled) - density
    goal = _COARSE_REDUCTION * mixer.size(residual)
    iterations, responded = 0, fock
    while iterations < controls.coarse_iterations and mixer.size(residual) > goal:
        density = mixer.next(density, residual)
        shift = coarse.matrix(coarse.screening_potential(density) - reference)
        responded = fock + problem.orthogonalised(shift)
        _, filled = _thermal_state(problem, responded)
        residual = density_of(filled) - density
        iterations += 1
    return filled, responded, iterations
