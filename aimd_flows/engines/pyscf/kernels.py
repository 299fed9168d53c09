"""The inner loops on a slab of the grid, compiled so that their numbers never leave the cache.

Fields are the last axis, and their number is a multiple of `simd.VECTOR_BYTES`. A complex orbital
is two fields.

slab            (points of the slab, fields)
values          (tiles, points, functions)
points          (tiles, points): each one's place in the slab
phases          (tiles, points): each one's Bloch factor, real or complex
atoms           (tiles,)
coefficients    (atoms, functions, fields)
weights         one for each point of the slab
"""

from typing import Any

import numpy as np
from numba import njit

from aimd_flows.simd import VECTOR_BYTES, compiled, load, store, zeros


@njit(forceinline=True)
def _four_rows(left: np.ndarray, row: int, right: np.ndarray, column: int) -> tuple[Any, ...]:
    """Of left × right, from this row and column onwards. Past its end the last row repeats."""
    last = len(left) - 1
    second, third, fourth = min(row + 1, last), min(row + 2, last), min(row + 3, last)
    a = b = c = d = zeros(right)
    for k in range(left.shape[1]):
        factor = load(right, k, column)
        a = a + left[row, k] * factor
        b = b + left[second, k] * factor
        c = c + left[third, k] * factor
        d = d + left[fourth, k] * factor
    return a, b, c, d


@compiled
def add_to_slab(
    values: np.ndarray,
    points: np.ndarray,
    phases: np.ndarray,
    atoms: np.ndarray,
    slab: np.ndarray,
    coefficients: np.ndarray,
) -> None:
    """slab += values × coefficients."""
    rows = points.shape[1]
    for tile in range(len(atoms)):
        left, right = values[tile], coefficients[atoms[tile]]
        for first in range(0, rows, 4):
            for field in range(0, slab.shape[1], VECTOR_BYTES // slab.itemsize):
                sums = _four_rows(left, first, right, field)
                for i in range(4):
                    if first + i < rows:
                        point, phase = points[tile, first + i], phases[tile, first + i]
                        store(slab, point, field, load(slab, point, field) + phase * sums[i])


@compiled
def add_to_coefficients(
    values: np.ndarray,
    points: np.ndarray,
    phases: np.ndarray,
    atoms: np.ndarray,
    slab: np.ndarray,
    weights: np.ndarray,
    coefficients: np.ndarray,
) -> None:
    """coefficients += values × weights × slab."""
    lanes, functions = VECTOR_BYTES // slab.itemsize, values.shape[2]
    local = np.empty((points.shape[1], slab.shape[1]), slab.dtype)
    for tile in range(len(atoms)):
        _gather(slab, weights, points[tile], phases[tile], local)
        left, total = values[tile].T, coefficients[atoms[tile]]
        for field in range(0, slab.shape[1], lanes):
            for first in range(0, functions, 4):
                sums = _four_rows(left, first, local, field)
                for i in range(4):
                    if first + i < functions:
                        store(total, first + i, field, load(total, first + i, field) + sums[i])


@compiled
def add_to_values(
    values: np.ndarray,
    points: np.ndarray,
    phases: np.ndarray,
    atoms: np.ndarray,
    slab: np.ndarray,
    weights: np.ndarray,
    coefficients: np.ndarray,
) -> None:
    """values += weights × slab × coefficients."""
    local = np.empty((points.shape[1], slab.shape[1]), slab.dtype)
    for tile in range(len(atoms)):
        _gather(slab, weights, points[tile], phases[tile], local)
        product = np.dot(local, coefficients[atoms[tile]].T)
        # Spelt out, since `+=` on arrays takes seconds to compile.
        for row in range(product.shape[0]):
            for function in range(product.shape[1]):
                values[tile, row, function] += product[row, function]


@compiled
def _gather(
    slab: np.ndarray, weights: np.ndarray, points: np.ndarray, phases: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(points)):
        factor = weights[points[row]] * np.conj(phases[row])
        for field in range(0, slab.shape[1], VECTOR_BYTES // slab.itemsize):
            store(out, row, field, factor * load(slab, points[row], field))


@compiled
def add_squares(slab: np.ndarray, by_field: np.ndarray, density: np.ndarray) -> None:
    for point in range(len(slab)):
        total = slab.dtype.type(0)
        for field in range(slab.shape[1]):
            total += by_field[field] * slab[point, field] * slab[point, field]
        density[point] += total


@compiled
def sum_series(
    cosines: np.ndarray, sines: np.ndarray, sign: Any, amplitudes: np.ndarray, out: np.ndarray
) -> None:
    """Fourier series, from (lines, cosines and sines, fields) to (lines, points, fields).

    The tables are (points, terms), and end at the middle point. Point -p then has the cosines' sum
    at p minus the sines', times `sign`, which is -1 for a series that changes sign across the cell.
    """
    size, half, lanes = out.shape[1], len(cosines), VECTOR_BYTES // out.itemsize
    even = np.empty((half + 3, lanes), out.dtype)
    for line in range(len(out)):
        of_cosines, of_sines = amplitudes[line], amplitudes[line, cosines.shape[1] :]
        values = out[line]
        for field in range(0, out.shape[2], lanes):
            for first in range(0, half, 4):
                sums = _four_rows(cosines, first, of_cosines, field)
                for i in range(4):
                    store(even, first + i, 0, sums[i])
                odd = _four_rows(sines, first, of_sines, field)
                for i in range(4):
                    point = first + i
                    if point < half:
                        store(values, point, field, load(even, point, 0) + odd[i])
                    if point > 0 and 2 * point < size:
                        store(values, size - point, field, sign * (load(even, point, 0) - odd[i]))


@compiled
def project_series(
    cosines: np.ndarray,
    sines: np.ndarray,
    sign: Any,
    values: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """The adjoint of `sum_series`, on values times `weights`, which are (lines, points)."""
    size, half, lanes = values.shape[1], len(cosines), VECTOR_BYTES // out.itemsize
    even, odd = np.empty((half, lanes), out.dtype), np.empty((half, lanes), out.dtype)
    for line in range(len(out)):
        own, amplitudes = values[line], out[line]
        for field in range(0, out.shape[2], lanes):
            for point in range(half):
                here, opposite = weights[line, point] * load(own, point, field), zeros(own)
                if point > 0 and 2 * point < size:
                    opposite = sign * weights[line, size - point] * load(own, size - point, field)
                store(even, point, 0, here + opposite)
                store(odd, point, 0, here - opposite)
            start = 0
            for table, folded in ((cosines.T, even), (sines.T, odd)):
                for first in range(0, len(table), 4):
                    sums = _four_rows(table, first, folded, 0)
                    for i in range(4):
                        if first + i < len(table):
                            store(amplitudes, start + first + i, field, sums[i])
                start += len(table)
