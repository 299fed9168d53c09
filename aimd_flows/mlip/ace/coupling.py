"""Spherical harmonics and their invariant products, as lists of terms for the compiled loops."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.special import sph_harm_y

Coupled = tuple[int, ...]  # (l,) for a projection, or (l1, l2, l) for two that are coupled to l


class Products(NamedTuple):
    """For each term in turn, row[result] += factor × row[left] × row[right]."""

    places: np.ndarray  # [terms, (result, left, right)]
    factors: np.ndarray
    rows: int


def rows_of(l: int) -> slice:
    return slice(l * l, (l + 1) ** 2)


def real_harmonics(l: int, directions: np.ndarray) -> np.ndarray:
    """[m from -l, points] at unit vectors [3, points], of mean square 1. l = 1 is y, z, x."""
    x, y, z = directions
    m = np.arange(-l, l + 1)[:, None]
    values = sph_harm_y(l, abs(m), np.arccos(z.clip(-1, 1)), np.arctan2(y, x))
    scale = np.sqrt(4 * np.pi) * np.where(m == 0, 1, np.sqrt(2) * (-1.0) ** m)
    return scale * np.where(m < 0, values.imag, values.real)


@cache
def gaunt(l1: int, l2: int, l3: int) -> np.ndarray:
    """Means over the sphere of three harmonics."""
    points, weights = lebedev_rule(23)
    a, b, c = (real_harmonics(l, points) for l in (l1, l2, l3))
    return np.einsum("ap,bp,cp,p->abc", a, b, c, weights / weights.sum())


@cache
def harmonics(degree: int) -> Products:
    """Each l from l - 1 and 1, whose rows must be given."""
    terms = []
    for l in range(2, degree + 1):
        coupling = gaunt(l - 1, 1, l)
        coupling = coupling * (2 * l + 1) / (coupling**2).sum()
        terms += _coupled(coupling, (l - 1) ** 2, 1, l * l)
    return _products(terms, (degree + 1) ** 2)


@cache
def invariants(degree: int, pairs: tuple[tuple[Coupled, Coupled], ...]) -> Products:
    """The scalar product of each pair. Projections are the first rows, and these are the last."""
    first_row: dict[Coupled, int] = {(l,): l * l for l in range(degree + 1)}
    terms, rows = [], (degree + 1) ** 2
    for part in dict.fromkeys(part for pair in pairs for part in pair if len(part) == 3):
        l1, l2, l = part
        terms += _coupled(unit_coupling(l1, l2, l), l1 * l1, l2 * l2, rows)
        first_row[part], rows = rows, rows + 2 * l + 1
    for row, (left, right) in enumerate(pairs, rows):
        size = 2 * left[-1] + 1
        terms += [(row, first_row[left] + m, first_row[right] + m, size**-0.5) for m in range(size)]
    return _products(terms, rows + len(pairs))


def unit_coupling(l1: int, l2: int, l: int) -> np.ndarray:
    """Scaled so that independent factors of unit variance give a product of unit variance."""
    coupling = gaunt(l1, l2, l)
    return coupling * np.sqrt((2 * l + 1) / (coupling**2).sum())


def _coupled(coupling: np.ndarray, left: int, right: int, result: int) -> list[tuple]:
    if left == right:  # ab and ba are one term
        coupling = coupling * (2 * np.tri(len(coupling)) - np.eye(len(coupling)))[:, :, None]
    found = np.argwhere(abs(coupling) > 1e-10)
    return [(result + c, left + a, right + b, coupling[a, b, c]) for a, b, c in found]


def _products(terms: list[tuple], rows: int) -> Products:
    places = np.array([term[:3] for term in terms], np.uint32).reshape(-1, 3)
    return Products(places, np.array([term[3] for term in terms], float), rows)
