"""Angles at an atom between its first neighbours, and between its second."""

from itertools import combinations_with_replacement

import numpy as np

from aimd_flows.analysis.neighbours import Bonds, dot, pairs_at_each_centre, ranges
from aimd_flows.analysis.report import Blocks, Report
from aimd_flows.analysis.structure.radial import CLASSES

_BINS = 90
# Centred on whole even degrees, so that a lattice's 60, 90 and 120 fall on no edge.
_CENTRES_DEG = np.linspace(0, 180, _BINS + 1)
_EDGES_DEG = np.clip(np.linspace(-1, 181, _BINS + 2), 0, 180)
_COSINE_WIDTHS = -np.diff(np.cos(np.radians(_EDGES_DEG)))
_SECOND_SHELL_ATOM_FRAMES = 1000  # of each batch: it has many times the angles of the first


class Angles:
    """Densities in cos θ, so that random directions give 1/2 at every angle."""

    def __init__(self) -> None:
        self._first, self._second, self._by_centre, self._by_bond = (Blocks() for _ in range(4))
        self._second_neighbours = Blocks()

    def add(
        self, block: int, bonds: Bonds, weights: np.ndarray, classes: np.ndarray, atoms: int
    ) -> None:
        a, b = pairs_at_each_centre(bonds.first)
        bins, both = _angle_bins(bonds.directions, a, b), weights[a] * weights[b]
        centre, total = classes[bonds.first[a]], float(both.sum())
        by_centre = _density(bins, both, centre, CLASSES)
        self._first.add(block, by_centre.sum(axis=0), total)
        self._by_centre.add(block, by_centre, total)
        ends = classes[bonds.second]
        kinds = [
            np.minimum(centre, ends[x]) * CLASSES + np.maximum(centre, ends[x]) for x in (a, b)
        ]
        by_bond = sum(_density(bins, both / 2, kind, CLASSES**2) for kind in kinds)
        self._by_bond.add(block, np.reshape(by_bond, (CLASSES, CLASSES, -1)), total)

        nodes = min(len(classes), atoms * max(1, _SECOND_SHELL_ATOM_FRAMES // atoms))
        centres, directions = _second_shell(bonds.where((bonds.first < nodes) & (weights > 0.5)))
        a, b = pairs_at_each_centre(centres)
        self._second.add(block, _density(_angle_bins(directions, a, b), None, 0, 1)[0], len(a))
        self._second_neighbours.add(block, np.array(float(len(centres))), nodes)

    def report(self, report: Report, common_classes: list[int]) -> None:
        count = self._second_neighbours
        error = count.error
        report.put(
            "second_neighbours", "", float(count.mean), None if error is None else float(error)
        )
        if self._second:
            columns = {"density": self._second.mean, "density_error": self._second.error}
            report.put_curve("second_shell_angles", angle_deg=_CENTRES_DEG, **columns)
        if not self._first:
            return
        columns = {"density": self._first.mean, "density_error": self._first.error}
        parts: list[tuple[str, Blocks, tuple[int, ...]]] = [
            (f"centre_{z}", self._by_centre, (z,)) for z in common_classes if z > 1
        ]
        pairs = combinations_with_replacement(common_classes, 2)
        parts += [(f"bond_{a}_{b}", self._by_bond, (a, b)) for a, b in pairs if a and b > 1]
        found = {blocks: (blocks.mean, blocks.error) for blocks in (self._by_centre, self._by_bond)}
        for name, blocks, place in parts:
            mean, errors = found[blocks]
            columns |= {
                name: mean[place],
                f"{name}_error": None if errors is None else errors[place],
            }
        report.put_curve("angles", angle_deg=_CENTRES_DEG, **columns)


def _angle_bins(directions: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    radians = np.arccos(np.clip(dot(directions[a], directions[b]), -1, 1))
    return (radians * (_BINS / np.pi) + 0.5).astype(int)


def _density(
    bins: np.ndarray, weights: np.ndarray | None, kind: np.ndarray | int, kinds: int
) -> np.ndarray:
    counts = np.bincount(kind * (_BINS + 1) + bins, weights, kinds * (_BINS + 1))
    return counts.reshape(kinds, -1) / _COSINE_WIDTHS


def _second_shell(bonds: Bonds) -> tuple[np.ndarray, np.ndarray]:
    """Neighbours of neighbours, less the centre and its first shell: centres and directions."""
    starts = np.searchsorted(bonds.first, bonds.second)
    one, two = ranges(starts, np.searchsorted(bonds.first, bonds.second, "right"))
    if not len(one):
        return one, np.zeros((0, 3))
    own = np.unique(bonds.first)
    # The centres themselves and their bonds come first, so that a path to either is a repeat.
    centre = np.concatenate([own, bonds.first, bonds.first[one]])
    end = np.concatenate([own, bonds.second, bonds.second[two]])
    shift = np.concatenate(
        [np.zeros((len(own), 3), int), bonds.shifts, bonds.shifts[one] + bonds.shifts[two]]
    )
    places = np.column_stack([centre, end, shift - shift.min(axis=0)])
    codes = np.ravel_multi_index(tuple(places.T), tuple(places.max(axis=0) + 1))
    paths = np.unique(codes, return_index=True)[1] - len(own) - len(bonds.first)
    paths = paths[paths >= 0]
    vectors = bonds.vectors[one[paths]] + bonds.vectors[two[paths]]
    return bonds.first[one[paths]], vectors / np.linalg.norm(vectors, axis=1)[:, None]
