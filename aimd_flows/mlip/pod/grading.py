"""Grade the frames of a trial segment of dynamics, and remember the most informative."""

from collections import deque
from typing import NamedTuple

import numpy as np
from ase import Atoms

from aimd_flows.analysis.neighbours import close_pairs
from aimd_flows.engines.lammps.pod import force_rows
from aimd_flows.mlip.pod.potential import Potential

# In units of a covalent bond.
_FIRM_BOND, _BROKEN_BOND, _TOO_CLOSE = 1.2, 1.3, 0.62
_FRAMES_TO_LAST = 3
_BREAKING_WEIGHT = 4.0


class Graded(NamedTuple):
    atoms: Atoms
    grade: float = np.inf  # of its least certain atom
    worth: float = 0.0
    breaking: bool = False  # a bond that had lasted has just opened


class LeftTrustedRegion(Exception):
    def __init__(self, frame: Graded) -> None:
        self.frame = frame


class Grader:
    def __init__(self, potential: Potential, trusted_grade: float) -> None:
        self._potential, self._trusted = potential, trusted_grade
        self._firm: deque[set[tuple[int, int]]] = deque(maxlen=_FRAMES_TO_LAST)
        self.frames: list[Graded] = []

    def __call__(self, atoms: Atoms) -> None:
        """Raises LeftTrustedRegion, with an infinite grade for a frame that is not worth DFT."""
        bond_A = self._potential.basis.bond_A
        if not np.isfinite(atoms.positions).all():
            raise LeftTrustedRegion(Graded(atoms))
        places, cell = atoms.get_positions(wrap=True)[None], atoms.cell.array[None]
        first, second, lengths = close_pairs(places, cell, _BROKEN_BOND * bond_A, "d")
        if lengths.min(initial=np.inf) < _TOO_CLOSE * bond_A:
            raise LeftTrustedRegion(Graded(atoms))
        pairs = list(map(tuple, np.sort([first, second], axis=0).T.tolist()))
        lasting = set.intersection(*self._firm) if len(self._firm) == _FRAMES_TO_LAST else set()
        breaking = bool(lasting.difference(pairs))
        self._firm.append({pairs[i] for i in np.flatnonzero(lengths < _FIRM_BOND * bond_A)})
        grades = self._potential.grades(force_rows(self._potential.basis, atoms))
        # Bonds that break decide a transition, and are over in a moment.
        worth = np.log1p(grades**2).mean() * (_BREAKING_WEIGHT if breaking else 1.0)
        frame = Graded(atoms, float(grades.max()), float(worth), breaking)
        if not (frame.grade <= self._trusted and self._potential.reaches(atoms)):
            raise LeftTrustedRegion(frame)
        self.frames.append(frame)
