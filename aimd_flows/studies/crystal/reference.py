"""On a frozen surrogate: what its reference says of the crystal that it has relaxed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms, units

from aimd_flows.engines.registry import engine_class
from aimd_flows.errors import RunError
from aimd_flows.mlip.labels import is_bulk
from aimd_flows.mlip.settings import FrozenSettings
from aimd_flows.spec.model import is_frozen, teacher_of
from aimd_flows.studies.crystal.minimising import evaluator, strained
from aimd_flows.studies.crystal.strains import slopes, unit_strain
from aimd_flows.studies.learning.cells import cell_of_size
from aimd_flows.studies.protocol import Plan, Study
from aimd_flows.studies.running_job import RunningJob

Items = list[dict[str, Any]]
_STRAIN = 0.005
# Differences that are worth a warning: in a length, in a force, and of the largest constant.
_LENGTH_SHARE, _FORCE_eV_per_A, _CONSTANT_SHARE = 0.002, 0.05, 0.03
_REMEDY = "For a better answer, list a `learn` study over this state, and name it in `from`."


def compared(study: Study, name: str, atoms: Atoms, components: Sequence[int] = ()) -> Plan:
    """At rest, or else under each Voigt strain. Returns the items of `compare`, or None."""
    if not is_frozen(study.engine) or study.engine["pilot"]:
        return None
    teacher = teacher_of(study.engine)
    if not engine_class(teacher["name"]).capabilities_of(teacher).stress:
        return None
    potential = FrozenSettings.model_validate(study.engine).potential
    assert potential is not None
    # The reference's k-points or grid may suit only cells of the labels' size.
    size = int(np.median([len(label) for label in potential.labels if is_bulk(label)]))
    strains = [(x, sign * _STRAIN) for x in components for sign in (1, -1)] or [(0, 0.0)]
    inputs: dict[str, Any] = {"atoms": atoms, "size": size, "teacher": teacher, "strains": strains}
    return (yield study.job(name, compare, length=len(strains), **inputs))


def compare(
    job: RunningJob,
    atoms: Atoms,
    size: int,
    teacher: dict[str, Any],
    strains: list[tuple[int, float]],
) -> Items:
    """An item has the surrogate's results less the reference's, with the atoms clamped."""
    cell = cell_of_size(atoms, None, size, np.random.default_rng(0))
    ours = evaluator(job, cell)
    theirs = evaluator(job, cell, job.engine_of(teacher).calculator(cell, job.folder))
    for number in job.remaining():
        component, strain = strains[number]
        frame = strained(cell, strain * unit_strain(component))
        item: dict[str, Any] = {"component": component, "level": 0, "strain": strain}
        own = ours(frame)
        try:
            true = theirs(frame)
        except RunError as error:
            if type(error) is not RunError:  # its kind tells how to recover
                raise
            item["error"] = str(error)
        else:
            item["stress_GPa"] = (own["stress"] - true["stress"]) / units.GPa
            item["force_eV_per_A"] = np.sqrt(np.mean((own["forces"] - true["forces"]) ** 2))
        job.commit(item)
    return job.items


def at_rest(items: Items, modulus_GPa: float) -> tuple[dict[str, Any], list[str]]:
    """Values and warnings."""
    if failures := _failures(items):
        return {}, failures
    pressure_GPa, force = float(-items[0]["stress_GPa"][:3].mean()), items[0]["force_eV_per_A"]
    values = {"dft_pressure_difference_GPa": pressure_GPa, "dft_force_difference_eV_per_A": force}
    # The largest component, so that a wrong shape shows as well as a wrong volume.
    stress_GPa = np.abs(items[0]["stress_GPa"]).max()
    share = stress_GPa / (3 * modulus_GPa) if modulus_GPa > 0 else np.inf
    if share <= _LENGTH_SHARE and force <= _FORCE_eV_per_A:
        return values, []
    lengths = f", or roughly {share:.1%} of a length" if np.isfinite(share) else ""
    return values, [
        f"The reference is not at rest in this structure. Its stress differs by up to "
        f"{stress_GPa:.2g} GPa{lengths}, and its forces by {force:.2g} eV/Å. {_REMEDY}"
    ]


def under_strain(
    items: Items, rotations: np.ndarray, elastic_GPa: np.ndarray
) -> tuple[dict[str, Any], list[str]]:
    """Values and warnings."""
    if failures := _failures(items):
        return {}, failures
    tensor = slopes(items, rotations, 0, "stress_GPa")
    tensor = np.where(elastic_GPa == 0, 0.0, (tensor + tensor.T) / 2).round(6)
    values = {"dft_elastic_difference_GPa": tensor.tolist()}
    if (most_GPa := np.abs(tensor).max()) <= _CONSTANT_SHARE * np.abs(elastic_GPa).max():
        return values, []
    return values, [
        f"In the same cell, the reference's constants differ by up to {most_GPa:.2g} GPa. The "
        f"errors leave that out. {_REMEDY}"
    ]


def _failures(items: Items) -> list[str]:
    errors = [item["error"] for item in items if "error" in item]
    text = "The reference failed on this crystal, so the surrogate is not checked."
    return [f"{text} {errors[0]}"] if errors else []
