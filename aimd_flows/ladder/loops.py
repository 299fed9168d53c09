"""Van der Waals loops in P(V), and Maxwell's construction."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from aimd_flows.ladder.states import Measured
from aimd_flows.ladder.sweeps import Sweep

# Many pairs of states are tried, so one of them passes 3 errors by chance rather often.
LOOP_SIGMAS, HINT_SIGMAS = 4.0, 2.5
_MOST_AVERAGED = 3
_GRID, _RESAMPLES = 600, 100


class Loop(NamedTuple):
    fall: Measured  # of the pressure, as the density rises
    top: int  # the states with the highest and the lowest pressure
    bottom: int


class Coexistence(NamedTuple):
    pressure: Measured
    light: Measured  # densities
    dense: Measured


def deepest_loop(isotherm: Sweep) -> Loop | None:
    """The most significant fall between two runs of states. They must rise in density."""
    pressures, errors = isotherm.column("pressure")
    best = None
    for count in range(1, min(_MOST_AVERAGED, len(pressures) // 2) + 1):
        window = np.full(count, 1 / count)
        means = np.convolve(pressures, window, "valid")
        variances = np.convolve(errors**2, window**2, "valid")
        falls, spread = means[:, None] - means, np.sqrt(variances[:, None] + variances)
        sigmas = np.triu(falls / np.maximum(spread, 1e-300), count)
        first, last = np.unravel_index(sigmas.argmax(), sigmas.shape)
        if sigmas[first, last] > (best.fall.sigmas if best else 0):
            best = Loop(
                Measured(float(falls[first, last]), float(spread[first, last])),
                int(first + pressures[first : first + count].argmax()),
                int(last + pressures[last : last + count].argmin()),
            )
    return best


def maxwell(isotherm: Sweep, loop: Loop) -> Coexistence | None:
    """None unless the states reach beyond both coexisting densities."""
    densities, (pressures, errors) = isotherm.progress, isotherm.column("pressure")
    noise = np.random.default_rng(0).normal(size=(_RESAMPLES, len(errors))) * errors
    grid = np.geomspace(densities[0], densities[-1], _GRID)
    curves = CubicSpline(densities, [pressures, *(pressures + noise)], axis=1)(grid)
    cut = int(np.searchsorted(grid, (densities[loop.top] + densities[loop.bottom]) / 2))
    found, *again = (_common_tangent(grid, curve, cut) for curve in curves)
    if found is None or len(samples := [sample for sample in again if sample]) < _RESAMPLES / 2:
        return None
    spreads = np.std(samples, axis=0, ddof=1)
    return Coexistence(*(Measured(float(x), float(s)) for x, s in zip(found, spreads, strict=True)))


def _common_tangent(
    density: np.ndarray, pressure: np.ndarray, cut: int
) -> tuple[float, float, float] | None:
    """Equal areas in V: the pressure at which F + PV has equal minima on both sides of `cut`."""
    volume = 1 / density
    free_energy = -cumulative_trapezoid(pressure, volume, initial=0)

    def imbalance(trial: float) -> float:
        gibbs = free_energy + trial * volume
        return gibbs[:cut].min() - gibbs[cut:].min()

    low, high = pressure[cut:].min(), pressure[:cut].max()
    if not (low < high and imbalance(low) < 0 < imbalance(high)):
        return None
    found = brentq(imbalance, low, high)
    gibbs = free_energy + found * volume
    light, dense = gibbs[:cut].argmin(), cut + gibbs[cut:].argmin()
    if light == 0 or dense == _GRID - 1:
        return None

    def crossing(index: int) -> float:
        near = slice(index - 1, index + 2)
        return float(np.interp(found, pressure[near], density[near]))

    return found, crossing(light), crossing(dense)
