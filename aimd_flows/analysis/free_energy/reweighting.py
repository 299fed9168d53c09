"""Join umbrella windows at one temperature, and reweight them to any pressure and temperature.

The estimator is MBAR: Shirts and Chodera, J. Chem. Phys. 129, 124105 (2008). Errors come from its
first-order response to the samples: Li, Van Koten, Dinner and Thiede, J. Chem. Phys. 158, 214107
(2023).
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from ase import units
from scipy.integrate import cumulative_trapezoid

from aimd_flows.errors import RunError

#: Each window has two independent walkers, and each of their runs is cut into two halves.
WALKERS = HALVES = 2
_BLOCKS = WALKERS * HALVES
_OVERLAP_BINS = 16
_WALL_SIGMAS, _WALL_KT = 2.0, 1e12
_FIRST_SAMPLES, _MOST_STEPS = 100, 50


class Umbrella(NamedTuple):
    """It adds P V + stiffness (coordinate - centre)² / 2 to the energy."""

    pressure_GPa: float
    centre: float
    stiffness_eV: float


class Window(NamedTuple):
    """Samples of NPT with the weight V^N dV. Each array is [WALKERS, an even number]."""

    umbrella: Umbrella
    coordinate: np.ndarray  # what the umbrella acts on
    order: np.ndarray  # what tells the phases apart: the coordinate, or a function of it
    volume_A3: np.ndarray
    energy_eV: np.ndarray  # potential, without the umbrella


@dataclass(frozen=True)
class Samples:
    """Unbiased at zero pressure, and sorted by `order`.

    Volumes have the weight V^(N - 1) dV. With that one, a phase's Gibbs energy in a periodic cell
    is N μ with no term in ln V, which would move a vapour's pressure by a percent or more.
    """

    temperature_K: float
    coordinate: np.ndarray
    order: np.ndarray
    volume_A3: np.ndarray
    energy_eV: np.ndarray
    log_weight: np.ndarray

    @property
    def per_GPa_A3(self) -> float:
        """Turns P V into units of kT."""
        return units.GPa / (units.kB * self.temperature_K)

    def at(self, temperature_K: float) -> Samples:
        change = (1 / temperature_K - 1 / self.temperature_K) / units.kB
        log_weight = self.log_weight - change * self.energy_eV
        return replace(self, temperature_K=temperature_K, log_weight=log_weight)

    def plus(self, added_eV: np.ndarray) -> Samples:
        """With this added to each one's energy."""
        log_weight = self.log_weight - added_eV / (units.kB * self.temperature_K)
        return replace(self, energy_eV=self.energy_eV + added_eV, log_weight=log_weight)

    def weights(self, pressure_GPa: float) -> tuple[np.ndarray, float]:
        """They sum to one. The number is the logarithm of what they were divided by."""
        logs = self.log_weight - pressure_GPa * self.per_GPa_A3 * self.volume_A3
        largest = logs.max()
        weights = np.exp(logs - largest)
        total = weights.sum()
        return weights / total, float(largest + np.log(total))

    def select(self, which: slice | np.ndarray) -> Samples:
        arrays = self.coordinate, self.order, self.volume_A3, self.energy_eV, self.log_weight
        return Samples(self.temperature_K, *(array[which] for array in arrays))

    def sides(self, divide: float) -> tuple[Samples, Samples]:
        place = int(np.searchsorted(self.order, divide))
        return self.select(slice(place)), self.select(slice(place, None))


class Joined:
    """Windows joined by MBAR. Give them in order, with each overlapping the next."""

    def __init__(self, windows: Sequence[Window], temperature_K: float) -> None:
        def pooled(name: str) -> np.ndarray:
            return np.concatenate([getattr(window, name).ravel() for window in windows])

        counts = np.array([window.order.size for window in windows])
        blocks = np.repeat(np.arange(_BLOCKS * len(windows)), np.repeat(counts // _BLOCKS, _BLOCKS))
        rising = np.argsort(pooled("order"), kind="stable")
        coordinate, order, volume, energy = (pooled(name)[rising] for name in Window._fields[1:])
        self._blocks, self._windows, self._rising = blocks[rising], len(windows), rising
        reduced = _confined(
            _reduced(windows, coordinate, volume, temperature_K), windows, coordinate
        )
        free = _first_solution(windows, temperature_K)
        for _ in range(_MOST_STEPS):  # Newton's, whose Hessian the errors need too
            # The chance that each sample came from each window.
            shares = (free + np.log(counts))[:, None] - reduced
            largest = shares.max(axis=0)
            np.exp(shares - largest, out=shares)
            totals = shares.sum(axis=0)
            shares /= totals
            expected = shares.sum(axis=1)
            inverse = np.linalg.pinv(np.diag(expected) - shares @ shares.T, 1e-10, hermitian=True)
            step = inverse @ (counts - expected)
            if np.ptp(step) < 1e-3:
                break
            free += step / max(1.0, np.abs(np.diff(step)).max())
        else:
            raise RunError("MBAR did not converge. The windows probably do not overlap.")
        self._shares, self._inverse = shares, inverse
        log_weight = -largest - np.log(totals * volume)
        self.samples = Samples(temperature_K, coordinate, order, volume, energy, log_weight)

    def arranged(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Another quantity of each window's samples, in the order of `samples`."""
        return np.concatenate([own.ravel() for own in values])[self._rising]

    def influence(self, direct: np.ndarray) -> np.ndarray:
        """What each block adds to an estimate, less its window's mean: [windows, WALKERS, HALVES].

        Args:
            direct: The estimate's derivative with respect to each sample's `log_weight`.
        """
        total = direct + self._inverse @ (self._shares @ direct) @ self._shares
        sums = np.bincount(self._blocks, total).reshape(self._windows, WALKERS, HALVES)
        return sums - sums.mean(axis=(1, 2), keepdims=True)

    def resampled(self, count: int, rng: np.random.Generator) -> Iterator[Samples]:
        """Bootstrap replicates, which draw blocks within each window."""
        for _ in range(count):
            # Drawing one block too few makes the variance unbiased. The floor keeps sides filled.
            drawn = rng.multinomial(_BLOCKS - 1, [1 / _BLOCKS] * _BLOCKS, self._windows)
            times = np.maximum(drawn.ravel() * _BLOCKS / (_BLOCKS - 1), 1e-6)
            change = -self._inverse @ (self._shares @ (times - 1)[self._blocks])
            shift = np.log(times)[self._blocks] - change @ self._shares
            yield replace(self.samples, log_weight=self.samples.log_weight + shift)


def variances(influence: np.ndarray) -> np.ndarray:
    """Each window's part in an estimate's variance."""
    return _among_blocks(influence) * inflation(influence) ** 2


def inflation(influence: np.ndarray) -> float:
    """By how much the scatter among blocks understates an estimate's error.

    A slow motion ties the two halves of a run together. Whole walkers are independent however slow
    it is, so their scatter counts where it is the greater.
    """
    among_walkers = (np.diff(influence.sum(axis=2)) ** 2).sum()
    return float(np.sqrt(max(1.0, among_walkers / _among_blocks(influence).sum())))


def _among_blocks(influence: np.ndarray) -> np.ndarray:
    return (influence**2).sum(axis=(1, 2)) * _BLOCKS / (_BLOCKS - 1)


def by_walker(influence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far an estimate would move if it rested on each walker alone, and that one's error."""
    scatter = np.sqrt((np.diff(influence, axis=2) ** 2).sum(axis=(0, 2)))
    return WALKERS * influence.sum(axis=(0, 2)), WALKERS * scatter


def hysteresis_sigmas(influence: np.ndarray) -> float:
    """How far the two walkers' estimates differ, against the scatter within each one's run."""
    difference = influence[:, 0].sum() - influence[:, 1].sum()
    return float(abs(difference) / np.sqrt((np.diff(influence, axis=2) ** 2).sum()))


def drift_sigmas(influence: np.ndarray) -> float:
    """How far the two halves' estimates differ, against the scatter between the walkers."""
    return hysteresis_sigmas(influence.swapaxes(1, 2))


def overlap(first: np.ndarray, second: np.ndarray) -> float:
    """∫ p q / (p + q) of two samples of a coordinate. It is MBAR's overlap, and at most 0.5."""
    low, high = max(first.min(), second.min()), min(first.max(), second.max())
    if low >= high:
        return 0.0
    p, q = (np.histogram(x, _OVERLAP_BINS, (low, high))[0] / x.size for x in (first, second))
    return float((p * q / np.maximum(p + q, 1e-300)).sum())


def _reduced(
    windows: Sequence[Window], coordinate: np.ndarray, volume_A3: np.ndarray, temperature_K: float
) -> np.ndarray:
    """What each window adds to each sample's energy, in kT."""
    added_eV = [
        stiffness_eV / 2 * (coordinate - centre) ** 2 + pressure_GPa * units.GPa * volume_A3
        for pressure_GPa, centre, stiffness_eV in (window.umbrella for window in windows)
    ]
    return np.array(added_eV) / (units.kB * temperature_K)


def _confined(reduced: np.ndarray, windows: Sequence[Window], coordinate: np.ndarray) -> np.ndarray:
    """Wall each window in, well beyond where it went.

    Its energy may have a deeper well far off, which it never reached. MBAR would take that for
    part of what it had sampled.
    """
    for row, window in zip(reduced, windows, strict=True):
        own = window.coordinate
        margin = _WALL_SIGMAS * own.std()
        row[(coordinate < own.min() - margin) | (coordinate > own.max() + margin)] = _WALL_KT
    return reduced


def _first_solution(windows: Sequence[Window], temperature_K: float) -> np.ndarray:
    """The windows' free energies by pymbar, on few samples, since it would be slow on all."""
    logging.getLogger("pymbar").setLevel(logging.ERROR)  # it advertises JAX when imported
    from pymbar.mbar_solvers import solve_mbar

    parts, coordinates = [], []
    for window in windows:
        few = slice(None, None, math.ceil(window.order.size / _FIRST_SAMPLES))
        coordinate, volume = window.coordinate.ravel()[few], window.volume_A3.ravel()[few]
        parts.append(_reduced(windows, coordinate, volume, temperature_K))
        coordinates.append(coordinate)
    counts = np.array([part.shape[1] for part in parts])
    protocol = [
        {
            "method": "adaptive",
            "continuation": None,
            "options": {"min_sc_iter": 0, "maxiter": 50},
            "tol": 1e-5,
        }
    ]
    reduced = _confined(np.hstack(parts), windows, np.concatenate(coordinates))
    guess = _guess(windows, temperature_K)
    free, (outcome,) = solve_mbar(reduced, counts, guess, protocol)
    return np.array(free) if outcome["success"] else guess  # so few may not overlap


def _guess(windows: Sequence[Window], temperature_K: float) -> np.ndarray:
    """By integrating the windows' mean forces, which starts the solver within its reach."""
    common_GPa, rows = min(window.umbrella.pressure_GPa for window in windows), []
    for window in windows:
        x, volume = window.coordinate.ravel(), window.volume_A3.ravel()
        own = window.umbrella._replace(pressure_GPa=window.umbrella.pressure_GPa - common_GPa)
        added = _reduced([window._replace(umbrella=own)], x, volume, temperature_K)[0]
        _, slope, at_mean = np.polyfit(x - x.mean(), added, 2)
        rows.append([x.mean(), -slope, at_mean - np.log(x.std())])
    means, forces, own_parts = np.transpose(rows)
    free = cumulative_trapezoid(forces, means, initial=0) + own_parts
    return free - free[0]
