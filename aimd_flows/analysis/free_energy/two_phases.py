"""Whether reweighted samples hold two phases, and where those coexist.

They coexist where their weights are equal, which in a periodic cell is the true pressure but for
terms that fall exponentially with its size: Borgs and Kotecký, J. Stat. Phys. 61, 79 (1990).
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from ase import units

from aimd_flows.analysis.free_energy.reweighting import Samples, by_walker

#: <m⁴>/<m²>² at the 3D Ising critical point: Hasenbusch, Phys. Rev. B 82, 174433 (2010). It tends
#: to 1 for two phases and to 3 for one.
CRITICAL_KURTOSIS = 1.6036
_MOST_ITERATIONS = 60
_PROFILE_TAIL, _FEWEST_BINS, _MOST_BINS = 0.002, 24, 200
_SAMPLES_TO_LOCATE = 20_000


class Balance(NamedTuple):
    """Equal weights on the two sides of a divide. Pairs are in the order of `Samples.order`."""

    divide: float
    pressure_GPa: float
    orders: np.ndarray
    volumes_A3: np.ndarray
    enthalpies_eV: np.ndarray  # without the kinetic energy
    weights: np.ndarray  # of the samples; each side's sum to 1/2
    kurtosis: float


def balance(samples: Samples, divide: float, guess_GPa: float) -> Balance | None:
    """None if no pressure gives equal weights. Newton's method, kept inside a bracket."""
    sides, pressure = samples.sides(divide), guess_GPa
    if not all(len(side.order) for side in sides):
        return None
    bracket: dict[bool, float] = {}  # by the sign of the excess
    for _ in range(_MOST_ITERATIONS):
        (low, low_log), (high, high_log) = (side.weights(pressure) for side in sides)
        volumes = np.array([low @ sides[0].volume_A3, high @ sides[1].volume_A3])
        excess = high_log - low_log
        if abs(excess) < 1e-4:
            break
        if volumes[0] == volumes[1]:
            return None
        bracket[excess > 0] = pressure
        pressure += excess / (samples.per_GPa_A3 * (volumes[1] - volumes[0]))
        if len(bracket) == 2 and not min(bracket.values()) < pressure < max(bracket.values()):
            pressure = sum(bracket.values()) / 2
    else:
        return None
    orders = np.array([low @ sides[0].order, high @ sides[1].order])
    energies = np.array([low @ sides[0].energy_eV, high @ sides[1].energy_eV])
    weights, squares = np.concatenate([low, high]) / 2, (samples.order - orders.mean()) ** 2
    kurtosis = float(weights @ squares**2 / (weights @ squares) ** 2)
    enthalpies = energies + pressure * units.GPa * volumes
    return Balance(divide, float(pressure), orders, volumes, enthalpies, weights, kurtosis)


def most_bimodal(samples: Samples, trials: Iterable[tuple[float, float]]) -> Balance | None:
    """The balance with the least kurtosis: Kim and Fisher, Phys. Rev. E 68, 041506 (2003).

    Args:
        samples: From all windows.
        trials: Divides to try, each with a guess of its pressure in GPa.
    """
    few = samples.select(slice(None, None, math.ceil(len(samples.order) / _SAMPLES_TO_LOCATE)))
    found = [x for divide, guess_GPa in trials if (x := balance(few, divide, guess_GPa))]
    if not found:
        return None
    best = min(found, key=lambda x: x.kurtosis)
    if best.kurtosis < CRITICAL_KURTOSIS:
        for _ in range(3):  # until the divide is midway between the phases
            best = balance(few, best.orders.mean(), best.pressure_GPa) or best
    return balance(samples, best.divide, best.pressure_GPa)


def gibbs_response(samples: Samples, found: Balance) -> np.ndarray:
    """The derivative of the two sides' difference in G/kT with respect to each log weight."""
    return 2 * found.weights * np.where(samples.order < found.divide, 1, -1)


def volume_response(samples: Samples, found: Balance, side: int) -> np.ndarray:
    """Likewise of the logarithm of one side's volume, as the pressure moves to keep the balance."""
    weights = 2 * found.weights * ((samples.order >= found.divide) == side)
    deviations = samples.volume_A3 - found.volumes_A3[side]
    by_pressure = (weights @ deviations**2) / (found.volumes_A3[1] - found.volumes_A3[0])
    response = weights * deviations + by_pressure * gibbs_response(samples, found)
    return response / found.volumes_A3[side]


def pressures_by_walker(
    samples: Samples, found: Balance, influence: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From each walker alone, to first order, and their errors. `influence` is on the balance."""
    per_GPa = samples.per_GPa_A3 * (found.volumes_A3[0] - found.volumes_A3[1])
    shifts, errors = by_walker(influence)
    return found.pressure_GPa + shifts / per_GPa, errors / abs(per_GPa)


def side_means(samples: Samples, found: Balance, values: np.ndarray) -> np.ndarray:
    """Of a quantity that is NaN for the samples at which it was not measured."""
    known = np.isfinite(values)
    sides, weights = (samples.order >= found.divide)[known].astype(int), found.weights[known]
    return np.bincount(sides, weights * values[known], 2) / np.bincount(sides, weights, 2)


def span(samples: Samples, found: Balance, tail: float) -> tuple[float, float]:
    """The coordinates, lower first, beyond which each side has only so much of its weight."""
    places = np.searchsorted(np.cumsum(found.weights), [tail / 2, 1 - tail / 2])
    low, high = sorted(samples.coordinate[np.minimum(places, len(found.weights) - 1)])
    return float(low), float(high)


def profile_edges(samples: Samples, found: Balance) -> np.ndarray:
    """Bins as wide as the narrower side's spread. Noise in finer ones would raise the barrier."""
    low, high = span(samples, found, _PROFILE_TAIL)
    sides = samples.order < found.divide, samples.order >= found.divide
    variance = min(np.cov(samples.coordinate[x], aweights=found.weights[x], ddof=0) for x in sides)
    count = np.clip((high - low) / np.sqrt(variance), _FEWEST_BINS, _MOST_BINS)
    return np.linspace(low, high, int(count) + 1)


def profile_kT(samples: Samples, found: Balance, edges: np.ndarray) -> np.ndarray:
    """The Gibbs energy in even bins of the coordinate, but for a constant. NaN where unsampled."""
    ends = edges[0], edges[-1]
    sums = np.histogram(samples.coordinate, len(edges) - 1, ends, weights=found.weights)[0]
    return -np.log(np.where(sums > 0, sums, np.nan))


def barrier_bins(profile: np.ndarray, divide_bin: int) -> tuple[int, int, int]:
    """Where the profile has its two minima, and its top between them."""
    first = int(np.nanargmin(profile[:divide_bin]))
    second = divide_bin + int(np.nanargmin(profile[divide_bin:]))
    return first, first + int(np.nanargmax(profile[first : second + 1])), second


def barrier_kT(profile: np.ndarray, bins: tuple[int, int, int]) -> float:
    """The top over the mean of the minima: Binder, Phys. Rev. A 25, 1699 (1982)."""
    first, top, second = profile[list(bins)]
    return float(top - (first + second) / 2)
