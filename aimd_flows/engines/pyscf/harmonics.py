"""Real solid harmonics r^l Y_lm, in PySCF's order and with its signs."""

from functools import cache

import numpy as np
from pyscf.gto import cart2sph
from scipy.integrate import lebedev_rule


@cache
def _powers(degree: int) -> list[tuple[int, int, int]]:
    return [
        (x, y, degree - x - y) for x in range(degree, -1, -1) for y in range(degree - x, -1, -1)
    ]


def _monomials(degree: int, vectors: np.ndarray) -> np.ndarray:
    powers = [np.ones(vectors.T.shape, vectors.dtype)]
    for _ in range(degree):
        powers.append(powers[-1] * vectors.T)
    return np.array([powers[x][0] * powers[y][1] * powers[z][2] for x, y, z in _powers(degree)])


@cache
def _coefficients(l: int) -> np.ndarray:
    return cart2sph(l).T


@cache
def _derivative_coefficients(l: int) -> np.ndarray:
    derivative = np.zeros((3, len(_powers(l)), len(_powers(l - 1))))
    for row, power in enumerate(_powers(l)):
        for axis in np.flatnonzero(power):
            x, y, z = np.subtract(power, np.eye(3, dtype=int)[axis])
            derivative[axis, row, _powers(l - 1).index((x, y, z))] = power[axis]
    return _coefficients(l) @ derivative


def solid_harmonics(l: int, vectors: np.ndarray) -> np.ndarray:
    """Values (2l+1, n) at vectors (n, 3)."""
    return _coefficients(l).astype(vectors.dtype) @ _monomials(l, vectors)


def solid_harmonic_gradients(l: int, vectors: np.ndarray) -> np.ndarray:
    """Gradients (3, 2l+1, n) at vectors (n, 3)."""
    if l == 0:
        return np.zeros((3, 1, len(vectors)))
    return _derivative_coefficients(l).astype(vectors.dtype) @ _monomials(l - 1, vectors)


@cache
def gaunt(l1: int, l2: int, l3: int) -> np.ndarray:
    """Integrals over the sphere of three harmonics, shape (2 l1 + 1, 2 l2 + 1, 2 l3 + 1)."""
    points, weights = lebedev_rule(max(3, l1 + l2 + l3 + 1))
    a, b, c = (solid_harmonics(l, points.T) for l in (l1, l2, l3))
    return np.einsum("ap,bp,cp,p->abc", a, b, c, weights)
