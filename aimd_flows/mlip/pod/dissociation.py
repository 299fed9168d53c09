"""Watch the molecules with which a rung began, and pick the frames that show how one breaks."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from ase import Atoms
from ase.geometry import find_mic
from ase.neighborlist import neighbor_list

# In covalent bonds: the longest of a whole molecule, the top of the barrier, and no way back.
_WHOLE, _BARRIER, _BROKEN = 1.25, 1.4, 1.95
_REMEMBERED, _LONG_BEFORE = 200, 10  # frames
STAGES = BEFORE, BARRIER, AFTER = "before", "barrier", "after"


class Dissociation(Exception):
    def __init__(self, frames: list[tuple[str, Atoms]]) -> None:
        self.frames = frames  # frames, by the stage of the break that each shows


def _bonds_of(atoms: Atoms, bond_A: float) -> np.ndarray:
    first, second = neighbor_list("ij", atoms, _WHOLE * bond_A)
    return np.array([first, second])[:, first < second]


class DissociationMonitor:
    def __init__(self, start: Atoms, bond_A: float, bonds: np.ndarray | None = None) -> None:
        """`bonds` are those that an earlier watcher had; by default, those of `start`."""
        bonds = _bonds_of(start, bond_A) if bonds is None else bonds
        self.bonds, self._bond_A, self._start = bonds, bond_A, start
        # Positions stay unwrapped, so each bond keeps the image that it has now.
        direct = self._vectors(start)
        self._images = start.cell.scaled_positions(find_mic(direct, start.cell)[0] - direct)
        self._seen: deque[tuple[Atoms, float]] = deque(maxlen=_REMEMBERED)

    def __call__(self, atoms: Atoms) -> None:
        vectors = self._vectors(atoms) + self._images @ atoms.cell.array
        longest = float(np.linalg.norm(vectors, axis=1).max(initial=0)) / self._bond_A
        self._seen.append((atoms, longest))
        if longest > _BROKEN:
            raise Dissociation(list(self._stage_frames(np.random.default_rng())))

    @property
    def whole(self) -> bool:
        """Whether the last frame has all the first bonds, and no other."""
        atoms, longest = self._seen[-1]
        return longest < _WHOLE and _bonds_of(atoms, self._bond_A).shape == self.bonds.shape

    def _stage_frames(self, rng: np.random.Generator) -> Iterator[tuple[str, Atoms]]:
        """Drawn at random, so that their errors are those that set the rate of breaking."""
        frames, longest = zip(*self._seen, strict=True)
        top = 1 + int(np.flatnonzero(np.array(longest) < _BARRIER).max(initial=-1))
        yield (
            BEFORE,
            frames[rng.integers(top - _LONG_BEFORE)] if top > _LONG_BEFORE else self._start,
        )
        yield BARRIER, frames[top]
        if top + 1 < len(frames):
            yield AFTER, frames[rng.integers(top + 1, len(frames))]

    def _vectors(self, atoms: Atoms) -> np.ndarray:
        return atoms.positions[self.bonds[1]] - atoms.positions[self.bonds[0]]
