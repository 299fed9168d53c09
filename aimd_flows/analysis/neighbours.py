"""Close pairs in a batch of frames, as one graph in which atom a of frame f is node f·N + a."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from vesin import NeighborList

from aimd_flows.analysis.trajectory import Trajectory


class Bonds(NamedTuple):
    """Both directions of each bond, sorted by `first`. Every periodic image counts."""

    first: np.ndarray
    second: np.ndarray
    lengths: np.ndarray
    vectors: np.ndarray  # [bonds, 3], from `first` to an image of `second`
    shifts: np.ndarray  # [bonds, 3], which image

    def where(self, keep: np.ndarray) -> Bonds:
        return Bonds(*(column[keep] for column in self))

    @property
    def directions(self) -> np.ndarray:
        return self.vectors / self.lengths[:, None]


def close_pairs(
    points: Sequence[np.ndarray] | np.ndarray, cells: np.ndarray | None, reach: float, wanted: str
) -> list[np.ndarray]:
    """Each pair once. `wanted` names vesin's quantities, after "ij". Frames may differ in size."""
    search, found, offset = NeighborList(cutoff=reach, full_list=False, n_threads=1), [], 0
    for index, frame in enumerate(points):
        cell = np.zeros((3, 3)) if cells is None else cells[index]
        first, second, *rest = search.compute(frame, cell, cells is not None, f"ij{wanted}")
        found.append([first.astype(int) + offset, second.astype(int) + offset, *rest])
        offset += len(frame)
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def bonds_within(batch: Trajectory, reach: float) -> Bonds:
    first, second, lengths, vectors, shifts = close_pairs(wrapped(batch), batch.cells, reach, "dDS")
    both = Bonds(
        np.concatenate([first, second]),
        np.concatenate([second, first]),
        np.concatenate([lengths, lengths]),
        np.concatenate([vectors, -vectors]),
        np.concatenate([shifts, -shifts]),
    )
    # Atoms at one point have no direction between them.
    order = np.argsort(both.first, kind="stable")
    return both.where(order[both.lengths[order] > 0])


def wrapped(batch: Trajectory) -> np.ndarray:
    if batch.cells is None:
        return batch.positions
    return (batch.positions @ np.linalg.inv(batch.cells) % 1.0) @ batch.cells


def ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every (n, m) with starts[n] ≤ m < stops[n]."""
    counts = stops - starts
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (starts - np.cumsum(counts) + counts)[owner]


def group_ends(first: np.ndarray) -> np.ndarray:
    """For each entry of a sorted array, where its run of equal entries ends."""
    return np.cumsum(np.bincount(first))[first]


def pairs_at_each_centre(first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices a < b of bonds that start at the same atom."""
    return ranges(np.arange(len(first)) + 1, group_ends(first))


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)
