"""A cell's critical point, by matching its fluctuations to those of the 3D Ising model.

The order parameter is mixed with the energy, as by Bruce and Wilding, Phys. Rev. Lett. 68, 193
(1992), and at constant pressure by Wilding and Binder, Physica A 231, 439 (1996).
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from ase import units
from scipy.optimize import least_squares

from aimd_flows.analysis.free_energy.reweighting import Samples
from aimd_flows.analysis.free_energy.two_phases import Balance

#: The Ising distribution is exp(-(m² - 1)² (a m² + c)): Tsypin and Blöte, Phys. Rev. E 62, 73
#: (2000). So c is its barrier.
_ISING_A, CRITICAL_BARRIER_KT = 0.158, 0.776
GRID = np.linspace(-3, 3, 31)  # in standard deviations
_SPACING = GRID[1] - GRID[0]
_MOST_MIXING = 0.9
_STEP = 0.02  # of a fitted number, long enough to pass over the grain of the samples
_SMALL = 1e-7  # of a perturbation


class CriticalPoint(NamedTuple):
    """Each pair is a value and its standard error."""

    temperature_K: tuple[float, float]
    pressure_GPa: tuple[float, float]
    per_volume_A3: tuple[float, float]  # the mean of 1/V
    distribution: np.ndarray  # on GRID
    misfit: float  # the share of the probability that is not where the Ising model has it
    responses: np.ndarray  # [perturbations, (K, GPa)]


@cache
def ising_distribution() -> np.ndarray:
    m = np.linspace(-2.5, 2.5, 2001)
    weights = np.exp(-((m**2 - 1) ** 2) * (_ISING_A * m**2 + CRITICAL_BARRIER_KT))
    return _distribution(m, weights / weights.sum())


def fit_critical_point(
    samples: Samples,
    found: Balance,
    reach_K: float,
    replicates: Iterable[Samples],
    perturbations: Iterable[np.ndarray] = (),
) -> CriticalPoint:
    """Fit the temperature, the pressure and the mixing.

    Args:
        samples: From near the critical point.
        found: Their most bimodal balance.
        reach_K: How far the temperature may move from theirs.
        replicates: Of the samples, for the errors.
        perturbations: Each is an energy in eV for every sample. Its response is how far adding it
            would move the critical point, to first order.
    """
    weights, start_K = found.weights, samples.temperature_K
    order = _standardised(samples.order, weights)
    # The fit is well conditioned only in what the energy has apart from the order parameter.
    energy = _standardised(samples.energy_eV, weights)
    energy = _standardised(energy - (weights @ (energy * order)) * order, weights)
    volume_step = found.volumes_A3[1] - found.volumes_A3[0]
    heat_GPa = (found.enthalpies_eV[1] - found.enthalpies_eV[0]) / volume_step / units.GPa
    unit_GPa = 1 / (samples.per_GPa_A3 * abs(volume_step))

    def state(x: np.ndarray) -> tuple[float, float]:
        """The pressure is counted from Clapeyron's line."""
        change_K = x[0] * reach_K
        along_GPa = heat_GPa * change_K / start_K
        return start_K + change_K, found.pressure_GPa + along_GPa + x[1] * unit_GPa

    def weights_at(x: np.ndarray, own: Samples) -> np.ndarray:
        temperature_K, pressure_GPa = state(x)
        return own.at(temperature_K).weights(pressure_GPa)[0]

    def residuals(x: np.ndarray, own: Samples = samples) -> np.ndarray:
        return _distribution(order + x[2] * energy, weights_at(x, own)) - ising_distribution()

    def values(x: np.ndarray, own: Samples) -> list[float]:
        return [*state(x), float(weights_at(x, own) @ (1 / own.volume_A3))]

    limits = np.array([1.0, np.inf, _MOST_MIXING])
    fit = least_squares(
        residuals,
        np.zeros(3),
        lambda x: _jacobian(residuals, x),
        bounds=(-limits, limits),
        xtol=1e-5,
        max_nfev=40,
    )

    def refitted(own: Samples, solver: np.ndarray) -> list[float]:
        """Their own fit is one step of Gauss and Newton away."""
        return values(fit.x - solver @ (residuals(fit.x, own) - fit.fun), own)

    best, solver = values(fit.x, samples), np.linalg.pinv(fit.jac)
    errors = np.std([refitted(own, solver) for own in replicates], axis=0, ddof=1).tolist()
    temperature, pressure, per_volume = zip(best, errors, strict=True)
    # A small perturbation feels the grain of the samples, and so must the steps that undo it.
    solver = np.linalg.pinv(_jacobian(residuals, fit.x, (_SMALL, _SMALL, _STEP)))
    changes = [
        np.subtract(refitted(samples.plus(_SMALL * added), solver), best)[:2]
        for added in perturbations
    ]
    misfit = float(np.abs(fit.fun).sum() * _SPACING / 2)
    distribution, responses = fit.fun + ising_distribution(), np.array(changes) / _SMALL
    return CriticalPoint(temperature, pressure, per_volume, distribution, misfit, responses)


def _jacobian(
    residuals: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    steps: tuple[float, ...] = (_STEP, _STEP, _STEP),
) -> np.ndarray:
    return np.transpose(
        [(residuals(x + h) - residuals(x - h)) / (2 * h.sum()) for h in np.diag(steps)]
    )


def _standardised(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    deviations = values - weights @ values
    return deviations / np.sqrt(weights @ deviations**2)


def _distribution(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """At unit variance. A sample is shared between two points, so that this moves smoothly."""
    places = np.clip((_standardised(values, weights) - GRID[0]) / _SPACING, 0, len(GRID) - 1.001)
    below = places.astype(int)
    above = weights * (places - below)
    sums = np.bincount(below, weights - above, len(GRID)) + np.bincount(below + 1, above, len(GRID))
    return sums / _SPACING
