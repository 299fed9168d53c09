"""Fermi-Dirac statistics of ascending, spin-restricted levels, in any one unit of energy."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, expit, log_expit

_COLDEST = 1e-7  # stands in for zero, and shares electrons among degenerate levels
# In bands: far above the rounding of a sum of k-points' weights, and far below any one weight.
FILLING_TOLERANCE = 1e-7


def fermi_level(levels: np.ndarray, electrons: int, kT: float) -> float:
    kT = max(kT, _COLDEST)
    full, odd = divmod(electrons, 2)

    def imbalance(mu: float) -> float:
        # Comparing logarithms keeps the root sharp in a gap, where the count itself is flat.
        excited = np.logaddexp.reduce(log_expit((mu - levels[full:]) / kT))
        holes = np.logaddexp.reduce(log_expit((levels[:full] - mu) / kT))
        return excited - (np.logaddexp(holes, np.log(0.5)) if odd else holes)

    return brentq(imbalance, levels[0] - 40 * kT, levels[-1] + 40 * kT, xtol=1e-15)


def weighted_fermi_level(
    levels: np.ndarray, weights: np.ndarray, electrons: int, kT: float
) -> float:
    """For the merged levels of several k-points, each with its point's weight."""
    kT = max(kT, _COLDEST)
    filled = np.cumsum(weights)
    full = int(np.searchsorted(filled, electrons / 2 + FILLING_TOLERANCE))
    rest = electrons / 2 - (filled[full - 1] if full else 0.0)
    log_rest = np.log(rest) if rest > FILLING_TOLERANCE else -np.inf

    def imbalance(mu: float) -> float:
        above, below = log_expit((mu - levels[full:]) / kT), log_expit((levels[:full] - mu) / kT)
        excited = np.logaddexp.reduce(np.log(weights[full:]) + above)
        holes = np.logaddexp.reduce(np.log(weights[:full]) + below)
        return excited - np.logaddexp(holes, log_rest)

    return brentq(imbalance, levels[0] - 40 * kT, levels[-1] + 40 * kT, xtol=1e-15)


def fermi_dirac(levels: np.ndarray, fermi: float, kT: float) -> np.ndarray:
    """The electrons in each level, from 0 to 2."""
    return 2 * expit((fermi - levels) / max(kT, _COLDEST))


def entropy(occupations: np.ndarray) -> float:
    """In units of Boltzmann's constant."""
    filling = np.minimum(occupations / 2, 1.0)
    return 2 * float(np.sum(entr(filling) + entr(1 - filling)))
