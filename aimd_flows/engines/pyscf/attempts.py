"""The SCF's settings, from fast to safe, tried in turn."""

from dataclasses import dataclass, replace

import numpy as np

from aimd_flows.engines.pyscf.kohn_sham import Discretisation, KohnSham
from aimd_flows.engines.pyscf.memory import Sizes, room
from aimd_flows.engines.pyscf.mesh import Meshes
from aimd_flows.engines.pyscf.occupations import Orbitals
from aimd_flows.engines.pyscf.scf import Controls, NotConverged, Solution, solve
from aimd_flows.engines.pyscf.splitting import FINE_TAIL, coarse_tail
from aimd_flows.errors import InputError, RunError

# Single precision leaves noise in the residual and the forces, the more the nearer the overlap is
# to singular: 2 meV/Å in aluminium, whose least eigenvalue is 3e-4.
_SINGLE_PRECISION_NORM = 5e-4
_SINGLE_PRECISION_TOLERANCE = 2e-5


@dataclass(frozen=True)
class Attempt:
    controls: Controls
    afresh: bool = False  # from free atoms, and in double precision
    coarse_refinement: float = 1.0


ATTEMPTS = (
    Attempt(Controls(mixing=0.9, cycles=30, coarse_iterations=20)),
    Attempt(Controls(mixing=0.4, cycles=30, coarse_iterations=40), True, coarse_refinement=1.6),
    Attempt(Controls(mixing=0.15, cycles=40, coarse_iterations=80), True, coarse_refinement=2.5),
)


def _attempts(cold: bool) -> tuple[Attempt, ...]:
    """From free atoms, a finer coarse grid and more iterations on it save a cycle or two."""
    first, *safer = ATTEMPTS
    patient = replace(first.controls, mixing=0.8, coarse_iterations=50)
    return Attempt(patient, coarse_refinement=1.25) if cold else first, *safer


def converge(
    problem: KohnSham,
    start: list[Orbitals] | None,
    meshes: Meshes,
    cutoff_Ry: float,
    tolerance: float,
    memory_GB: float,
) -> tuple[Solution, int]:
    """The solution and the number of attempts that failed before it. All meet one tolerance."""
    system = problem.system
    if min(len(space.norms) for space in problem.spaces) <= system.electrons / 2:
        raise InputError("basis: it leaves no empty level for these atoms. Choose a larger one.")
    smallest_norm = min(space.norms[0] for space in problem.spaces)
    delicate = smallest_norm < _SINGLE_PRECISION_NORM or tolerance < _SINGLE_PRECISION_TOLERANCE
    failures = []
    for attempt in _attempts(cold=start is None):
        precision = np.float64 if attempt.afresh or delicate else np.float32
        choices = [(attempt.coarse_refinement, precision), (1.0, precision), (1.0, np.float32)]
        wanted = (Sizes.of(system, cutoff_Ry, problem.kpoints, *choice) for choice in choices)
        sizes = next(s for s in wanted if s.memory_GB <= memory_GB)
        spare = room(sizes, memory_GB)
        coarse_grid = meshes.grid(system.cell, sizes.coarse_cutoff_Ry)
        real, tail = sizes.precision, coarse_tail(smallest_norm, start is None or attempt.afresh)
        try:
            solution = solve(
                Discretisation(problem, problem.grid, real, FINE_TAIL[real], spare),
                Discretisation(problem, coarse_grid, real, tail, spare),
                None if attempt.afresh else start,
                tolerance,
                attempt.controls,
            )
        except (NotConverged, np.linalg.LinAlgError) as failure:
            failures.append(str(failure))
        else:
            return solution, len(failures)
    raise RunError(
        f"The SCF did not converge in {len(failures)} attempts ({'; '.join(failures)}). "
        "A metal or an open shell needs a higher electronic temperature. If the residual was near "
        "scf_tolerance, raise that or the cutoff. Also check for overlapping atoms."
    )
