"""Van der Waals loops in P(V), and Maxwell's construction."""

import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from aimd_flows.studies.ladder.lines.states import Measured
from aimd_flows.studies.ladder.lines.sweeps import Sweep

# Many pairs of states are tried, so one of them passes 3 errors by chance rather often.
LOOP_SIGMAS, HINT_SIGMAS = 4.0, 2.5
_MOST_AVERAGED = 3
_GRID, _RESAMPLES = 600, 100
_BLOCK = 128
_PRECISION, _MOST_ITERATIONS = 1e-10, 60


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
        sigmas, first, last = _clearest_fall(means, variances, count)
        if sigmas > (best.fall.sigmas if best else 0):
            best = Loop(
                Measured(
                    float(means[first] - means[last]), math.sqrt(variances[first] + variances[last])
                ),
                int(first + pressures[first : first + count].argmax()),
                int(last + pressures[last : last + count].argmin()),
            )
    return best


def chance_sigmas(states: int) -> float:
    """What a loop must pass. Among n states, noise alone makes a fall of up to 2 √(ln n) errors."""
    return max(LOOP_SIGMAS, 2 * math.sqrt(math.log(states)))


def _clearest_fall(means: np.ndarray, variances: np.ndarray, gap: int) -> tuple[float, int, int]:
    """The largest fall in units of its error, from an entry to one at least `gap` later.

    Pairs of blocks are searched from the most promising, until none could beat the best.
    """
    starts = np.arange(0, len(means), _BLOCK)
    highest, lowest = np.maximum.reduceat(means, starts), np.minimum.reduceat(means, starts)
    least = np.minimum.reduceat(variances, starts)
    bounds = np.triu(_in_errors(highest[:, None] - lowest, least[:, None] + least))
    best = 0.0, 0, 0
    for pair in np.argsort(-bounds, axis=None):
        if bounds.flat[pair] <= best[0]:
            break
        firsts, lasts = (
            np.arange(starts[block], min(starts[block] + _BLOCK, len(means)))
            for block in divmod(pair, len(starts))
        )
        falls = means[firsts, None] - means[lasts]
        sigmas = _in_errors(falls, variances[firsts, None] + variances[lasts])
        sigmas[lasts - firsts[:, None] < gap] = 0
        row, column = np.unravel_index(sigmas.argmax(), sigmas.shape)
        if sigmas[row, column] > best[0]:
            best = float(sigmas[row, column]), int(firsts[row]), int(lasts[column])
    return best


def _in_errors(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return values / np.maximum(np.sqrt(variances), 1e-300)


def maxwell(isotherm: Sweep, loop: Loop) -> Coexistence | None:
    """None unless the states reach beyond both coexisting densities."""
    densities, (pressures, errors) = isotherm.progress, isotherm.column("pressure")
    noise = np.random.default_rng(0).normal(size=(_RESAMPLES, len(errors))) * errors
    grid = np.geomspace(densities[0], densities[-1], _GRID)
    curves = CubicSpline(densities, [pressures, *(pressures + noise)], axis=1)(grid)
    cut = int(np.searchsorted(grid, (densities[loop.top] + densities[loop.bottom]) / 2))
    found, *again = _common_tangents(grid, np.ascontiguousarray(curves), cut)
    if found is None or len(samples := [sample for sample in again if sample]) < _RESAMPLES / 2:
        return None
    spreads = np.std(samples, axis=0, ddof=1)
    return Coexistence(*(Measured(float(x), float(s)) for x, s in zip(found, spreads, strict=True)))


def _common_tangents(
    density: np.ndarray, curves: np.ndarray, cut: int
) -> list[tuple[float, float, float] | None]:
    """Equal areas in V: the pressure at which F + PV has equal minima on both sides of `cut`.

    For each of the `curves` of pressure, that and the two densities.
    """
    volume, rows = 1 / density, np.arange(len(curves))
    free_energy = -cumulative_trapezoid(curves, volume, initial=0)

    def minima(trials: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where they lie, and the light one's height over the dense one's."""
        gibbs = free_energy + trials[:, None] * volume
        light, dense = gibbs[:, :cut].argmin(axis=1), cut + gibbs[:, cut:].argmin(axis=1)
        return light, dense, gibbs[rows, light] - gibbs[rows, dense]

    low, high = curves[:, cut:].min(axis=1), curves[:, :cut].max(axis=1)
    valid = (low < high) & (minima(low)[2] < 0) & (minima(high)[2] > 0)
    tolerance, found = _PRECISION * (high - low), (low + high) / 2
    for _ in range(_MOST_ITERATIONS):  # Newton's method, or bisection where that would overshoot
        light, dense, imbalance = minima(found)
        step = -imbalance / (volume[light] - volume[dense])
        if not (moving := valid & (np.abs(step) > tolerance)).any():
            break
        low, high = np.where(step > 0, found, low), np.where(step > 0, high, found)
        inside = (low < found + step) & (found + step < high)
        found = np.where(moving, np.where(inside, found + step, (low + high) / 2), found)
    valid &= (light > 0) & (dense < len(density) - 1)

    def crossing(row: int, index: int) -> float:
        near = slice(index - 1, index + 2)
        return float(np.interp(found[row], curves[row, near], density[near]))

    return [
        (found[row], crossing(row, light[row]), crossing(row, dense[row])) if valid[row] else None
        for row in range(len(curves))
    ]
