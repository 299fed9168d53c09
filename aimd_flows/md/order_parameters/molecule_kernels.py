"""The loops of `molecules`, compiled. In NumPy they cost as much as a surrogate's whole step."""

import numpy as np

from aimd_flows.simd import compiled


@compiled
def all_bonds(positions: np.ndarray, cell: np.ndarray, reach: float) -> tuple[np.ndarray, ...]:
    """The columns of `Bonds`, by trying every two atoms. In a small cell that is quickest."""
    inverse = np.linalg.inv(cell)
    fractions, widths = positions @ inverse, reach * np.sqrt((inverse**2).sum(axis=0))
    found = []
    for i in range(len(positions)):
        for j in range(len(positions)):
            u = fractions[j, 0] - fractions[i, 0]
            v = fractions[j, 1] - fractions[i, 1]
            w = fractions[j, 2] - fractions[i, 2]
            for a in _shifts(u, widths[0]):
                for b in _shifts(v, widths[1]):
                    for c in _shifts(w, widths[2]):
                        x = (u + a) * cell[0, 0] + (v + b) * cell[1, 0] + (w + c) * cell[2, 0]
                        y = (u + a) * cell[0, 1] + (v + b) * cell[1, 1] + (w + c) * cell[2, 1]
                        z = (u + a) * cell[0, 2] + (v + b) * cell[1, 2] + (w + c) * cell[2, 2]
                        if 0 < x * x + y * y + z * z < reach * reach:
                            found.append((i, j, (x, y, z), (a, b, c)))
    first, second = np.empty(len(found), np.int64), np.empty(len(found), np.int64)
    vectors, shifts = np.empty((len(found), 3)), np.empty((len(found), 3), np.int64)
    for bond, columns in enumerate(found):
        first[bond], second[bond], vectors[bond], shifts[bond] = columns
    return first, second, np.sqrt((vectors**2).sum(axis=1)), vectors, shifts


@compiled
def _shifts(offset: float, width: float) -> range:
    return range(int(np.ceil(-width - offset)), int(np.floor(width - offset)) + 1)


@compiled
def counted(
    first: np.ndarray,
    second: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    atoms: int,
    size: float,
) -> tuple[float, np.ndarray]:
    """The value, and its derivative by each bond's weight."""
    # Three shifts as the digits of one number, so that those along a path add up.
    images = shifts[:, 0] * 2**20 + shifts[:, 1] * 2**10 + shifts[:, 2]
    starts = np.searchsorted(first, np.arange(atoms + 1))
    # A bond by itself is a path whose second bond is this last one, of weight 1.
    alone, weights = len(first), np.append(weights, 1.0)
    most = np.diff(starts).max()
    ends, near, far = np.empty((3, most * (most + 1)), np.int64)
    value, by_weight, by_path = 0.0, np.zeros(len(weights)), np.empty(len(ends))
    for atom in range(atoms):
        paths = 0
        for a in range(starts[atom], starts[atom + 1]):
            ends[paths], near[paths], far[paths] = images[a] * atoms + second[a], a, alone
            paths += 1
            for b in range(starts[second[a]], starts[second[a] + 1]):
                end = (images[a] + images[b]) * atoms + second[b]
                if end != atom:  # which is the way back
                    ends[paths], near[paths], far[paths] = end, a, b
                    paths += 1
        order, excess, begin = np.argsort(ends[:paths]), 1 - size, 0
        while begin < paths:  # through the paths to each other atom, or image of one
            stop, x = begin, 0.0
            while stop < paths and ends[order[stop]] == ends[order[begin]]:
                x += weights[near[order[stop]]] * weights[far[order[stop]]]
                stop += 1
            x = min(x, 1.0)
            excess += x * (1 + x * (1 - x))
            by_path[begin:stop], begin = (1 - x) * (1 + 3 * x), stop
        # The bell has tails, so that a bias also pulls on atoms that are far from being a molecule.
        root = 1 / (1 + excess**2)
        value += root**2 / atoms
        for place, path in enumerate(order):
            slope = -4 * excess * root**3 / atoms * by_path[place]
            by_weight[near[path]] += slope * weights[far[path]]
            by_weight[far[path]] += slope * weights[near[path]]
    return value, by_weight[:alone]
