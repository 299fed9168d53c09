"""D3's ingredients, measured on made-up clusters, since its library shows only energies.

A pair's energy is C6 times a function of its distance alone. C6 is an integral over the product of
two polarisabilities, and so a dot product of short vectors that follow the coordination numbers.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import batched, product
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from scipy.optimize import brentq
from scipy.special import expit

from aimd_flows.engines.registry import engine_class
from aimd_flows.mlip.dispersion import FAR_A, Dispersion

RANK = 4
STEP_A, COORDINATION_STEP = 0.02, 0.04
DISTANCES_A = np.arange(0, FAR_A[1] + 2 * STEP_A, STEP_A)
COORDINATIONS = np.arange(0, 14, COORDINATION_STEP)  # beyond which C6 is constant

_STEEPNESS = 16.0  # k1 of the first paper
_ANCHORS = (0, 1, 2, 3, 4, 6, 12)  # coordination numbers whose vectors span all others
_APART_A, _CLUSTER_A = 2000.0, 20.0  # so far apart that only C6 is left
_TOUCHING_A = 1e-3
_HYDROGEN = 1  # the gauge, since its C6 falls steadily with its coordination number

type Probe = Callable[[Atoms, float], np.ndarray]


class Tables(NamedTuple):
    """By element, in the order that they were asked for."""

    radii_A: np.ndarray  # two atoms count as half a neighbour at the sum of theirs
    factors: np.ndarray  # [elements, COORDINATIONS, RANK], whose dot products are C6
    curves: np.ndarray  # [elements, elements, DISTANCES_A], a pair's energy over its C6


def counted(distances_A: np.ndarray, radii_A: np.ndarray) -> np.ndarray:
    """What a neighbour adds to a coordination number, given the sum of the two radii."""
    return expit(_STEEPNESS * (radii_A / np.maximum(distances_A, _TOUCHING_A) - 1))


@cache
def tables_of(dispersion: Dispersion, numbers: tuple[int, ...]) -> Tables:
    engine: Any = engine_class("pyscf")
    probe: Probe = partial(engine.dispersion_pairs, *dispersion)
    gauge_A = _half_counted_A(probe, _HYDROGEN) / 2
    radii_A = np.array([_half_counted_A(probe, number) - gauge_A for number in numbers])

    def clusters(coordinations: Sequence[float] | np.ndarray) -> list[Atoms]:
        sites = product(zip(numbers, radii_A, strict=True), coordinations)
        return [_coordinated(number, radius + gauge_A, x) for (number, radius), x in sites]

    anchors = clusters(_ANCHORS)
    values, vectors = np.linalg.eigh(_c6(probe, anchors, anchors))
    values, vectors = values[-RANK:], vectors[:, -RANK:]
    # Some elements have fewer references than that.
    projection = vectors / np.sqrt(np.where(values > 1e-8 * values[-1], values, np.inf))
    rows = [_c6(probe, x, anchors) for x in batched(clusters(COORDINATIONS), 8, strict=False)]
    factors = (np.vstack(rows) @ projection).reshape(len(numbers), -1, RANK)
    curves = np.array([[_curve(probe, first, second) for second in numbers] for first in numbers])
    return Tables(radii_A, factors, curves)


def _cluster(centre: int, neighbour: int, count: int, distance_A: float) -> Atoms:
    ring = distance_A * np.exp(2j * np.pi * np.arange(count) / max(count, 1))
    return Atoms([centre, *[neighbour] * count], [(0, 0, 0), *((0, x.real, x.imag) for x in ring)])


def _coordinated(number: int, radii_A: float, coordination: float) -> Atoms:
    """An atom amid as many gauge atoms as give it this coordination number."""
    if not coordination:
        return Atoms([number])
    count = int(coordination + 1.5)
    distance_A = radii_A / (1 - np.log(count / coordination - 1) / _STEEPNESS)
    return _cluster(number, _HYDROGEN, count, distance_A)


def _c6(probe: Probe, rows: Sequence[Atoms], columns: Sequence[Atoms]) -> np.ndarray:
    """Between the first atoms of two sets of clusters, in eV Å⁶."""
    parts = [*rows, *columns]
    sizes = [len(part) for part in parts]
    places = _APART_A * np.arange(len(parts))
    positions = np.vstack([part.positions for part in parts])
    positions[:, 0] = np.repeat(places, sizes)
    energies = probe(Atoms(np.concatenate([x.numbers for x in parts]), positions), _CLUSTER_A)
    centres = np.cumsum([0, *sizes[:-1]])
    c6 = -energies[np.ix_(centres, centres)] * (places[:, None] - places) ** 6
    return c6[: len(rows), len(rows) :]


def _half_counted_A(probe: Probe, number: int) -> float:
    """From a gauge atom: the distance at which two such atoms count as one that touches it."""

    def c6(count: int, distance_A: float) -> float:
        cluster = _cluster(_HYDROGEN, number, count, distance_A)
        return float(_c6(probe, [cluster], [Atoms([_HYDROGEN])])[0, 0])

    one = c6(1, _TOUCHING_A)
    return float(brentq(lambda distance_A: c6(2, distance_A) - one, 0.3, 6.0, xtol=1e-8))


def _curve(probe: Probe, first: int, second: int) -> np.ndarray:
    energies: list[float] = []
    for part in batched([_TOUCHING_A, *DISTANCES_A[1:], _APART_A], 64, strict=False):
        line = Atoms([first, *[second] * len(part)], [(x, 0, 0) for x in (0, *part)])
        energies.extend(probe(line, 0.0)[0, 1:])
    return np.array(energies[:-1]) / (-energies[-1] * _APART_A**6)
