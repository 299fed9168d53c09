"""Rising cutoffs and meshes, and the rule for when their results have settled."""

from collections.abc import Iterator, Sequence
from itertools import count
from math import prod
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from aimd_flows.engines.kmesh import cube_width_A, mesh_of_width, sampled_cell, shortest_vector_A
from aimd_flows.spec.kpoints import MOST_POINTS

Step = dict[str, Any]  # its `setting`, `energy_eV_per_atom`, `forces` and `pressure_GPa`

_CUTOFF_RATIO = 1.3
_LOWEST_CUTOFF_RY = 20.0
_WIDTH_RATIO = 1.15
_FIRST_MESH_ATOMS = 12  # in a cube as wide as the first mesh


class Changes(NamedTuple):
    """Between two calculations. Tolerances have this form too."""

    energy_eV_per_atom: float
    force_eV_per_A: float  # on any atom
    pressure_GPa: float

    def within(self, tolerances: Changes, factor: float = 1.0) -> bool:
        return all(abs(x) <= factor * most for x, most in zip(self, tolerances, strict=True))


def changes(step: Step, reference: Step) -> Changes:
    return Changes(
        step["energy_eV_per_atom"] - reference["energy_eV_per_atom"],
        float(np.linalg.norm(step["forces"] - reference["forces"], axis=1).max()),
        step["pressure_GPa"] - reference["pressure_GPa"],
    )


def first_settled(steps: Sequence[Step], tolerances: Changes, agreeing: int) -> Step | None:
    """The first that agrees with all after it, if those are enough. One may agree by chance."""
    for place, step in enumerate(steps[:-agreeing]):
        if all(changes(step, later).within(tolerances) for later in steps[place + 1 :]):
            return step
    return None


def cutoffs_Ry(own_Ry: float) -> Iterator[float]:
    """From below the engine's own, which is among them."""
    for power in count(-3):
        rounded = 5.0 * round(own_Ry * _CUTOFF_RATIO**power / 5)
        if power == 0 or rounded >= _LOWEST_CUTOFF_RY:
            yield own_Ry if power == 0 else rounded


def meshes(atoms: Atoms) -> Iterator[list[int]]:
    """To be centred on Γ. Each is wider than the last, and has the symmetry of the lattice."""
    least_A = cube_width_A(atoms, _FIRST_MESH_ATOMS)
    while prod(size := mesh_of_width(atoms, least_A)) <= MOST_POINTS:
        yield size
        least_A = _WIDTH_RATIO * shortest_vector_A(np.array(size)[:, None] * sampled_cell(atoms))


def with_cutoff(engine: dict[str, Any], cutoff_Ry: float) -> dict[str, Any]:
    """CPMD's two other cutoffs must stay above it, and do so as their defaults would."""
    least_Ry = {
        "pulay_cutoff_Ry": 2 * cutoff_Ry,
        "npt_cutoff_Ry": cutoff_Ry + max(10.0, 0.2 * cutoff_Ry),
    }
    raised = {key: max(engine[key], least) for key, least in least_Ry.items() if engine.get(key)}
    return engine | raised | {"cutoff_Ry": cutoff_Ry}
