"""The gap and the density of states, from spin-restricted Kohn-Sham levels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from aimd_flows.analysis.options import DEFAULT_BROADENING_eV
from aimd_flows.analysis.statistics.averages import average, block_length
from aimd_flows.errors import InputError

_TAIL_WIDTHS = 5
# Levels that were not computed would show this far below the highest one that was.
_MISSING_WIDTHS = 3
_BINS_PER_POINT = 8


class Eigenvalues(NamedTuple):
    """Kohn-Sham levels of one frame, lowest first."""

    step: int
    levels_eV: np.ndarray
    fermi_eV: float
    electrons: int
    participation: np.ndarray | None = None  # the ratio of each level, or of the lowest ones


class DensityOfStates(NamedTuple):
    """States per eV in the whole cell, both spins, against energy above the Fermi level."""

    energy_eV: np.ndarray
    states_per_eV: np.ndarray
    error: np.ndarray | None  # standard error at each energy; None for a single frame


def homo_lumo_gap(levels_eV: ArrayLike, electrons: float) -> float:
    """The lowest empty level minus the highest filled one, with two electrons to a level.

    Smearing is ignored. An odd count half fills a level, which is then both, so the gap is 0.
    """
    levels = np.asarray(levels_eV, dtype=float)
    if levels.ndim != 1 or not np.isfinite(levels).all():
        raise InputError("levels_eV: give the levels of one frame, as finite numbers.")
    if not (electrons >= 1 and float(electrons).is_integer()):
        raise InputError(f"electrons: must be a positive whole number, not {electrons}.")
    homo, lumo = (int(electrons) - 1) // 2, int(electrons) // 2
    if lumo >= len(levels):
        raise InputError(
            f"levels_eV: the gap of {electrons:g} electrons needs {lumo + 1} levels, "
            f"but there are {len(levels)}. Compute more empty levels."
        )
    levels = np.sort(levels)
    return float(levels[lumo] - levels[homo])


def density_of_states(
    levels_eV: ArrayLike,
    fermi_eV: ArrayLike,
    broadening_eV: float = DEFAULT_BROADENING_eV,
    highest_eV: float = 10.0,
    max_points: int = 1000,
) -> DensityOfStates:
    """Average levels [frames, n] over equally spaced frames, each about its Fermi level [frames].

    A level is a Gaussian of two states with standard deviation `broadening_eV`, or one grid
    spacing if `max_points` makes that wider. The grid ends at `highest_eV`, or earlier where
    any frame runs out of computed levels.
    """
    if not (0 < broadening_eV < np.inf and highest_eV > 0 and max_points >= 16):
        raise InputError(
            "density of states: broadening_eV and highest_eV must be positive, "
            "and max_points at least 16."
        )
    levels = _aligned(levels_eV, fermi_eV)
    lowest, computed = min(levels.min(), 0.0), levels.max(axis=1).min()
    span = max(min(computed, highest_eV) - lowest, 0.0)
    width = max(broadening_eV, span / (max_points - _TAIL_WIDTHS - 3))
    bottom = lowest - _TAIL_WIDTHS * width
    top = min(computed - _MISSING_WIDTHS * width, highest_eV)
    spacing = max(width / 4, (top - bottom) / (max_points - 2))
    energy = spacing * np.arange(np.floor(bottom / spacing), np.floor(top / spacing) + 1)

    length = block_length(len(levels))
    starts = range(0, len(levels), length)
    bins = [_binned(levels[i : i + length], energy, spacing, width) for i in starts]
    # Sharing a level between two bins has already spread it, by a variance of 1/6 bin².
    sigma = np.sqrt((width / spacing * _BINS_PER_POINT) ** 2 - 1 / 6)
    sums = gaussian_filter1d(np.array(bins), sigma, mode="constant", truncate=_TAIL_WIDTHS)
    sums = sums[:, ::_BINS_PER_POINT][:, : len(energy)]
    states = sums.sum(axis=0) / len(levels)
    if len(levels) == 1:
        return DensityOfStates(energy, states, None)
    blocks = sums[: len(levels) // length] / length
    return DensityOfStates(energy, states, np.array([average(at).error for at in blocks.T]))


def _aligned(levels_eV: ArrayLike, fermi_eV: ArrayLike) -> np.ndarray:
    try:
        levels, fermi = np.asarray(levels_eV, dtype=float), np.asarray(fermi_eV, dtype=float)
    except ValueError:
        raise InputError("levels_eV: give the same number of levels for every frame.") from None
    if levels.ndim != 2 or not levels.size or fermi.shape != levels.shape[:1]:
        raise InputError(
            "density of states: give levels_eV as [frames, n] and fermi_eV as [frames], "
            f"not {list(levels.shape)} and {list(fermi.shape)}."
        )
    aligned = levels - fermi[:, None]
    if not np.isfinite(aligned).all():
        raise InputError("density of states: every level and Fermi level must be a finite number.")
    return aligned


def _binned(levels: np.ndarray, energy: np.ndarray, spacing: float, width: float) -> np.ndarray:
    """States per eV on a finer grid, which runs on far enough to catch tails from above."""
    bin_eV = spacing / _BINS_PER_POINT
    size = len(energy) * _BINS_PER_POINT + int(_TAIL_WIDTHS * width / bin_eV)
    place = (levels.ravel() - energy[0]) / bin_eV
    upper_share, lower = np.modf(place[place < size - 1])
    index = lower.astype(int)
    counts = np.bincount(index, 1 - upper_share, size) + np.bincount(index + 1, upper_share, size)
    return 2 * counts / bin_eV
