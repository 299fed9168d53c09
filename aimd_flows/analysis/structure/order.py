"""Bond-orientational order: Steinhardt, Nelson and Ronchetti, PRB 28, 784 (1983)."""

from functools import cache
from math import factorial

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from scipy.sparse import csr_array

from aimd_flows.analysis.neighbours import Bonds, dot


def order_parameters(
    bonds: Bonds, weights: np.ndarray, frames: int, atoms: int
) -> dict[str, np.ndarray]:
    """For each frame: the atoms' mean q_l, how alike bonded atoms' q_lm are, and the cell's Q6."""
    nodes, frame = frames * atoms, bonds.first // atoms
    at_atom = csr_array((weights, (bonds.first, np.arange(len(weights)))), (nodes, len(weights)))
    neighbours = np.bincount(bonds.first, weights, nodes)
    in_frame = np.maximum(neighbours.reshape(frames, atoms).sum(axis=1), 1e-300)
    bonded = np.maximum((neighbours > 0).reshape(frames, atoms).sum(axis=1), 1)
    found, directions = {}, bonds.directions
    for l in (3, 6):
        sums = at_atom @ _harmonics(l, directions)
        size = np.sqrt(dot(sums, sums))
        local = size / np.maximum(neighbours, 1e-300)
        found[f"q{l}"] = local.reshape(frames, atoms).sum(axis=1) / bonded
        # Where symmetry makes q_l vanish, its direction would be rounding noise.
        unit = sums / np.where(local > 1e-6, size, np.inf)[:, None]
        alike = weights * dot(unit[bonds.first], unit[bonds.second])
        found[f"q{l}_correlation"] = np.bincount(frame, alike, frames) / in_frame
    whole = sums.reshape(frames, atoms, -1).sum(axis=1)
    return found | {"global_q6": np.sqrt(dot(whole, whole)) / in_frame}


def _harmonics(l: int, directions: np.ndarray) -> np.ndarray:
    """[bonds, 2l + 1] real spherical harmonics, scaled so that each row has length 1."""
    x, y, z = directions.T
    columns, turn, azimuth = [_legendre(l, 0)(z)], x + 1j * y, np.ones(len(z), complex)
    for m in range(1, l + 1):
        azimuth, polar = azimuth * turn, _legendre(l, m)(z)
        columns += [polar * azimuth.real, polar * azimuth.imag]
    return np.column_stack(columns)


@cache
def _legendre(l: int, m: int) -> Polynomial:
    norm = np.sqrt((2 if m else 1) * factorial(l - m) / factorial(l + m))
    return norm * Legendre.basis(l).deriv(m).convert(kind=Polynomial)
