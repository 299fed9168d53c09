"""The energy, forces and virial of dispersion for one set of atoms, step after step."""

from functools import cache
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy.interpolate import CubicSpline

from aimd_flows.mlip.ace.neighbours import NeighbourList
from aimd_flows.mlip.dispersion import COUNTED_A, FAR_A, NEAR_A, Dispersion
from aimd_flows.mlip.dispersion.tables import (
    COORDINATION_STEP,
    DISTANCES_A,
    RANK,
    STEP_A,
    counted,
    tables_of,
)
from aimd_flows.simd import compiled

_SKIN_A = 1.5


class _Splines(NamedTuple):
    """The last axis of a spline holds a cubic in the share of a step, highest power first."""

    counts: np.ndarray  # [elements, elements, steps, 4]
    curves: np.ndarray  # likewise
    factors: np.ndarray  # [elements, RANK, steps, 4]
    tails: np.ndarray  # [2, elements, elements], volume integrals of what the first two leave out


class DispersionTerm:
    """Only a cell that is periodic along all three axes has a tail. Others list every pair.

    Args:
        atoms: Only their elements and `pbc` count.
    """

    def __init__(self, dispersion: Dispersion, atoms: Atoms) -> None:
        numbers, kinds = np.unique(atoms.numbers, return_inverse=True)
        fade_A = NEAR_A if atoms.pbc.all() else FAR_A
        self._splines = _splines(dispersion, tuple(numbers.tolist()), fade_A)
        self._list = NeighbourList(
            kinds, len(numbers), fade_A[1], _SKIN_A, atoms.pbc, both_ways=False
        )

    def __call__(
        self, positions: np.ndarray, cell: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy, the forces, and the derivative by a strain [3, 3]."""
        pairs = self._list.pairs(positions, cell)
        counts, curves, factors, tails = self._splines
        tails = tails / abs(np.linalg.det(cell))
        return _d3(pairs.kinds, pairs.atoms, pairs.vectors, counts, curves, factors, tails)


@cache
def _splines(
    dispersion: Dispersion, numbers: tuple[int, ...], fade_A: tuple[float, float]
) -> _Splines:
    radii_A, factors, curves = tables_of(dispersion, numbers)
    kept = _fading(*fade_A)
    counts = counted(DISTANCES_A, np.add.outer(radii_A, radii_A)[:, :, None])
    counts *= _fading(COUNTED_A - 0.5, COUNTED_A + 0.5)
    shells = 4 * np.pi * DISTANCES_A**2 * STEP_A
    return _Splines(
        _cubics(counts * kept),
        _cubics(curves * kept),
        _cubics(factors.transpose(0, 2, 1)),
        np.array([counts, curves]) @ ((_fading(*FAR_A) - kept) * shells),
    )


def _fading(inner_A: float, outer_A: float) -> np.ndarray:
    t = np.clip((DISTANCES_A - inner_A) / (outer_A - inner_A), 0, 1)
    return 1 - t**3 * (10 + t * (6 * t - 15))


def _cubics(values: np.ndarray) -> np.ndarray:
    """Along the last axis. They end level, so that a constant can follow."""
    steps = np.arange(values.shape[-1])
    spline = CubicSpline(steps, values, axis=-1, bc_type=("not-a-knot", "clamped"))
    return np.ascontiguousarray(spline.c.transpose(2, 3, 1, 0))


@compiled
def _at(cubics: np.ndarray, row: int, column: int, steps: float) -> tuple[float, float]:
    """A spline's value and its slope by the step."""
    step = max(min(int(steps), cubics.shape[2] - 1), 0)
    t = min(steps - step, 1.0)
    a, b = cubics[row, column, step, 0], cubics[row, column, step, 1]
    c, d = cubics[row, column, step, 2], cubics[row, column, step, 3]
    return ((a * t + b) * t + c) * t + d, (3 * a * t + 2 * b) * t + c


@compiled
def _d3(
    kinds: np.ndarray,
    atoms: np.ndarray,
    vectors: np.ndarray,
    counts: np.ndarray,
    curves: np.ndarray,
    factors: np.ndarray,
    tails: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    elements = len(factors)
    distant = np.zeros(elements)  # what the uniform medium adds to a coordination number
    for i in range(len(kinds)):
        for kind in range(elements):
            distant[kind] += tails[0, kind, kinds[i]]
    coordinations, radial = distant[kinds], np.empty((len(atoms), 3))
    for pair in range(len(atoms)):
        i, j = atoms[pair, 0], atoms[pair, 1]
        r = np.sqrt(vectors[pair, 0] ** 2 + vectors[pair, 1] ** 2 + vectors[pair, 2] ** 2)
        count, dcount = _at(counts, kinds[i], kinds[j], r / STEP_A)
        curve, dcurve = _at(curves, kinds[i], kinds[j], r / STEP_A)
        coordinations[i] += count
        coordinations[j] += count
        scale = 1 / (STEP_A * max(r, 1e-6))
        radial[pair, 0], radial[pair, 1], radial[pair, 2] = curve, dcurve * scale, dcount * scale

    own, slopes = np.empty((len(kinds), RANK)), np.empty((len(kinds), RANK))
    totals = np.zeros((elements, RANK))
    for i in range(len(kinds)):
        for k in range(RANK):
            own[i, k], slopes[i, k] = _at(
                factors, kinds[i], k, coordinations[i] / COORDINATION_STEP
            )
            totals[kinds[i], k] += own[i, k]

    # The energy is half the sum of each atom's factors times their derivatives, its `fields`.
    fields, tail = np.zeros((len(kinds), RANK)), 0.0
    for i in range(len(kinds)):
        for kind in range(elements):
            for k in range(RANK):
                part = tails[1, kinds[i], kind] * totals[kind, k]
                fields[i, k] += part
                tail += 0.5 * part * own[i, k]
    for pair in range(len(atoms)):
        i, j, curve = atoms[pair, 0], atoms[pair, 1], radial[pair, 0]
        for k in range(RANK):
            fields[i, k] += curve * own[j, k]
            fields[j, k] += curve * own[i, k]
    by_coordination = (fields * slopes).sum(axis=1) / COORDINATION_STEP

    tail += (by_coordination * distant[kinds]).sum()  # both go as one over the volume
    forces, virial = np.zeros((len(kinds), 3)), -tail * np.eye(3)
    for pair in range(len(atoms)):
        i, j, c6 = atoms[pair, 0], atoms[pair, 1], 0.0
        for k in range(RANK):
            c6 += own[i, k] * own[j, k]
        along = c6 * radial[pair, 1] + (by_coordination[i] + by_coordination[j]) * radial[pair, 2]
        vector = vectors[pair, 0], vectors[pair, 1], vectors[pair, 2]
        for axis in range(3):
            pull = along * vector[axis]
            forces[i, axis] += pull
            forces[j, axis] -= pull
            for side in range(3):
                virial[axis, side] += pull * vector[side]
    return 0.5 * (fields * own).sum(), forces, virial
