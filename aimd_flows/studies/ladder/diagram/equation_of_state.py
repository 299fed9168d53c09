"""Murnaghan's equation, about a phase's own middle density: a fluid has no state at P = 0."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning, curve_fit
from scipy.special import exprel

from aimd_flows.analysis.report import keys
from aimd_flows.studies.ladder.lines.states import State

_PARAMETERS = (("pressure", "GPa"), ("bulk_modulus", "GPa"), ("bulk_modulus_derivative", ""))
_WORST_MISFIT = 25.0  # reduced χ²: five errors at each point


def murnaghan(strain: np.ndarray, pressure: float, modulus: float, derivative: float) -> np.ndarray:
    """P = P₀ + (K/K′) [(ρ/ρ₀)^K′ − 1], for strain = ln(ρ/ρ₀)."""
    return pressure + modulus * strain * exprel(derivative * strain)


def fit_equation_of_state(states: Sequence[State]) -> dict[str, Any] | None:
    """None unless three state points give a fair fit, with a positive bulk modulus."""
    if len(states) < len(_PARAMETERS):
        return None
    density, density_error = np.array([state.values["density"] for state in states]).T
    pressure, pressure_error = np.array([state.values["pressure"] for state in states]).T
    if min(len(set(density)), len(set(pressure))) < len(_PARAMETERS):
        return None
    middle = float(np.sqrt(density.min() * density.max()))
    strain = np.log(density / middle)
    found = np.array([pressure.mean(), np.ptp(pressure) / np.ptp(strain), 1.0])
    try:
        with warnings.catch_warnings(), np.errstate(over="raise"):
            warnings.simplefilter("error", OptimizeWarning)
            for _ in range(2):  # a density's error counts through the local modulus
                modulus = found[1] * np.exp(found[2] * strain)
                sigma = np.hypot(pressure_error, modulus * density_error / density)
                found, covariance = curve_fit(murnaghan, strain, pressure, found, sigma, True)
    except RuntimeError, OptimizeWarning, FloatingPointError:
        return None
    if found[1] <= 0:
        return None
    spare = len(states) - len(_PARAMETERS)
    misfit = np.sum(((murnaghan(strain, *found) - pressure) / sigma) ** 2) / max(spare, 1)
    if misfit > _WORST_MISFIT:
        return None
    errors = np.sqrt(np.diag(covariance) * max(1.0, misfit))
    record: dict[str, Any] = {"density_g_cm3": middle}
    for (name, unit), *pair in zip(_PARAMETERS, found.tolist(), errors.tolist(), strict=True):
        record |= dict(zip(keys(name, unit), pair, strict=True))
    return record | {"reduced_chi_square": float(misfit) if spare else None}
