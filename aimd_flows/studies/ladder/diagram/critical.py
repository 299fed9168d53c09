"""Where a line of density jumps ends, by the two-state model's Δρ = A m, m = tanh(m Tc / T)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aimd_flows.studies.ladder.lines.states import Measured

_FURTHEST = 1.5  # times the hottest jump's temperature, if nothing else bounds it
_GRID = 2000
_RULED_OUT = np.exp(-2)  # the likelihood two errors away


class Critical(NamedTuple):
    temperature_K: float  # the median
    low_K: float  # the central 68%
    high_K: float
    bounded: bool  # False if the data would allow a still higher one
    fitted_K: list[float]


def critical_temperature(
    jumps: Sequence[tuple[float, Measured]], smooth_at_K: float | None
) -> Critical | None:
    """From (temperature, jump), using those from the largest on. None if they do not shrink."""
    ordered = sorted(jumps)
    temperature = np.array([each[0] for each in ordered])
    size, error = np.abs([each[1] for each in ordered]).T
    falling = slice(int(size.argmax()), None)
    temperature, size, error = temperature[falling], size[falling], error[falling]
    if not (np.ptp(temperature) or smooth_at_K):
        return None
    trials = np.linspace(temperature[-1], smooth_at_K or _FURTHEST * temperature[-1], _GRID)[1:]
    shape = _order_parameter(temperature / trials[:, None]) / error
    scaled = size / error
    chi_square = scaled @ scaled - (shape @ scaled) ** 2 / np.sum(shape**2, axis=1)
    misfit = max(1.0, chi_square.min() / max(1, len(size) - 2))
    likelihood = np.exp(-(chi_square - chi_square.min()) / misfit / 2)
    shares = np.cumsum(likelihood) / likelihood.sum()
    low, median, high = np.interp([0.16, 0.5, 0.84], shares, trials).tolist()
    bounded = bool(smooth_at_K or likelihood[-1] < _RULED_OUT)
    return Critical(median, low, high, bounded, temperature.tolist())


def _order_parameter(reduced: np.ndarray) -> np.ndarray:
    m = np.linspace(1 - 1e-12, 1e-4, 10_000)
    return np.interp(reduced, m / np.arctanh(m), m)
