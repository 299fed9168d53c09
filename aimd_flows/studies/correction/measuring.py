"""The job that runs a phase on the surrogate, and asks the reference about frames of it."""

import shutil
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units

from aimd_flows.analysis.statistics.averages import FEWEST_TO_FIT
from aimd_flows.engines.kmesh import takes_mesh, with_kpts
from aimd_flows.engines.surrogate.guard import LeftTrustedRegion
from aimd_flows.errors import RunError
from aimd_flows.mlip import labels
from aimd_flows.spec.kpoints import kpoints_of, read_kpts
from aimd_flows.spec.model import (
    GAMMA_ASKED,
    IONS,
    checker_of,
    electronic_temperature,
    is_own_dft,
    teacher_of,
)
from aimd_flows.studies.correction import cumulants, phases, signature
from aimd_flows.studies.correction.cumulants import mean_of, scatter_of
from aimd_flows.studies.correction.phases import Stretch, Walker
from aimd_flows.studies.correction.signature import ENERGY, PRESSURE
from aimd_flows.studies.running_job import RunningJob

_FEWEST_ATOMS_AT_GAMMA = 129
_MOST_TRIES = 4
_MOST_LOST = 0.2  # of the frames, beyond which those that are left are no fair sample


def reference_for(engine: Mapping[str, Any], cell: Atoms) -> dict[str, Any]:
    """The surrogate's whole reference, with the checks' k-points if those are more than Γ."""
    teacher = teacher_of(engine)
    if engine.get("checks") and kpoints_of(checker_of(engine).get("kpts"), cell).points.any():
        return checker_of(engine)
    if not takes_mesh(teacher) or teacher.get(GAMMA_ASKED) or len(cell) >= _FEWEST_ATOMS_AT_GAMMA:
        return teacher
    if kpoints_of(teacher.get("kpts"), cell).points.any():
        return teacher
    return with_kpts(teacher, read_kpts([2, 2, 2]))  # the labels' spacing leaves this cell only Γ


def measure(
    job: RunningJob,
    ready: dict[str, Any],
    temperature_K: float,
    reference: dict[str, Any],
    stretches: int,
) -> dict[str, Any]:
    """Each item is one frame's differences from the reference."""
    ask = partial(_compared, job, temperature_K=temperature_K, settings=reference)
    walk(job, ready, temperature_K, stretches, ask)
    return _statistics(job.items, ready, temperature_K)


def walk(
    job: RunningJob,
    ready: dict[str, Any],
    temperature_K: float,
    stretches: int,
    ask: Callable[[Atoms], dict[str, Any]],
) -> None:
    """Each item is so many more stretches, and what `ask` says of their last frame.

    Args:
        ready: From `phases.settle`.
        ask: Raises RunError if the reference fails on the frame, which is then passed over.
    """
    with Walker(job, temperature_K, ready["timestep_fs"]) as walker:
        for _ in job.remaining():
            start = ready["frame"] if job.carried is None else job.carried
            run = None
            item: dict[str, Any] = {"strays": 0}
            while not run and item["strays"] < _MOST_TRIES:
                if not (run := _within_phase(walker, start, ready, stretches)):
                    item["strays"] += 1
                    start = walker.with_new_velocities(start)
            if run:
                item |= _asked(job, ask, run[-1].atoms) | {"features": [x.features for x in run]}
            job.commit(item, carry=run[-1].atoms if run else start)


def counts(items: list[dict[str, Any]], ready: dict[str, Any]) -> dict[str, Any]:
    """Of the items of `walk`, with a `fault` if they are no fair sample of the phase."""
    good, atoms = answered(items), len(ready["frame"])
    errors = [item["error"] for item in items if "error" in item]
    strays = sum(item["strays"] for item in items)
    found: dict[str, Any] = {"frames": len(good), "strays": strays, "failures": len(errors)}
    most_lost = 1 + _MOST_LOST * len(items)
    if strays > most_lost:
        fault = f"Its runs left the phase or the trusted region {strays} times. Raise `atoms`."
        return found | {"fault": fault}
    if len(errors) > most_lost:
        return found | {"fault": f"The reference failed on {len(errors)} frames. {errors[0]}"}
    if len(good) >= FEWEST_TO_FIT:
        seen = signature.signature_of([x for item in good for x in item["features"]], atoms)
        if name := signature.unlike(seen, ready["signature"], atoms):
            return found | {"fault": f"The frames' {name} is not that of the phase. Raise `atoms`."}
    return found


def answered(items: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [item for item in items if "features" in item and "error" not in item]


def scratch_of(job: RunningJob) -> Path:
    """For the reference's own files. `walk` empties it."""
    return job.folder / "reference"


def _asked(job: RunningJob, ask: Callable[[Atoms], dict[str, Any]], atoms: Atoms) -> dict[str, Any]:
    frame = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)
    frame.wrap()
    shutil.rmtree(scratch_of(job), ignore_errors=True)
    try:
        found = ask(frame)
    except RunError as error:
        if type(error) is not RunError:  # its kind tells how to recover
            raise
        return {"error": str(error)}
    shutil.rmtree(scratch_of(job), ignore_errors=True)
    return found


def _within_phase(
    walker: Walker, start: Atoms, ready: dict[str, Any], stretches: int
) -> list[Stretch] | None:
    try:
        run = walker.stretches(start, stretches)
    except LeftTrustedRegion:
        return None
    atoms, features, _ = run[-1]
    if phases.is_other_matter(atoms, ready["crystal"]):
        return None
    return run if signature.belongs(features, ready["signature"], len(atoms)) else None


def _compared(
    job: RunningJob, frame: Atoms, temperature_K: float, settings: dict[str, Any]
) -> dict[str, Any]:
    kelvin = electronic_temperature(settings) if is_own_dft(settings) else 0.0
    electrons_K = temperature_K if kelvin == IONS else float(kelvin)
    reference, scratch = job.engine_of(settings), scratch_of(job)
    if hasattr(reference, "label"):
        label, levels = reference.label(frame, temperature_K, scratch)
    else:
        label, levels = reference.evaluate(frame, temperature_K, scratch, electrons_K > 0)
    # The engine's own calculator, which has all that its dynamics had, such as dispersion.
    frame.calc = job.engine.calculator(frame, job.folder, temperature_K)
    found = {"label": labels.as_item(label), **labels.differences(frame, label)._asdict()}
    if levels and electrons_K > 0:
        terms = labels.electronic_terms(levels, electrons_K)
        found["ground_state_eV_per_atom"] = terms[labels.FREEZING] / len(frame)
        if kelvin == IONS:
            missing_eV = terms[labels.ENTROPY_TERM] - frame.calc.results["entropy_term"]
            found["missing_entropy_term_eV_per_atom"] = missing_eV / len(frame)
    return found


def _statistics(
    items: list[dict[str, Any]], ready: dict[str, Any], temperature_K: float
) -> dict[str, Any]:
    """`values`, each as (value, error), if there are enough frames; or else perhaps a `fault`."""
    good, atoms, found = answered(items), len(ready["frame"]), counts(items, ready)
    if "fault" in found or len(good) < FEWEST_TO_FIT:  # with fewer, an error bar would be a guess
        return found

    def column(name: str) -> np.ndarray:
        return np.array([item.get(name, 0.0) for item in good])

    energies, pressures = column("energy_difference_eV_per_atom"), column("pressure_difference_GPa")
    forces, kT_eV = column("force_difference_eV_per_A"), units.kB * temperature_K
    correction, second = cumulants.perturbation(-energies, atoms, kT_eV)
    rms = float(np.sqrt(np.mean(forces**2)))
    values = {
        "free_energy_correction": correction,
        "second_order": second,
        "energy_difference": mean_of(energies),
        "energy_scatter": scatter_of(energies),
        "force_difference": (rms, mean_of(forces**2).error / (2 * rms) if rms else 0.0),
        "force_scatter": scatter_of(forces),
    }
    has_stress = bool(np.isfinite(pressures).all())
    if has_stress:
        values["pressure_difference"] = mean_of(pressures)
        values["pressure_scatter"] = scatter_of(pressures)
    if "ground_state_eV_per_atom" in good[0]:
        values["ground_state_rise"] = mean_of(column("ground_state_eV_per_atom"))

    def adapting(name: str) -> np.ndarray:
        own = np.array([item["features"][-1][name] for item in good])
        return cumulants.response(-energies, own, atoms, kT_eV)

    # dΔF/d ln T = ΔF - ΔE, with E the internal energy; and dΔF/d ln V = -V ΔP.
    by_temperature = second.value - adapting(ENERGY) - column("missing_entropy_term_eV_per_atom")
    by_volume = (adapting(PRESSURE) - np.nan_to_num(pressures)) * units.GPa
    rates = {
        "temperature": by_temperature,
        "volume": by_volume * ready["frame"].cell.volume / atoms,
    }
    sensitivity = {name: float(np.hypot(*mean_of(x))) for name, x in rates.items()}
    return found | {"values": values, "sensitivity": sensitivity if has_stress else None}
