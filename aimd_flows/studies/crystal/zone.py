"""A primitive cell's Brillouin zone: its standard path, a mesh over it, and names for its points.

The path is that of Setyawan and Curtarolo, Comput. Mater. Sci. 49, 299 (2010), as ASE gives it.
Points are in the cell's reciprocal vectors, and lengths include the 2π.
"""

from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.dft.kpoints import parse_path_string
from ase.geometry import minkowski_reduce

from aimd_flows.engines.kmesh import rotations_of, sampled_cell
from aimd_flows.errors import InputError

_NEAR_PER_A = 0.01  # a point this close to a special point or a line is named after it


class Path(NamedTuple):
    points: np.ndarray
    distances_per_A: np.ndarray
    breaks: list[int]  # the points that are not joined to the one before
    ticks: list[tuple[float, str]]


class Mesh(NamedTuple):
    """Centred on Γ."""

    points: np.ndarray  # those that symmetry does not relate
    rows: np.ndarray  # [n1, n2, n3], which of those stands for each point


class Zone:
    def __init__(self, primitive: Atoms) -> None:
        # A sheet with its vacuum along the third axis has a path in its plane.
        vacuum = (sampled_cell(primitive) != primitive.cell.array).any(axis=1)
        upright = np.allclose(primitive.cell.angles()[:2], 90)
        sheet = upright and vacuum.tolist() == [False, False, True]
        try:
            standard = primitive.cell.bandpath(npoints=0, pbc=[True, True, not sheet])
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"structure: ASE finds no standard path for this cell ({error}). Give its "
                "conventional cell, or a larger symmetry_tolerance."
            ) from None
        self.reciprocal = 2 * np.pi * primitive.cell.reciprocal().array
        self.branches = [[_greek(x) for x in own] for own in parse_path_string(standard.path)]
        places = {_greek(name): point for name, point in standard.special_points.items()}
        self.special = {name: places[name] for branch in self.branches for name in branch}
        rotations = rotations_of(primitive)
        self.rotations = np.unique(np.vstack([rotations, -rotations]), axis=0)  # time reversal

    @property
    def path_name(self) -> str:
        return " | ".join("–".join(branch) for branch in self.branches)

    def path(self, spacing_per_A: float) -> Path:
        points: list[np.ndarray] = []
        distances: list[float] = []
        breaks: list[int] = []
        ticks: list[tuple[float, str]] = []
        for first, *others in self.branches:
            if points:
                breaks.append(len(points))
                ticks[-1] = ticks[-1][0], f"{ticks[-1][1]}|{first}"
            else:
                ticks.append((0.0, first))
            points.append(self.special[first])
            distances.append(ticks[-1][0])
            for name in others:
                start, end = points[-1], self.special[name]
                length = float(np.linalg.norm((end - start) @ self.reciprocal))
                count = max(1, ceil(length / spacing_per_A)) + 1
                points.extend(np.linspace(start, end, count)[1:])
                distances.extend(distances[-1] + np.linspace(0, length, count)[1:])
                ticks.append((float(distances[-1]), name))
        return Path(np.array(points), np.array(distances), breaks, ticks)

    def mesh(self, size: list[int]) -> Mesh:
        """`size` must have the symmetry of the lattice."""
        points = np.indices(size).reshape(3, -1).T / size
        first = np.arange(len(points))
        for rotation in self.rotations:
            images = np.rint(points @ rotation * size).astype(int)
            first = np.minimum(first, np.ravel_multi_index(tuple(images.T), size, mode="wrap"))
        kept, index = np.unique(first, return_inverse=True)
        return Mesh(points[kept], index.reshape(size))

    def name(self, point: np.ndarray) -> str:
        """As in "X", "0.85 of Γ–X", or coordinates if it lies on no line of the path."""
        reduced = minkowski_reduce(self.reciprocal)[0]
        stars = point @ self.rotations @ self.reciprocal @ np.linalg.inv(reduced)
        shifts = np.indices((5, 5, 5)).reshape(3, -1).T - 2
        images = ((stars - np.rint(stars))[:, None] + shifts).reshape(-1, 3) @ reduced
        places = {name: own @ self.reciprocal for name, own in self.special.items()}
        for name, place in places.items():
            if np.linalg.norm(images - place, axis=1).min() < _NEAR_PER_A:
                return name
        for first, last in (pair for branch in self.branches for pair in pairwise(branch)):
            line, offsets = places[last] - places[first], images - places[first]
            shares = (offsets @ line / max(line @ line, 1e-12)).clip(0, 1)
            misses = np.linalg.norm(offsets - shares[:, None] * line, axis=1)
            if misses.min() < _NEAR_PER_A:
                return f"{shares[misses.argmin()]:.2f} of {first}–{last}"
        return f"({', '.join(f'{x:.3f}' for x in (point - np.rint(point)).round(3) + 0.0)})"


def _greek(name: str) -> str:
    return "Γ" if name == "G" else name
