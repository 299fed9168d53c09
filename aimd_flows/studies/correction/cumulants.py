"""Free-energy perturbation to second order, and how far it moves a coexistence pressure.

ΔF = -kT ln <exp(-ΔU/kT)> ≈ <ΔU> - var(ΔU)/2kT: Zwanzig, J. Chem. Phys. 22, 1420 (1954). Both terms
grow as the number of atoms, so a small cell gives them for a large one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import units
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.stats import chi2, norm

from aimd_flows.analysis.statistics.averages import average

#: Of the second-order term, an atom. `truncation_eV` is then a fifth of it.
LARGEST_SECOND_ORDER_KT = 0.18
_LARGEST_STRAIN = 0.5  # compressibility times pressure, beyond which a phase is not followed


class Measured(NamedTuple):
    value: float
    error: float


def mean_of(series: ArrayLike) -> Measured:
    """Of frames in order of time, with any correlation that is left between them.

    They are too far apart to be anticorrelated, so the error is at least that of independent ones.
    """
    found, count = average(series), np.size(series)
    least = float(np.std(np.asarray(series), ddof=1)) / math.sqrt(count) if count > 1 else 0.0
    return Measured(found.mean, max(found.error or 0.0, least))


def scatter_of(series: np.ndarray) -> Measured:
    variance = _variance_of(series)
    scatter = math.sqrt(variance.value)
    return Measured(scatter, variance.error / (2 * scatter) if scatter else 0.0)


def perturbation(added_eV: np.ndarray, atoms: int, kT_eV: float) -> tuple[Measured, Measured]:
    """The change in the free energy, and its second-order term. All energies are per atom."""
    factor, first, variance = atoms / (2 * kT_eV), mean_of(added_eV), _variance_of(added_eV)
    second = Measured(-factor * variance.value, factor * variance.error)
    # Frame by frame, the error allows for a skewed difference, which ties the two terms together.
    error = mean_of(added_eV - factor * _products(added_eV, added_eV)).error
    whole = Measured(first.value + second.value, max(error, math.hypot(first.error, second.error)))
    # Alone, a variance that is low by chance has a low error too. Two errors reach its χ² limit.
    freedom = len(added_eV) - 1
    reach = abs(second.value) * (freedom / float(chi2.ppf(norm.cdf(-2), freedom)) - 1)
    return whole, Measured(second.value, max(second.error, reach / 2))


def truncation_eV(second_order_eV: float, kT_eV: float) -> float:
    """The size of the third-order term, if each atom's share of ΔU has a skewness of 1.

    The frames cannot give it: a whole cell's skewness is 1/√N of that.
    """
    return kT_eV * abs(2 * second_order_eV / kT_eV) ** 1.5 / 6


def response(added_eV: np.ndarray, observed: np.ndarray, atoms: int, kT_eV: float) -> np.ndarray:
    """Each frame's part in the change of an observable's mean as the structure adapts to ΔU."""
    return -atoms * _products(added_eV, observed) / kT_eV


def _variance_of(series: np.ndarray) -> Measured:
    """Its error is at least a Gaussian's, since few frames understate a fourth moment."""
    value, error = mean_of(_products(series, series))
    return Measured(value, max(error, value * math.sqrt(2 / (len(series) - 1))))


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Their mean is the unbiased covariance."""
    return (first - first.mean()) * (second - second.mean()) * len(first) / (len(first) - 1)


class Branch(NamedTuple):
    """One of two phases that coexist on the surrogate. Its volume and energy are per atom."""

    volume_A3: float
    correction_eV: Measured
    added_GPa: float = 0.0  # the reference's pressure less the surrogate's, at that volume
    compressibility_per_GPa: float = 0.0

    def strain(self, shift_GPa: float) -> float:
        """By what share the reference's phase is denser, when the pressure has risen so far."""
        return self.compressibility_per_GPa * (shift_GPa - self.added_GPa)

    def gibbs_eV(self, shift_GPa: float) -> float:
        """The reference's, less the surrogate's at its own coexistence.

        The density is taken as linear in the pressure, which is exact for an ideal gas.
        """
        strain = self.strain(shift_GPa)
        softening = math.log1p(strain) / strain if strain else 1.0
        work_GPa = self.added_GPa + (shift_GPa - self.added_GPa) * softening
        return self.correction_eV.value + self.volume_A3 * work_GPa * units.GPa


def pressure_shift_GPa(branches: Sequence[Branch]) -> Measured | None:
    """The reference's coexistence pressure less the surrogate's. None if it is too far to tell."""
    first, second = branches
    per_GPa = (first.volume_A3 - second.volume_A3) * units.GPa
    linear_GPa = (second.correction_eV.value - first.correction_eV.value) / per_GPa
    error_eV = math.hypot(first.correction_eV.error, second.correction_eV.error)
    soft = [x for x in branches if x.compressibility_per_GPa > 0]
    if not soft:
        return Measured(linear_GPa, error_eV / abs(per_GPa))

    def excess_eV(shift_GPa: float) -> float:
        return first.gibbs_eV(shift_GPa) - second.gibbs_eV(shift_GPa)

    low = max(x.added_GPa - _LARGEST_STRAIN / x.compressibility_per_GPa for x in soft)
    high = min(x.added_GPa + _LARGEST_STRAIN / x.compressibility_per_GPa for x in soft)

    def volume_change_A3(shift_GPa: float) -> float:
        volumes = [x.volume_A3 / (1 + x.strain(shift_GPa)) for x in branches]
        return volumes[0] - volumes[1]

    if low >= high:
        return None
    # Past the pressure at which the two volumes meet, the branches would cross a second time.
    gap_A3 = first.volume_A3 - second.volume_A3
    apart = [x for x in np.linspace(low, high, 101) if volume_change_A3(x) / gap_A3 > 0.5]
    if not apart or excess_eV(apart[0]) * excess_eV(apart[-1]) > 0:
        return None
    shift_GPa = brentq(excess_eV, apart[0], apart[-1], xtol=1e-14)
    sampling_GPa = error_eV / abs(volume_change_A3(shift_GPa) * units.GPa)
    # The compressibilities and the mean pressures are rough, so half of their effect is in doubt.
    return Measured(shift_GPa, math.hypot(sampling_GPa, (shift_GPa - linear_GPa) / 2))
