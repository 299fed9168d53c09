"""The job that asks the reference for the eigenvalues of frames of one state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import kB

from aimd_flows.analysis.electronic import electrons
from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.analysis.molecular_fractions import molecular_fractions
from aimd_flows.analysis.options import DEFAULT_BROADENING_eV
from aimd_flows.analysis.statistics.averages import FEWEST_TO_FIT, average
from aimd_flows.engines.kmesh import takes_mesh, with_kpts
from aimd_flows.engines.limits import recommended_mesh
from aimd_flows.errors import RunError
from aimd_flows.md.order_parameters import ORDER_PARAMETERS
from aimd_flows.spec.model import checker_of
from aimd_flows.studies.correction.measuring import answered, counts, scratch_of, walk
from aimd_flows.studies.running_job import RunningJob

GAP, SPACING, DOS, PARTICIPATION = "gap", "level_spacing", "dos_at_fermi", "fermi_participation"
ORDER = "order_parameter"
#: Of the quantities that have one, as in a key.
UNITS = {GAP: "eV", SPACING: "eV", DOS: "per_eV_per_atom"}


def reference_for(engine: Mapping[str, Any], cell: Atoms) -> dict[str, Any]:
    """As for a ladder's checks, but at Γ if the cell is wide enough and no k-points are given."""
    teacher = checker_of(engine)
    if engine.get("checks") or not takes_mesh(teacher) or recommended_mesh(None, cell):
        return teacher
    return with_kpts(teacher, None)


def sample_levels(
    job: RunningJob,
    ready: dict[str, Any],
    temperature_K: float,
    reference: dict[str, Any],
    stretches: int,
    order: dict[str, Any] | None,
) -> dict[str, Any]:
    """Each item has one frame, its eigenvalues, and its structure by any `order` parameter too."""

    def ask(frame: Atoms) -> dict[str, Any]:
        _, levels = job.engine_of(reference).evaluate(frame, temperature_K, scratch_of(job))
        if levels is None or not levels.reaches_lumo:
            raise RunError("It gave no empty level.")
        structure = molecular_fractions(frame)
        if order:
            structure[ORDER] = ORDER_PARAMETERS[order["name"]](frame, **order["settings"]).value
        return {"frame": frame, "levels": levels._asdict(), "structure": structure}

    walk(job, ready, temperature_K, stretches, ask)
    good, found = answered(job.items), counts(job.items, ready)
    if "fault" in found or len(good) < FEWEST_TO_FIT:  # with fewer, an error bar would be a guess
        return found
    return found | _statistics(good, len(ready["frame"]), kB * temperature_K)


def _statistics(items: list[dict[str, Any]], atoms: int, kT_eV: float) -> dict[str, Any]:
    """`series` by frame, and their means as `values`, each with its error."""
    frames = [Eigenvalues(**item["levels"]) for item in items]
    series = {name: [item["structure"][name] for item in items] for name in items[0]["structure"]}
    series[GAP] = [frame.gap_eV for frame in frames]
    series[SPACING] = [electrons.level_spacing_eV(frame) for frame in frames]
    dos = electrons.mean_dos(frames, DEFAULT_BROADENING_eV)
    if dos.energy_eV[-1] >= 0:
        series[DOS] = [
            electrons.dos_at_fermi_per_eV(frame, DEFAULT_BROADENING_eV) / atoms for frame in frames
        ]
    if all(frame.participation is not None for frame in frames):
        series[PARTICIPATION] = [electrons.participation_at_fermi(frame, kT_eV) for frame in frames]
    means = {name: average(column) for name, column in series.items()}
    return {
        "series": series,
        "values": {name: mean[:2] for name, mean in means.items()},
        "state": electrons.electronic_state(means[GAP], means[SPACING].mean, kT_eV),
        "dos": [dos.energy_eV, dos.states_per_eV / atoms, np.asarray(dos.error) / atoms],
    }
