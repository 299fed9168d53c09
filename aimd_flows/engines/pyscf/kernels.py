"""Products between tiles and a slab of the grid, compiled so that a tile never leaves the cache.

values          (tiles, points, functions), real
points          (tiles, points): each one's place in the slab
phases          (tiles, points): each one's Bloch factor
atoms           (tiles,)
slab            (points of the slab, orbitals), real or complex like the phases
coefficients    (atoms, functions, fields), real. A complex orbital is two fields
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit


def _compiled(function: Callable[..., None]) -> Any:
    try:
        return njit(function, nogil=True, fastmath=True, cache=True)
    except RuntimeError:  # no folder to cache it in
        return njit(function, nogil=True, fastmath=True)


@_compiled
def _gather(slab: np.ndarray, points: np.ndarray, phases: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(points)):
        point, phase = points[row], np.conj(phases[row])
        for orbital in range(slab.shape[1]):
            out[row, orbital] = phase * slab[point, orbital]


@_compiled
def _add(total: np.ndarray, term: np.ndarray) -> None:
    """Spelt out, since `+=` on arrays takes seconds to compile."""
    for row in range(total.shape[0]):
        for column in range(total.shape[1]):
            total[row, column] += term[row, column]


@_compiled
def add_to_slab(
    values: np.ndarray,
    points: np.ndarray,
    phases: np.ndarray,
    atoms: np.ndarray,
    slab: np.ndarray,
    coefficients: np.ndarray,
) -> None:
    """slab += values × coefficients."""
    local = np.empty((points.shape[1], slab.shape[1]), slab.dtype)
    fields = local.view(values.dtype)
    for tile in range(len(atoms)):
        np.dot(values[tile], coefficients[atoms[tile]], fields)
        for row in range(len(local)):
            point, phase = points[tile, row], phases[tile, row]
            for orbital in range(slab.shape[1]):
                slab[point, orbital] += phase * local[row, orbital]


@_compiled
def add_to_coefficients(
    values: np.ndarray,
    points: np.ndarray,
    phases: np.ndarray,
    atoms: np.ndarray,
    slab: np.ndarray,
    coefficients: np.ndarray,
) -> None:
    """coefficients += values × slab."""
    local = np.empty((points.shape[1], slab.shape[1]), slab.dtype)
    fields = local.view(values.dtype)
    for tile in range(len(atoms)):
        _gather(slab, points[tile], phases[tile], local)
        _add(coefficients[atoms[tile]], np.dot(values[tile].T, fields))


@_compiled
def add_to_values(
    values: np.ndarray,
    points: np.ndarray,
    phases: np.ndarray,
    atoms: np.ndarray,
    slab: np.ndarray,
    coefficients: np.ndarray,
) -> None:
    """values += slab × coefficients."""
    local = np.empty((points.shape[1], slab.shape[1]), slab.dtype)
    fields = local.view(values.dtype)
    for tile in range(len(atoms)):
        _gather(slab, points[tile], phases[tile], local)
        _add(values[tile], np.dot(fields, coefficients[atoms[tile]].T))
