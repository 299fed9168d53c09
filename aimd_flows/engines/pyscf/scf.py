"""Self-consistency by defect correction between a fine and a coarse grid.

A cycle evaluates the Fock matrix exactly on the present orbitals, completes it on the coarse grid,
and finds the self-consistent response there. Most iterations thus run on the coarse grid, while
the fixed point is that of the fine grid alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from aimd_flows.engines.pyscf.guess import free_atoms
from aimd_flows.engines.pyscf.kohn_sham import Discretisation, Evaluation
from aimd_flows.engines.pyscf.mixing import FockHistory, PulayMixer
from aimd_flows.engines.pyscf.occupations import Orbitals
from aimd_flows.engines.pyscf.response import Response
from aimd_flows.engines.pyscf.screening import Screening
from aimd_flows.engines.pyscf.threads import diagonalised, map_kpoints, threaded_algebra
from aimd_flows.engines.pyscf.xc import exchange_correlation

# The coarse model is itself about this far off, so solving it further gains nothing.
_MOST_REDUCTION = 0.004
_FIRST_REDUCTION = 0.02  # from free atoms, where the change is too large for `Response` to be exact
_MARGIN = 0.15  # of the tolerance: what a small response aims to leave
# After a larger change than this the Fock matrix is completed anew.
_STALE_MODEL = 0.1
_NEW_LEVELS = 1e-2  # and a larger one than this may fill levels that were empty
# What the mixing leaves comes back in the next cycle, enlarged by as much as the electrons screen.
# The reductions above allow for this much; metallic fragments screen up to a hundredfold.
_USUAL_SCREENING = 4.0
# A cycle that leaves this share of the residual shows something that the coarse grid misses, such
# as the gradient correction at a nucleus. The cycles are then mixed too.
_STALLED = 0.3
_LARGE_CHANGE = 5e-3  # over this residual the response has the functional itself
_COARSE_VOID_DENSITY = 1e-3
_ALPHA = 0.8  # over 2/3, for correlation and the gradient correction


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
    levels: list[np.ndarray]  # of the orbitals that were evaluated: the occupied and a few more
    improved: list[Orbitals]  # one diagonalisation nearer to self-consistency
    cycles: int
    coarse_iterations: int


def solve(
    fine: Discretisation,
    coarse: Discretisation,
    guess: list[Orbitals] | None,
    tolerance: float,
    controls: Controls,
) -> Solution:
    """Iterate until a cycle changes the density matrix by less than `tolerance` (RMS an atom)."""
    problem, mesh = fine.problem, coarse.grid.mesh
    state, iterations = _from_free_atoms(coarse, controls) if guess is None else (guess, 0)
    # A guess is no thermal state, however close its density matrix, so it is never accepted. The
    # coarse grid errs in short waves, which the stress feels far more than the residual does.
    fewest_cycles, residual = 3 if guess is None else 2, np.inf
    history: FockHistory | None = None
    for cycle in range(1, controls.cycles + 1):
        evaluation = Evaluation(fine, state)
        if not all(np.isfinite(columns).all() for columns in evaluation.fock_columns):
            raise NotConverged("the potential was not finite")
        if residual > _STALE_MODEL:
            focks = coarse.focks(mesh.to_real(mesh.low_pass(evaluation.potential_spectrum)))
        solved = map_kpoints(_corrected, focks, state, evaluation.fock_columns)
        levels, vectors = zip(*solved, strict=True)
        filled = problem.filled(levels, vectors)
        changes = map_kpoints(_squared_change, state, filled)
        last, residual = residual, np.sqrt(problem.weights @ changes / problem.system.size)
        if cycle >= fewest_cycles and residual < tolerance:
            exact = [own[: len(x.occupations)] for own, x in zip(levels, state, strict=True)]
            filled = [Orbitals(own.vectors.copy(), own.occupations) for own in filled]
            return Solution(evaluation, exact, filled, cycle, iterations)
        del evaluation  # its spectra are large
        start = coarse.density_of(state)
        if history is None and residual > _STALLED * last:
            history = FockHistory(problem.weights)
        if history is not None:
            errors = map_kpoints(_change, state, filled)
            mixed, start = history.next(focks, start, errors)
            levels, vectors = zip(*map_kpoints(diagonalised, mixed), strict=True)
            filled = problem.filled(levels, vectors)
        reduction = max(_MOST_REDUCTION, _MARGIN * tolerance / max(residual, tolerance))
        response = Response(coarse, levels, vectors, filled, spare=residual > _NEW_LEVELS)
        potential = partial(_screening_potential, coarse, residual > _LARGE_CHANGE)
        state, used = _screened(coarse, potential, response, start, controls, reduction)
        iterations += used
        del response, solved, vectors, filled
    raise NotConverged(f"the residual was still {residual:.1e} after {controls.cycles} cycles")


def _from_free_atoms(coarse: Discretisation, controls: Controls) -> tuple[list[Orbitals], int]:
    """A first cycle on the coarse grid alone: so far from the answer, the fine one adds nothing."""
    problem, mesh = coarse.problem, coarse.grid.mesh
    start = coarse.density_of(free_atoms(problem))
    potential = partial(_screening_potential, coarse, True)
    focks = coarse.focks(mesh.to_real(mesh.low_pass(problem.ions.potential)) + potential(start))
    levels, vectors = zip(*map_kpoints(diagonalised, focks), strict=True)
    response = Response(coarse, levels, vectors, problem.filled(levels, vectors), spare=True)
    return _screened(coarse, potential, response, start, controls, _FIRST_REDUCTION)


def _corrected(
    fock: np.ndarray, orbitals: Orbitals, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Make `fock`, in place, the nearest Hermitian matrix with these columns, and diagonalise."""
    vectors = orbitals.vectors
    with threaded_algebra(len(fock)):
        defect = columns - fock @ vectors
        defect -= vectors @ (vectors.conj().T @ defect) / 2
        fock += np.hstack([defect, vectors]) @ np.hstack([vectors, defect]).conj().T
        return np.linalg.eigh(fock)


def _change(before: Orbitals, after: Orbitals) -> np.ndarray:
    return after.density_matrix - before.density_matrix


def _squared_change(before: Orbitals, after: Orbitals) -> float:
    return float(np.linalg.norm(_change(before, after)) ** 2)


def _screened(
    coarse: Discretisation,
    potential: Callable[[np.ndarray], np.ndarray],
    response: Response,
    start: np.ndarray,
    controls: Controls,
    reduction: float,
) -> tuple[list[Orbitals], int]:
    """Mix densities to self-consistency, and give the last state and the number of iterations.

    The response is about the potential of the density `start`.
    """
    density, reference, filled = start, potential(start), response.unperturbed
    screening = Screening(coarse.grid, start, response.fermi_states())
    mixer = PulayMixer(coarse.grid, controls.mixing, screening)
    output, iterations = response.density(), 0
    unscreened = mixer.size(output - start)
    goal = reduction * unscreened
    while iterations < controls.coarse_iterations and mixer.size(output - density) > goal:
        density = mixer.next(density, output - density)
        filled = response(potential(density) - reference)
        output = coarse.density_of(filled)
        goal = reduction * min(unscreened, _USUAL_SCREENING * mixer.size(density - start))
        iterations += 1
    return filled, iterations


def _screening_potential(coarse: Discretisation, large: bool, density: np.ndarray) -> np.ndarray:
    """Hartree plus Xα exchange, or for a `large` change plus the functional itself.

    On so few points a gradient correction is noisy, which would hold up the last digits.
    """
    grid, functional = coarse.grid, coarse.problem.functional
    hartree = grid.coulomb * density
    if large:
        xc = exchange_correlation(functional, grid, density, _COARSE_VOID_DENSITY)
        return grid.mesh.to_real(hartree + xc.potential)
    values = np.maximum(grid.mesh.to_real(density), 0.0)
    return grid.mesh.to_real(hartree) - 1.5 * _ALPHA * np.cbrt(3 / np.pi * values)
