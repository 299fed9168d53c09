"""Elastic constants from the stresses of strained cells, with the atoms relaxed in each.

The tensor is B = dσ/dε: Cauchy stress against small strain, measured from the state under pressure
(Wallace, Thermodynamics of Crystals, 1972; Barron and Klein, Proc. Phys. Soc. 85, 523, 1965). Sound
speeds and Born's criteria take it as it is, with no further term in P.
"""

from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress

from aimd_flows.errors import RunError
from aimd_flows.studies.crystal.minimising import (
    SymmetricCalculator,
    descent,
    evaluator,
    largest_force_eV_per_A,
    strained,
)
from aimd_flows.studies.crystal.symmetry import EXACT_A, reduce_crystal, rotated
from aimd_flows.studies.running_job import RunningJob

VOIGT = ("xx", "yy", "zz", "yz", "xz", "xy")
# A strain in Voigt's form has its shears doubled. Mandel's form, whose eigenvalues do not depend on
# the axes, has the root of this on stress and strain alike.
_SHEARS_DOUBLED = np.array([1.0, 1.0, 1.0, 2.0, 2.0, 2.0])
# Every strain must be probed at least this well, where 1 is a strain that is applied itself.
_LEAST_COVERAGE = 0.1
_NO_FORCE_eV_per_A = 1e-10


class Constants(NamedTuple):
    """6 × 6 in Voigt's order, in GPa."""

    values: np.ndarray
    errors: np.ndarray


def unit_strain(component: int) -> np.ndarray:
    """The tensor of a Voigt strain with a 1 in this place."""
    return voigt_6_to_full_3x3_stress(np.eye(6)[component] / _SHEARS_DOUBLED)


def _voigt_strains(component: int, rotations: np.ndarray) -> np.ndarray:
    return full_3x3_to_voigt_6_stress(rotated(unit_strain(component), rotations)) * _SHEARS_DOUBLED


def independent_strains(rotations: np.ndarray) -> list[int]:
    """Few Voigt components whose images under the point group span all strains."""

    def coverage(components: list[int]) -> np.ndarray:
        images = np.vstack([_voigt_strains(component, rotations) for component in components])
        images /= np.sqrt(_SHEARS_DOUBLED)
        images /= np.linalg.norm(images, axis=1, keepdims=True)
        return np.linalg.eigvalsh(images.T @ images / len(rotations))

    def merit(component: int) -> float:  # rounded, so that ties go to the first
        return round(np.minimum(coverage([*chosen, component]), _LEAST_COVERAGE).sum(), 6)

    chosen: list[int] = []
    while not chosen or coverage(chosen).min() < _LEAST_COVERAGE - 1e-6:
        chosen.append(max((x for x in range(6) if x not in chosen), key=merit))
    return sorted(chosen)


def amplitude(strain: float, level: int) -> float:
    """Level 0 is twice the strain that was asked for, and each further one is half the last."""
    return 2 * strain / 2**level


def strain_cells(
    job: RunningJob,
    atoms: Atoms,
    components: list[int],
    strain: float,
    force_tolerance_eV_per_A: float,
    max_steps: int,
    primitive: bool,
) -> list[dict[str, Any]]:
    """An item is one strained cell: level by level, each component, stretched and compressed."""
    crystal = reduce_crystal(atoms, EXACT_A)
    evaluate = evaluator(job, crystal.primitive if primitive else atoms)
    supercell = None if primitive else crystal.supercell
    for number in job.remaining():
        level, place = divmod(number // 2, len(components))
        size = amplitude(strain, level) * (-1 if number % 2 else 1)
        tensor = size * unit_strain(components[place])
        cell = strained(crystal.primitive, tensor)
        cell.calc = SymmetricCalculator(evaluate, crystal.operations.keeping(tensor), supercell)
        # The forces that a strain causes fall with it, and so must those that are left.
        tolerance = force_tolerance_eV_per_A * min(1.0, abs(size) / strain)
        item = {"component": components[place], "level": level, "strain": size}
        job.commit(item | _relaxed_stress(cell, tolerance, max_steps))
    return job.items


def _relaxed_stress(cell: Atoms, tolerance_eV_per_A: float, max_steps: int) -> dict[str, Any]:
    """With an estimate of how much the forces that are left would still change it."""
    stresses, forces = [], []
    for _ in descent(cell):
        stresses.append(cell.get_stress() / units.GPa)
        forces.append(cell.get_forces().ravel())
        force = largest_force_eV_per_A(cell)
        # Even a small force moves atoms far along a soft mode, which shows only by the third step.
        if force < _NO_FORCE_eV_per_A or (force <= tolerance_eV_per_A and len(stresses) >= 3):
            changes = np.abs(np.diff(stresses, axis=0)).max(axis=1)
            relief = np.linalg.norm(np.diff(forces, axis=0), axis=1) + _NO_FORCE_eV_per_A
            stress_per_force = (changes / relief).max(initial=0.0)
            return {
                "stress_GPa": stresses[-1],
                "clamped_stress_GPa": stresses[0],
                "unrelaxed_GPa": float(stress_per_force * np.linalg.norm(forces[-1])),
            }
        if len(stresses) >= max(max_steps, 3):
            break
    raise RunError(
        f"The atoms of a strained cell did not relax: a force of {force:.2g} eV/Å is left after "
        f"{len(stresses)} steps. Raise max_steps, or force_tolerance if that is the engine's noise."
    )


def slopes(items: list[dict[str, Any]], rotations: np.ndarray, level: int, key: str) -> np.ndarray:
    """The least-squares tensor for one level's central differences and all their images."""
    own = [item for item in items if item["level"] == level]
    strains, stresses = [], []
    for plus, minus in zip(own[::2], own[1::2], strict=True):
        slope = voigt_6_to_full_3x3_stress(plus[key] - minus[key]) / (2 * plus["strain"])
        strains.append(_voigt_strains(plus["component"], rotations))
        stresses.append(full_3x3_to_voigt_6_stress(rotated(slope, rotations)))
    return np.linalg.lstsq(np.vstack(strains), np.vstack(stresses))[0].T


def constants(
    items: list[dict[str, Any]], rotations: np.ndarray, level: int, key: str = "stress_GPa"
) -> Constants:
    """From this level and the one before it, extrapolated to no strain (Richardson).

    The error adds in quadrature the difference between the two levels, the tensor's asymmetry, and
    what the forces left on the atoms could still change.
    """
    coarse, fine = (slopes(items, rotations, x, key) for x in (level - 1, level))
    tensor = (4 * fine - coarse) / 3
    unrelaxed = max(x["unrelaxed_GPa"] / abs(x["strain"]) for x in items if x["level"] == level)
    change = np.maximum(abs(fine - coarse), abs(fine - coarse).T)
    errors = np.sqrt(change**2 + ((tensor - tensor.T) / 2) ** 2 + unrelaxed**2)
    values = ((tensor + tensor.T) / 2).round(6) + 0.0
    return Constants(values, np.where(values == 0, 0.0, errors))  # those are zero by symmetry


def with_every_levels_error(
    tensor: Constants, items: list[dict[str, Any]], rotations: np.ndarray
) -> Constants:
    """For a noisy stress, where the two levels that agree best may agree by chance."""
    levels = range(1, max(item["level"] for item in items) + 1)
    errors = np.max([constants(items, rotations, level).errors for level in levels], axis=0)
    return Constants(tensor.values, np.where(tensor.values == 0, 0.0, errors))


def bulk_modulus(tensor: Constants) -> tuple[float, float]:
    """-V dP/dV under hydrostatic pressure, which is Reuss's average, and a bound on its error."""
    response = np.linalg.pinv(tensor.values)[:, :3].sum(axis=1)  # the strain under unit tension
    if (compressibility := response[:3].sum()) == 0:
        return 0.0, float(tensor.errors.max())
    shape = np.abs(response / compressibility)
    return float(1 / compressibility), float(shape @ tensor.errors @ shape)


def softest_strain(tensor: Constants) -> tuple[float, float, np.ndarray]:
    """The least eigenvalue in Mandel's form, a bound on its error, and its Voigt strain."""
    scale = np.sqrt(_SHEARS_DOUBLED)
    eigenvalues, vectors = np.linalg.eigh(tensor.values * np.outer(scale, scale))
    strain = vectors[:, 0] * scale
    return float(eigenvalues[0]), float(abs(strain) @ tensor.errors @ abs(strain)), strain
