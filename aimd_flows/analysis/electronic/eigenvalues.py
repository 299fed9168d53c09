"""The gap and the density of states, from spin-restricted Kohn-Sham levels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from aimd_flows.analysis.electronic.fermi import FILLING_TOLERANCE
from aimd_flows.analysis.options import DEFAULT_BROADENING_eV
from aimd_flows.analysis.statistics.averages import average, block_length
from aimd_flows.errors import InputError

_TAIL_WIDTHS = 5
# Levels that were not computed would show this far below the highest one that was.
_MISSING_WIDTHS = 3
_BINS_PER_POINT = 8


class Eigenvalues(NamedTuple):
    """Kohn-Sham levels of one frame, lowest first, with those of all k-points merged."""

    step: int
    levels_eV: np.ndarray
    fermi_eV: float
    electrons: int
    participation: np.ndarray | None = None  # the ratio of each level, or of the lowest ones
    # Of each level's k-point, so that one band's sum to 1. None at a single k-point.
    weights: np.ndarray | None = None

    @classmethod
    def over_kpoints(
        cls,
        step: int,
        levels_eV: np.ndarray | Sequence[ArrayLike],
        weights: ArrayLike,
        fermi_eV: float,
        electrons: int,
        participation: np.ndarray | Sequence[ArrayLike] | None = None,
    ) -> Eigenvalues:
        """Merge the levels of all k-points, as far up as every one of them is complete.

        Above the lowest of the k-points' highest levels some are missing, so those are dropped.
        `reaches_lumo` says whether enough are left for the gap.

        Args:
            step: The frame's step.
            levels_eV: The lowest levels of each k-point, [k, bands]. Rows may differ in length.
            weights: Of the k-points, [k], above zero and on any scale.
            fermi_eV: The Fermi level.
            electrons: In the cell.
            participation: The ratio of each level, or of each k-point's lowest ones.
        """
        rows = [np.asarray(row, dtype=float) for row in levels_eV]
        shares = np.asarray(weights, dtype=float)
        if shares.shape != (len(rows),) or not rows or not (shares > 0).all():
            raise InputError("weights: give one above zero for each k-point's levels.")
        if not all(row.ndim == 1 and row.size and np.isfinite(row).all() for row in rows):
            raise InputError("levels_eV: give some levels for every k-point, as finite numbers.")
        merged, order = np.concatenate(rows), _complete_order(rows)
        ratios = None
        if participation is not None:
            known = [np.asarray(x)[: len(row)] for x, row in zip(participation, rows, strict=True)]
            lowest = [row[: len(x)] for x, row in zip(known, rows, strict=True)]
            ratios = np.concatenate(known)[_complete_order(lowest)]
        each = np.repeat(shares / shares.sum(), [len(row) for row in rows])[order]
        return cls(
            step, merged[order], fermi_eV, electrons, ratios, each if len(rows) > 1 else None
        )

    @property
    def level_weights(self) -> np.ndarray:
        """`weights`, or ones at a single k-point."""
        return np.ones(len(self.levels_eV)) if self.weights is None else self.weights

    @property
    def reaches_lumo(self) -> bool:
        return frontier(self.electrons, self.level_weights)[1] < len(self.levels_eV)

    @property
    def gap_eV(self) -> float:
        return homo_lumo_gap(self.levels_eV, self.electrons, self.weights)


class UnweightedEigenvalues(NamedTuple):
    """`Eigenvalues` at a single k-point, for users' scripts that unpack five fields."""

    step: int
    levels_eV: np.ndarray
    fermi_eV: float
    electrons: int
    participation: np.ndarray | None

    @property
    def weights(self) -> None:
        return None


def _complete_order(rows: list[np.ndarray]) -> np.ndarray:
    """What sorts the joined rows, up to the lowest of their highest values."""
    merged = np.concatenate(rows)
    order = np.argsort(merged, kind="stable")
    return order[merged[order] <= min(row.max() for row in rows)]


class DensityOfStates(NamedTuple):
    """States per eV in the whole cell, both spins, against energy above the Fermi level."""

    energy_eV: np.ndarray
    states_per_eV: np.ndarray
    error: np.ndarray | None  # standard error at each energy; None for a single frame


def frontier(electrons: float, weights: np.ndarray) -> tuple[int, int]:
    """The places of the HOMO and the LUMO among ascending levels with these weights.

    A partly filled level is both. The LUMO's is past the end if there are too few levels.
    """
    bands = electrons / 2 + np.array([-FILLING_TOLERANCE, FILLING_TOLERANCE])
    homo, lumo = np.searchsorted(np.cumsum(weights), bands)
    return int(homo), int(lumo)


def homo_lumo_gap(
    levels_eV: ArrayLike, electrons: float, weights: ArrayLike | None = None
) -> float:
    """The lowest empty level minus the highest filled one, with two electrons to a level.

    Smearing is ignored. An odd count half fills a level, which is then both, so the gap is 0.
    With the `weights` of their k-points, levels hold twice their weight. A mesh then has the gap
    of the supercell that it stands for.
    """
    levels = np.asarray(levels_eV, dtype=float)
    if levels.ndim != 1 or not np.isfinite(levels).all():
        raise InputError("levels_eV: give the levels of one frame, as finite numbers.")
    if not (electrons >= 1 and float(electrons).is_integer()):
        raise InputError(f"electrons: must be a positive whole number, not {electrons}.")
    order, shares = np.argsort(levels, kind="stable"), _weights_of(levels, weights)
    homo, lumo = frontier(electrons, shares[order])
    if lumo >= len(levels):
        needed = f"{int(electrons) // 2 + 1} levels"
        if weights is not None:
            needed = f"over {electrons / 2:g} bands"
        raise InputError(
            f"levels_eV: the gap of {electrons:g} electrons needs {needed}, "
            f"but there are {shares.sum():g}. Compute more empty levels."
        )
    return float(levels[order[lumo]] - levels[order[homo]])


def _weights_of(levels: np.ndarray, weights: ArrayLike | None) -> np.ndarray:
    shares = np.ones(levels.shape) if weights is None else np.asarray(weights, dtype=float)
    if shares.shape != levels.shape or not (np.isfinite(shares) & (shares > 0)).all():
        raise InputError("weights: give one above zero for each level.")
    return shares


def density_of_states(
    levels_eV: ArrayLike,
    fermi_eV: ArrayLike,
    broadening_eV: float = DEFAULT_BROADENING_eV,
    highest_eV: float = 10.0,
    max_points: int = 1000,
    weights: ArrayLike | None = None,
) -> DensityOfStates:
    """Average levels [frames, n] over equally spaced frames, each about its Fermi level [frames].

    A level is a Gaussian of two states with standard deviation `broadening_eV`, or one grid
    spacing if `max_points` makes that wider. The grid ends at `highest_eV`, or earlier where
    any frame runs out of computed levels. `weights` [frames, n] are those of the levels' k-points.
    """
    if not (0 < broadening_eV < np.inf and highest_eV > 0 and max_points >= 16):
        raise InputError(
            "density of states: broadening_eV and highest_eV must be positive, "
            "and max_points at least 16."
        )
    levels = _aligned(levels_eV, fermi_eV)
    shares = _weights_of(levels, weights)
    lowest, computed = min(levels.min(), 0.0), levels.max(axis=1).min()
    span = max(min(computed, highest_eV) - lowest, 0.0)
    width = max(broadening_eV, span / (max_points - _TAIL_WIDTHS - 3))
    bottom = lowest - _TAIL_WIDTHS * width
    top = min(computed - _MISSING_WIDTHS * width, highest_eV)
    spacing = max(width / 4, (top - bottom) / (max_points - 2))
    energy = spacing * np.arange(np.floor(bottom / spacing), np.floor(top / spacing) + 1)

    length = block_length(len(levels))
    parts = [slice(start, start + length) for start in range(0, len(levels), length)]
    bins = [_binned(levels[part], shares[part], energy, spacing, width) for part in parts]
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


def _binned(
    levels: np.ndarray, weights: np.ndarray, energy: np.ndarray, spacing: float, width: float
) -> np.ndarray:
    """States per eV on a finer grid, which runs on far enough to catch tails from above."""
    bin_eV = spacing / _BINS_PER_POINT
    size = len(energy) * _BINS_PER_POINT + int(_TAIL_WIDTHS * width / bin_eV)
    place = (levels.ravel() - energy[0]) / bin_eV
    inside = place < size - 1
    upper_share, lower = np.modf(place[inside])
    index, weight = lower.astype(int), weights.ravel()[inside]
    counts = np.bincount(index, weight * (1 - upper_share), size)
    counts = counts + np.bincount(index + 1, weight * upper_share, size)
    return 2 * counts / bin_eV
