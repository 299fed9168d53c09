"""Fermi-Dirac statistics of ascending, spin-restricted levels, in any one unit of energy."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, expit, log_expit

_COLDEST = 1e-7  # stands in for zero, and shares electrons among degenerate levels


def fermi_level(levels: np.ndarray, electrons: int, kT: float) -> float:
    kT = max(kT, _COLDEST)
    full, odd = divmod(electrons, 2)

    def imbalance(mu: float) -> float:
        # Comparing logarithms keeps the root sharp in a gap, where the count itself is flat.
        excited = np.logaddexp.reduce(log_expit((mu - levels[full:]) / kT))
        holes = np.logaddexp.reduce(log_expit((levels[:full] - mu) / kT))
        return excited - (np.logaddexp(holes, np.log(0.5)) if odd else holes)

    return brentq(imbalance, levels[0] - 40 * kT, levels[-1] + 40 * kT, xtol=1e-15)


def fermi_dirac(levels: np.ndarray, fermi: float, kT: float) -> np.ndarray:
    """The electrons in each level, from 0 to 2."""
    return 2 * expit((fermi - levels) / max(kT, _COLDEST))


def entropy(occupations: np.ndarray) -> float:
    """In units of Boltzmann's constant."""
    filling = np.minimum(occupations / 2, 1.0)
    return 2 * float(np.sum(entr(filling) + entr(1 - filling)))
