"""The pairs within a cutoff, in the order that the kernels want, and the forces that they carry."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import vesin

from aimd_flows.simd import compiled


class Pairs(NamedTuple):
    """Of one frame, or of several. They are sorted by centre, and then by the neighbour's kind."""

    kinds: np.ndarray  # each atom's place in the potential's list of elements
    starts: np.ndarray  # [atoms × elements + 1]
    atoms: np.ndarray  # [pairs, (centre, neighbour)]
    vectors: np.ndarray  # [pairs, 3], to the neighbour

    def forces(self, gradients: np.ndarray) -> np.ndarray:
        """From the energy's derivatives by each vector."""
        return _forces(self.atoms, gradients, len(self.kinds))


def kinds_among(present: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each atomic number's place among the known ones."""
    return (present[:, None] == known).argmax(axis=1)


def joined(parts: Sequence[Pairs]) -> Pairs:
    atoms = np.cumsum([0, *(len(part.kinds) for part in parts)])
    pairs = np.cumsum([0, *(len(part.vectors) for part in parts)])
    return Pairs(
        np.concatenate([part.kinds for part in parts]),
        np.concatenate([*(x.starts[:-1] + pairs[k] for k, x in enumerate(parts)), pairs[-1:]]),
        np.concatenate([x.atoms + atoms[k] for k, x in enumerate(parts)]),
        np.concatenate([part.vectors for part in parts]),
    )


class NeighbourList:
    """A Verlet list that outlasts small strains, and atoms that are wrapped into the cell."""

    def __init__(
        self,
        kinds: np.ndarray,
        elements: int,
        cutoff_A: float,
        skin_A: float = 0.0,
        periodic: Sequence[bool] = (True, True, True),
        both_ways: bool = True,
    ) -> None:
        self._kinds, self._elements, self._periodic = kinds, elements, np.array(periodic, bool)
        self._cutoff_A, self._skin_A = cutoff_A, skin_A
        self._search = vesin.NeighborList(
            cutoff=cutoff_A + skin_A, full_list=both_ways, n_threads=1
        )
        self._cell: np.ndarray | None = None

    def pairs(self, positions: np.ndarray, cell: np.ndarray) -> Pairs:
        """`cell` must have a volume, even where it is not periodic."""
        if self._cell is not None:
            followed, slack_A = _followed(
                positions, cell, self._fractions, self._cell, self._periodic, self._reach_A
            )
        if self._cell is None or not slack_A < self._skin_A:
            self._build(positions, cell)
            followed = positions
        found = _within(
            followed, cell, self._atoms, self._shifts, self._kinds, self._elements, self._cutoff_A
        )
        return Pairs(self._kinds, *found)

    @property
    def _reach_A(self) -> float:
        return self._cutoff_A + self._skin_A

    def _build(self, positions: np.ndarray, cell: np.ndarray) -> None:
        atoms, shifts = self._search.compute(positions, cell, self._periodic, "PS", copy=False)
        atoms = atoms.astype(np.int64).reshape(-1, 2)
        order = np.argsort(atoms[:, 0] * self._elements + self._kinds[atoms[:, 1]], kind="stable")
        self._atoms, self._shifts = atoms[order], shifts.reshape(-1, 3)[order].astype(float)
        self._cell, self._fractions = cell.copy(), positions @ np.linalg.inv(cell)


@compiled
def _followed(
    positions: np.ndarray,
    cell: np.ndarray,
    first_fractions: np.ndarray,
    first_cell: np.ndarray,
    periodic: np.ndarray,
    reach: float,
) -> tuple[np.ndarray, float]:
    """The images nearest to where the atoms were, and how much closer any pair may have come."""
    moves = positions @ np.linalg.inv(cell) - first_fractions
    moves -= np.rint(moves) * periodic
    farthest = np.sqrt(((moves @ cell) ** 2).sum(axis=1).max())
    strain = np.linalg.inv(first_cell) @ cell - np.eye(3)
    return (first_fractions + moves) @ cell, 2 * farthest + reach * np.sqrt((strain**2).sum())


@compiled
def _within(
    positions: np.ndarray,
    cell: np.ndarray,
    listed: np.ndarray,
    shifts: np.ndarray,
    kinds: np.ndarray,
    elements: int,
    cutoff: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts = np.zeros(len(kinds) * elements + 1, np.int64)
    atoms, vectors, count = np.empty_like(listed), np.empty_like(shifts), 0
    for pair in range(len(listed)):
        centre, other, square = listed[pair, 0], listed[pair, 1], 0.0
        for axis in range(3):
            part = positions[other, axis] - positions[centre, axis]
            for side in range(3):
                part += shifts[pair, side] * cell[side, axis]
            vectors[count, axis] = part
            square += part * part
        atoms[count, 0], atoms[count, 1] = centre, other
        inside = square < cutoff * cutoff  # no branch, which would be mispredicted
        starts[centre * elements + kinds[other] + 1] += inside
        count += inside
    return np.cumsum(starts), atoms[:count], vectors[:count]


@compiled
def _forces(atoms: np.ndarray, gradients: np.ndarray, count: int) -> np.ndarray:
    forces = np.zeros((count, 3))
    for pair in range(len(atoms)):
        for axis in range(3):
            forces[atoms[pair, 0], axis] += gradients[pair, axis]
            forces[atoms[pair, 1], axis] -= gradients[pair, axis]
    return forces
