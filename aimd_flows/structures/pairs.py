"""Close pairs in a periodic cell of any size, and the relaxation that pushes them apart.

ASE's neighbour list finds the same pairs, but too slowly to call at every step of a relaxation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import cKDTree


class Pairs(NamedTuple):
    """Each pair appears in both directions. `vectors` run from `first` to an image of `second`."""

    first: np.ndarray  # [pairs]
    second: np.ndarray  # [pairs]
    shifts: np.ndarray  # [pairs, 3], the image of `second`, in cell vectors
    vectors: np.ndarray  # [pairs, 3]
    distances: np.ndarray  # [pairs]

    def select(self, which: np.ndarray) -> Pairs:
        return Pairs(*(column[which] for column in self))


def pairs_within(positions: np.ndarray, cell: np.ndarray, cutoff_A: float) -> Pairs:
    """Every pair closer than the cutoff, counting all images, an atom's own among them."""
    inverse = np.linalg.inv(cell)
    fractions = positions @ inverse
    home = np.floor(fractions)
    fractions -= home
    margin = cutoff_A * np.linalg.norm(inverse, axis=0)
    reach = np.ceil(margin).astype(int)
    shifts = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    images = fractions + shifts[:, None]
    shift_of, atom_of = np.nonzero((np.abs(images - 0.5) <= 0.5 + margin).all(axis=2))
    inside, around = fractions @ cell, images[shift_of, atom_of] @ cell
    found = cKDTree(inside).sparse_distance_matrix(cKDTree(around), cutoff_A, output_type="ndarray")
    found = found[(found["i"] != atom_of[found["j"]]) | shifts[shift_of[found["j"]]].any(axis=1)]
    first, image = found["i"], found["j"]
    second = atom_of[image]
    shift = shifts[shift_of[image]] + home[first] - home[second]
    return Pairs(first, second, shift, around[image] - inside[first], found["v"])


def sum_by_atom(atom: np.ndarray, vectors: np.ndarray, count: int) -> np.ndarray:
    """Add vectors [pairs, 3] up by the atom that each belongs to, giving [count, 3]."""
    sums = [np.bincount(atom, component, count) for component in vectors.T]
    return np.stack(sums, axis=1, dtype=float)


def soft_repulsion(
    pairs: Pairs, diameter_A: float | np.ndarray, count: int
) -> tuple[float, np.ndarray]:
    """The sum of squared overlaps of spheres, and its gradient [count, 3].

    Every pair is closer than `diameter_A`, which may have a value for each.
    """
    overlap = diameter_A - pairs.distances
    push = (2 * overlap / pairs.distances)[:, None] * pairs.vectors
    return float(overlap @ overlap / 2), sum_by_atom(pairs.first, push, count)


def relax(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, steps: int
) -> np.ndarray:
    """Go downhill for about `steps` evaluations. The objective gives a value and its gradient."""

    def flat(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(x.reshape(start.shape))
        return value, gradient.ravel()

    options = {"maxfun": steps, "gtol": 1e-3}
    result = minimize(flat, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return result.x.reshape(start.shape)


def spread_points(
    count: int, cell: np.ndarray, diameter_A: float, rng: np.random.Generator
) -> np.ndarray:
    """Random points, pushed apart as soft spheres."""

    def overlap(points: np.ndarray) -> tuple[float, np.ndarray]:
        return soft_repulsion(pairs_within(points, cell, diameter_A), diameter_A, count)

    return relax(overlap, rng.random((count, 3)) @ cell, steps=40)
