"""The compiled loops, in single or double precision. A SIMD vector holds a block of atoms.

vectors       (pairs, 3): from a centre to each neighbour
starts        (atoms × elements + 1,): where a centre's neighbours of each element begin
centres       the atoms of one element
radii         (elements, 3): for neighbours of each, where they fade out, are whole, and are cut off
projections   (lm × elements × radial functions, centres), padded to whole blocks
"""

from typing import Any

import numpy as np
from numba import njit

from aimd_flows.simd import VECTOR_BYTES, compiled, load, store, zeros

_ROOT_3 = 3**0.5
# The rows of a block's geometry: the argument of the Chebyshev polynomials, the envelope, and
# their slopes.
_X, _ENVELOPE, _DX, _DENVELOPE, _INVERSE = range(5)


@njit(forceinline=True)
def _multiply(places: np.ndarray, factors: np.ndarray, rows: np.ndarray, given: int) -> None:
    for row in range(given, len(rows)):
        store(rows, row, 0, zeros(rows))
    for term in range(len(factors)):
        result, left, right = places[term, 0], places[term, 1], places[term, 2]
        product = factors[term] * load(rows, left, 0) * load(rows, right, 0)
        store(rows, result, 0, load(rows, result, 0) + product)


@njit(forceinline=True)
def _chain_rule(places: np.ndarray, factors: np.ndarray, rows: Any, slopes: np.ndarray) -> None:
    """Carry derivatives with respect to the results back to the factors."""
    for term in range(len(factors) - 1, -1, -1):
        result, left, right = places[term, 0], places[term, 1], places[term, 2]
        slope = factors[term] * load(slopes, result, 0)
        store(slopes, left, 0, load(slopes, left, 0) + slope * load(rows, right, 0))
        store(slopes, right, 0, load(slopes, right, 0) + slope * load(rows, left, 0))


@njit(forceinline=True)
def _block_pairs(
    starts: np.ndarray, centres: np.ndarray, element: int, elements: int, spans: np.ndarray
) -> int:
    """Note each centre's first pair and their number, and give the greatest number."""
    spans[:] = 0
    for lane in range(min(len(centres), spans.shape[1])):
        place = centres[lane] * elements + element
        spans[0, lane], spans[1, lane] = starts[place], starts[place + 1] - starts[place]
    return spans[1].max()


@njit(forceinline=True)
def _geometry(
    vectors: np.ndarray, spans: Any, slot: int, radii: Any, geometry: Any, harmonics: np.ndarray
) -> None:
    """Of one neighbour of each centre. One that is missing has an envelope of zero."""
    innermost, whole, cutoff = radii[0], radii[1], radii[2]
    per_cutoff, per_width = 1 / cutoff, 1 / (whole - innermost)
    stretch = 2 / (1 - innermost * per_cutoff) ** 2
    for lane in range(spans.shape[1]):
        x, y, z = cutoff, 0.0, 0.0
        if slot < spans[1, lane]:
            pair = spans[0, lane] + slot
            x, y, z = vectors[pair, 0], vectors[pair, 1], vectors[pair, 2]
        r = max(np.sqrt(x * x + y * y + z * z), 1e-6)
        inverse, left = 1 / r, max(1 - max(r, innermost) * per_cutoff, 0.0)
        t = min(max((r - innermost) * per_width, 0.0), 1.0)
        fade = t * t * t * (10 + t * (6 * t - 15))
        square, dsquare = left * left, -2 * left * per_cutoff
        geometry[_X, lane], geometry[_DX, lane] = stretch * square - 1, stretch * dsquare
        geometry[_ENVELOPE, lane], geometry[_INVERSE, lane] = square * fade, inverse
        geometry[_DENVELOPE, lane] = dsquare * fade + square * 30 * (t - t * t) ** 2 * per_width
        scale = _ROOT_3 * inverse
        harmonics[1, lane], harmonics[2, lane], harmonics[3, lane] = y * scale, z * scale, x * scale


@njit(forceinline=True)
def _radial(geometry: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
    """The envelope times each Chebyshev polynomial, whose recurrence they share."""
    x, dx = load(geometry, _X, 0), load(geometry, _DX, 0)
    envelope, denvelope = load(geometry, _ENVELOPE, 0), load(geometry, _DENVELOPE, 0)
    store(values, 0, 0, envelope)
    store(slopes, 0, 0, denvelope)
    store(values, 1, 0, x * envelope)
    store(slopes, 1, 0, x * denvelope + dx * envelope)
    x, dx = x + x, dx + dx
    for k in range(2, len(values)):
        last = load(values, k - 1, 0)
        store(values, k, 0, x * last - load(values, k - 2, 0))
        store(slopes, k, 0, x * load(slopes, k - 1, 0) + dx * last - load(slopes, k - 2, 0))


@compiled
def project(
    vectors: np.ndarray,
    starts: np.ndarray,
    centres: np.ndarray,
    radii: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
    angular: int,
    projections: np.ndarray,
) -> None:
    """Sum each radial function times each of the `angular` harmonics over the neighbours."""
    kind, lanes, elements = projections.dtype, VECTOR_BYTES // projections.itemsize, len(radii)
    count = len(projections) // (angular * elements)
    geometry, harmonics = np.empty((5, lanes), kind), np.ones((angular, lanes), kind)
    radial, dradial = np.empty((count, lanes), kind), np.empty((count, lanes), kind)
    sums, spans = np.empty((angular * count, lanes), kind), np.empty((2, lanes), np.int64)
    for column in range(0, projections.shape[1], lanes):
        for element in range(elements):
            sums[:] = 0
            for slot in range(_block_pairs(starts, centres[column:], element, elements, spans)):
                _geometry(vectors, spans, slot, radii[element], geometry, harmonics)
                _radial(geometry, radial, dradial)
                _multiply(places, factors, harmonics, 4)
                for lm in range(angular):
                    harmonic = load(harmonics, lm, 0)
                    for k in range(count):
                        row = lm * count + k
                        store(sums, row, 0, load(sums, row, 0) + harmonic * load(radial, k, 0))
            for lm in range(angular):
                for k in range(count):
                    row = (lm * elements + element) * count + k
                    store(projections, row, column, load(sums, lm * count + k, 0))


@compiled
def pair_gradients(
    vectors: np.ndarray,
    starts: np.ndarray,
    centres: np.ndarray,
    radii: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
    angular: int,
    slopes: np.ndarray,
    gradients: np.ndarray,
) -> None:
    """From the energy's derivatives by the projections, add those by each pair's vector."""
    kind, lanes, elements = slopes.dtype, VECTOR_BYTES // slopes.itemsize, len(radii)
    count = len(slopes) // (angular * elements)
    geometry, harmonics = np.empty((5, lanes), kind), np.ones((angular, lanes), kind)
    radial, dradial = np.empty((count, lanes), kind), np.empty((count, lanes), kind)
    own, spans = np.empty((angular * count, lanes), kind), np.empty((2, lanes), np.int64)
    turning, stretching = np.empty((angular, lanes), kind), np.empty((1, lanes), kind)
    for column in range(0, slopes.shape[1], lanes):
        for element in range(elements):
            for lm in range(angular):
                for k in range(count):
                    row = (lm * elements + element) * count + k
                    store(own, lm * count + k, 0, load(slopes, row, column))
            for slot in range(_block_pairs(starts, centres[column:], element, elements, spans)):
                _geometry(vectors, spans, slot, radii[element], geometry, harmonics)
                _radial(geometry, radial, dradial)
                _multiply(places, factors, harmonics, 4)
                along = zeros(own)
                for lm in range(angular):
                    by_harmonic = by_length = zeros(own)
                    for k in range(count):
                        slope = load(own, lm * count + k, 0)
                        by_harmonic = by_harmonic + slope * load(radial, k, 0)
                        by_length = by_length + slope * load(dradial, k, 0)
                    store(turning, lm, 0, by_harmonic)
                    along = along + by_length * load(harmonics, lm, 0)
                store(stretching, 0, 0, along)
                _chain_rule(places, factors, harmonics, turning)
                for lane in range(lanes):
                    if slot < spans[1, lane]:
                        y, z, x = harmonics[1, lane], harmonics[2, lane], harmonics[3, lane]
                        dy, dz, dx = turning[1, lane], turning[2, lane], turning[3, lane]
                        # Only what is across the bond turns its direction.
                        across = _ROOT_3 * geometry[_INVERSE, lane]
                        outward = stretching[0, lane] / _ROOT_3
                        outward -= across * (x * dx + y * dy + z * dz) / 3
                        pair = spans[0, lane] + slot
                        gradients[pair, 0] += outward * x + across * dx
                        gradients[pair, 1] += outward * y + across * dy
                        gradients[pair, 2] += outward * z + across * dz


@compiled
def multiply(
    places: np.ndarray, factors: np.ndarray, count: int, given: np.ndarray, results: np.ndarray
) -> None:
    """Fill `results` with the last of the `count` rows of `Products`, in each column."""
    lanes = VECTOR_BYTES // given.itemsize
    rows = np.empty((count, lanes), given.dtype)
    for column in range(0, given.shape[1], lanes):
        for row in range(len(given)):
            store(rows, row, 0, load(given, row, column))
        _multiply(places, factors, rows, len(given))
        for row in range(len(results)):
            store(results, row, column, load(rows, count - len(results) + row, 0))


@compiled
def multiply_back(
    places: np.ndarray,
    factors: np.ndarray,
    count: int,
    given: np.ndarray,
    by_results: np.ndarray,
    by_given: np.ndarray,
) -> None:
    """Turn derivatives by the results of `multiply` into those by what it was given."""
    lanes, first = VECTOR_BYTES // given.itemsize, count - len(by_results)
    rows, slopes = np.empty((count, lanes), given.dtype), np.empty((count, lanes), given.dtype)
    inner = (places[:, 0] < first).sum()
    for column in range(0, given.shape[1], lanes):
        for row in range(len(given)):
            store(rows, row, 0, load(given, row, column))
        _multiply(places, factors[:inner], rows, len(given))
        for row in range(first):
            store(slopes, row, 0, zeros(slopes))
        for row in range(len(by_results)):
            store(slopes, first + row, 0, load(by_results, row, column))
        _chain_rule(places, factors, rows, slopes)
        for row in range(len(given)):
            store(by_given, row, column, load(slopes, row, 0))
