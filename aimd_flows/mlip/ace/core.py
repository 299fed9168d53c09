"""The repulsion of two screened nuclei, which is all that is left where neighbours fade out.

Ziegler, Biersack and Littmark, The Stopping and Range of Ions in Solids (1985).
"""

import numpy as np

from aimd_flows.mlip.ace.neighbours import Pairs
from aimd_flows.simd import compiled

_COULOMB_eV_A, _SCREENING_A = 14.399645, 0.46850
_TERMS = ((0.18175, 3.19980), (0.50986, 0.94229), (0.28022, 0.40290), (0.02817, 0.20162))
#: It is switched off between where neighbours fade out, and this multiple of where they are whole.
REACH = 1.35


def core_terms(pairs: Pairs, numbers: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each atom's energy, and the derivatives by each pair's vector.

    Args:
        numbers: The atomic number of each kind.
        radii: [kinds, kinds, 3], as in `kernels`.
    """
    return _core(pairs.atoms, pairs.vectors, pairs.kinds, numbers.astype(float), radii)


@compiled
def _core(
    atoms: np.ndarray,
    vectors: np.ndarray,
    kinds: np.ndarray,
    numbers: np.ndarray,
    radii: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    energies, gradients, powers = np.zeros(len(kinds)), np.zeros_like(vectors), numbers**0.23
    for pair in range(len(atoms)):
        first, second = kinds[atoms[pair, 0]], kinds[atoms[pair, 1]]
        inner, outer = radii[first, second, 0], REACH * radii[first, second, 1]
        square = vectors[pair, 0] ** 2 + vectors[pair, 1] ** 2 + vectors[pair, 2] ** 2
        if square >= outer * outer:
            continue
        r, scale = max(np.sqrt(square), 1e-6), (powers[first] + powers[second]) / _SCREENING_A
        screened = slope = 0.0
        for share, decay in _TERMS:
            term = share * np.exp(-decay * scale * r)
            screened, slope = screened + term, slope - (decay * scale + 1 / r) * term
        t = max((r - inner) / (outer - inner), 0.0)
        switch = 1 - t**3 * (10 + t * (6 * t - 15))
        dswitch = -30 * (t - t * t) ** 2 / (outer - inner)
        half = 0.5 * _COULOMB_eV_A * numbers[first] * numbers[second] / r  # it is listed both ways
        energies[atoms[pair, 0]] += half * screened * switch
        along = half * (slope * switch + screened * dswitch) / r
        for axis in range(3):
            gradients[pair, axis] = along * vectors[pair, axis]
    return energies, gradients
