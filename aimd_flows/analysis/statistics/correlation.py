"""Time correlations over every origin, for a few atoms at a time."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from aimd_flows.analysis.report import MOST_POINTS

_GROUPS = 8
_ITEM_FRAMES_AT_A_TIME = 200_000


def groups(items: np.ndarray, frames: int) -> Iterator[tuple[int, np.ndarray]]:
    """Pieces that fit in memory with all their frames, each with its group for error bars.

    A group is a run of items, and so mostly holds whole molecules.
    """
    size = max(1, _ITEM_FRAMES_AT_A_TIME // frames)
    for number, group in enumerate(np.array_split(items, min(_GROUPS, len(items)))):
        for first in range(0, len(group), size):
            yield number, group[first : first + size]


def autocorrelation(values: np.ndarray) -> np.ndarray:
    """⟨x(t₀)·x(t₀ + t)⟩ for each lag, summed over all axes of [frames, ...] but the first."""
    frames = len(values)
    length = fft.next_fast_len(2 * frames, real=True)
    spectrum = fft.rfft(np.ascontiguousarray(values.reshape(frames, -1).T), length)
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=0)
    return fft.irfft(power, length)[:frames] / np.arange(frames, 0, -1)


def shown_lags(frames: int) -> np.ndarray:
    """Up to half the run, ever more widely spaced."""
    return np.unique(np.geomspace(1, frames // 2 + 1, MOST_POINTS).round().astype(int) - 1)
