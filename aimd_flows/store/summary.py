"""From a rung's series and levels to what the database keeps: averages and bounded curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase.units import GPa

from aimd_flows.analysis.levels import DEFAULT_BROADENING_eV, density_of_states
from aimd_flows.analysis.statistics import average
from aimd_flows.engines.protocol import Levels
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.rows import QUANTITIES, SHORTEST_PRODUCTION_PS

MOST_POINTS = 1000

Series = Mapping[str, np.ndarray]


def summarise(series: Series, rung: Rung, atoms: int, timestep_fs: float) -> dict[str, Any]:
    """Averages over the production steps done so far."""
    in_production = series["step"] > rung.discarded_steps
    production = {name: column[in_production] for name, column in series.items()}
    samples = production | _per_atom(production, rung, atoms)
    averages = {}
    for name, unit in QUANTITIES.items():
        values = samples.get(f"{name}_{unit}", np.empty(0))
        if (sampled := values[~np.isnan(values)]).size:
            averages[name] = average(sampled)._asdict()

    production_ps = max(0, int(series["step"][-1]) - rung.discarded_steps) * timestep_fs / 1000
    unsettled = [name for name in averages if not averages[name]["reliable"]]
    warnings = []
    if production_ps < SHORTEST_PRODUCTION_PS:
        warnings.append(
            f"Too short for physics: {production_ps:g} ps of production, under "
            f"{SHORTEST_PRODUCTION_PS:g} ps. The errors may be far too small."
        )
    elif unsettled:
        warnings.append(f"Too short to settle, or still drifting: {', '.join(unsettled)}.")
    too_short = bool(warnings)
    if "gap" in averages and averages["gap"]["mean"] == 0:
        warnings.append(
            "The gap is 0 at every step, as it must be with an odd number of electrons. "
            "This is no evidence of a metal."
        )
    if retried := np.count_nonzero(series.get("scf_retries", 0)):
        warnings.append(
            f"The SCF needed safer settings in {retried} of {len(in_production)} steps."
        )
    return {
        "averages": averages,
        "production_ps": production_ps,
        "too_short": too_short,
        "warnings": warnings,
    }


def _per_atom(series: Series, rung: Rung, atoms: int) -> dict[str, np.ndarray]:
    # The potential energy is the electrons' free energy, E - TS.
    electronic = series["potential_energy_eV"] + series.get("entropy_term_eV", 0.0)
    energy = electronic + series["kinetic_energy_eV"]
    applied_GPa = rung.point.pressure_GPa
    pressure_GPa = series["pressure_GPa"] if applied_GPa is None else applied_GPa
    enthalpy = energy + pressure_GPa * GPa * series["volume_A3"]
    return {"energy_eV_per_atom": energy / atoms, "enthalpy_eV_per_atom": enthalpy / atoms}


def thinned(series: Series) -> dict[str, list[float | None]]:
    """At most MOST_POINTS equally spaced rows, the last one among them."""
    rows = len(series["step"])
    stride = -(-rows // MOST_POINTS)
    return {
        name: [None if x != x else x for x in column[(rows - 1) % stride :: stride].tolist()]
        for name, column in series.items()
    }


def production_dos(levels: list[Levels], rung: Rung) -> dict[str, Any] | None:
    sampled = [frame for frame in levels if frame.step > rung.discarded_steps]
    if not sampled:
        return None
    # A nearly dependent basis has fewer levels in some frames.
    count = min(len(frame.levels_eV) for frame in sampled)
    dos = density_of_states(
        [frame.levels_eV[:count] for frame in sampled],
        [frame.fermi_eV for frame in sampled],
        max_points=MOST_POINTS,
    )
    return {
        "energy_eV": dos.energy_eV.tolist(),
        "states_per_eV": dos.states_per_eV.tolist(),
        "states_error_per_eV": None if dos.error is None else dos.error.tolist(),
        "broadening_eV": DEFAULT_BROADENING_eV,
        "frames": len(sampled),
    }
