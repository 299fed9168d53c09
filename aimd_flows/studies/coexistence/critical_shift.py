"""On a frozen surrogate: how far the reference's critical point lies from its own, to first order.

Where the line ends depends on the free energy between the two fluids. So the correction is
measured at the critical density too, and on either side of it.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms, units

from aimd_flows.structures.cells import G_CM3_PER_AMU_A3
from aimd_flows.studies.coexistence.critical import Critical, unlike
from aimd_flows.studies.coexistence.figures import Point
from aimd_flows.studies.coexistence.joining import POWERS
from aimd_flows.studies.coexistence.sampling import states_at
from aimd_flows.studies.protocol import Plan, Study, Summary

# In standard deviations of the density. The Ising distribution has its peaks at ±1.1.
_PLACES = {"less dense side": -1.1, "middle": 0.0, "denser side": 1.1}
_LEAST_ERROR_eV = 1e-6  # an atom
_FAR = 0.1  # of the temperature
_QUANTITIES = (("temperature", "K"), ("pressure", "GPa"))


def phases_of(study: Study, end: Critical | None) -> Plan:
    """Returns three states at the critical temperature, as `correction` takes them, or none."""
    if end is None or end.fit is None or "responses" not in end.fit:
        return []
    family, (mean, spread) = end.families[-1], end.fit["densities_g_cm3"]
    kelvin = unlike(end.fit["temperature_K"][0], study.keys.temperature_K)
    densities = [mean + x * spread for x in _PLACES.values()]
    states = yield from states_at(study, family, "critical-densities", densities)
    return [
        state | {"temperature_K": kelvin, "name": _name(place)}
        for place, state in zip(_PLACES, states, strict=True)
    ]


def shifted(point: Point, fit: dict[str, Any], correction: Summary | None, atoms: Atoms) -> Point:
    """With the reference's temperature and pressure, and the part of each that electrons cause."""
    measured = {x["name"]: x for x in correction.values["phases"]} if correction else {}
    phases = [measured.get(_name(place), {}) for place in _PLACES]
    needed = "free_energy_correction_eV_per_atom", "pressure_difference_GPa"
    known = all(phase.get(key) is not None for phase in phases for key in needed)
    added: Point = {}
    for place, (name, unit) in enumerate(_QUANTITIES):
        value = error = None
        if known:
            shift, own_error = _shift(np.array(fit["responses"])[:, place], fit, phases, atoms)
            value = point[f"{name}_{unit}"] + shift
            error = math.hypot(point[f"{name}_error_{unit}"], own_error)
        added |= {f"corrected_{name}_{unit}": value, f"corrected_{name}_error_{unit}": error}
        by_electrons = fit.get("by_electrons")
        added[f"electronic_{name}_shift_{unit}"] = by_electrons and by_electrons[place]
    return point | added


def warnings(point: Point | None, correction: Summary | None) -> Iterator[str]:
    if point is None or correction is None:
        return
    if (kelvin := point["corrected_temperature_K"]) is None:
        yield (
            "The corrected critical point is withheld. It needs a correction and a pressure "
            "difference at three densities: see the part `correction`."
        )
    elif abs(kelvin / point["temperature_K"] - 1) > _FAR:
        yield (
            "The corrected critical point is far from the surrogate's, and is right only to first "
            "order. Let the surrogate learn more."
        )


def methods(point: Point | None) -> Iterator[str]:
    if point and point.get("corrected_temperature_K"):
        yield (
            "The critical point was corrected to first order, by reweighting with a smooth "
            "function that was fitted to the corrections and pressure differences at three "
            "densities."
        )


def _shift(
    responses: np.ndarray, fit: dict[str, Any], phases: list[dict[str, Any]], atoms: Atoms
) -> tuple[float, float]:
    """By powers of the density, fitted to the corrections and to their slopes, the pressures."""
    powers, mass = np.array([0, *POWERS]), atoms.get_masses().mean() * G_CM3_PER_AMU_A3
    rows, values, errors = [], list[float](), list[float]()
    for phase in phases:
        terms = (phase["density_g_cm3"] / fit["densities_g_cm3"][0]) ** powers.astype(float)
        # The correction's slope in ln V is V times the surrogate's excess of pressure.
        rows += [terms, -powers * terms]
        per_GPa = units.GPa * mass / phase["density_g_cm3"]
        for found, mark in ((values, ""), (errors, "_error")):
            found.append(phase[f"free_energy_correction{mark}_eV_per_atom"])
            found.append(phase[f"pressure_difference{mark}_GPa"] * per_GPa)
    weights = 1 / np.maximum(errors, _LEAST_ERROR_eV)
    matrix, targets = np.array(rows) * weights[:, None], np.array(values) * weights
    solver = np.linalg.pinv(matrix)
    misfit = np.sum((matrix @ solver @ targets - targets) ** 2) / (len(rows) - len(powers))
    shares = len(atoms) * responses @ solver[1:]
    return float(shares @ targets), float(np.linalg.norm(shares) * math.sqrt(max(misfit, 1.0)))


def _name(place: str) -> str:
    return f"the critical fluid's {place}"
