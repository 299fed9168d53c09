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
from aimd_flows.engines.pyscf.response import LinearResponse

# The coarse model is itself a few percent off, so solving it much further gains nothing.
_COARSE_REDUCTION = 0.02
_MOST_REDUCTION = 0.004
_MARGIN = 0.15  # of the tolerance: what a linear response aims to leave
# A larger change than this is not linear, and the model is then built anew.
_STALE_MODEL = 1e-2
# What the mixing leaves comes back in the next cycle, enlarged by as much as the electrons screen.
# The reductions above allow for this much; metallic fragments screen up to a hundredfold.
_USUAL_SCREENING = 4.0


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
        levels, vectors = np.linalg.eigh(fock)
        filled = fill(levels, vectors, problem.system.electrons, problem.kT)
        change = filled.density_matrix - orbitals.density_matrix
        residual = np.linalg.norm(change) / np.sqrt(problem.system.size)
        # A guess is no thermal state, however close its density matrix, so it is never accepted.
        if cycle > 1 and residual < tolerance:
            return Solution(
                evaluation, levels[: len(orbitals.occupations)], filled, cycle, iterations
            )
        del evaluation  # its orbitals on the grid are the largest arrays of all
        start = coarse.density(problem.orthonormal @ orbitals.vectors, orbitals.occupations)
        if residual > _STALE_MODEL:
            model, used = _respond(problem, coarse, fock, start, filled, controls)
        else:
            response = LinearResponse(problem, coarse, levels, vectors, filled.occupations)
            reduction = max(_MOST_REDUCTION, _MARGIN * tolerance / max(residual, tolerance))
            couplings, used = _screened(
                coarse, start, response.first, response, controls, reduction
            )
            del response  # it holds orbitals on the coarse grid
            shifted = fock @ filled.vectors + vectors @ couplings
            model = _with_columns(fock, filled.vectors, shifted)
        orbitals = _thermal_state(problem, model)
        iterations += used
    raise NotConverged(f"the residual was still {residual:.1e} after {controls.cycles} cycles")


def _with_columns(model: np.ndarray, vectors: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The symmetric matrix nearest to `model` that maps `vectors` to `columns`."""
    defect = columns - model @ vectors
    half = (defect - vectors @ (vectors.T @ defect) / 2) @ vectors.T
    return model + half + half.T


def _thermal_state(problem: KohnSham, fock: np.ndarray) -> Orbitals:
    return fill(*np.linalg.eigh(fock), problem.system.electrons, problem.kT)


def _respond(
    problem: KohnSham,
    coarse: CoarseModel,
    fock: np.ndarray,
    start: np.ndarray,
    filled: Orbitals,
    controls: Controls,
) -> tuple[np.ndarray, int]:
    """The self-consistent fock + V[ρ] - V[start]. `filled` is fock's own state."""

    def density_of(orbitals: Orbitals) -> np.ndarray:
        return coarse.density(problem.orthonormal @ orbitals.vectors, orbitals.occupations)

    def answer(potential: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        responded = fock + problem.orthogonalised(coarse.matrix(potential))
        return responded, density_of(_thermal_state(problem, responded))

    return _screened(coarse, start, (fock, density_of(filled)), answer, controls, _COARSE_REDUCTION)


def _screened(
    coarse: CoarseModel,
    density: np.ndarray,
    first: tuple[np.ndarray, np.ndarray],
    answer: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    controls: Controls,
    reduction: float,
) -> tuple[np.ndarray, int]:
    """Mix densities to self-consistency, and give the last matrix and the number of iterations.

    `answer` gives a matrix and a density for a change of the potential, and `first` is for none.
    """
    reference = coarse.screening_potential(density)
    mixer = PulayMixer(coarse.grid, controls.mixing)
    (matrix, output), iterations, start = first, 0, density
    unscreened = mixer.size(output - start)
    goal = reduction * unscreened
    while iterations < controls.coarse_iterations and mixer.size(output - density) > goal:
        density = mixer.next(density, output - density)
        matrix, output = answer(coarse.screening_potential(density) - reference)
        goal = reduction * min(unscreened, _USUAL_SCREENING * mixer.size(density - start))
        iterations += 1
    return matrix, iterations
