"""Follow atoms across the faces of a cell that may be changing."""

import numpy as np

from aimd_flows.analysis.correlation import groups
from aimd_flows.analysis.trajectory import Trajectory

# A longer step, in cell vectors, may as well have gone the other way round.
_LONGEST_STEP = 0.4


class Paths:
    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory
        cells = trajectory.cells
        self._cells = (
            np.broadcast_to(np.eye(3), (len(trajectory), 3, 3)) if cells is None else cells
        )
        self._inverses = np.linalg.inv(self._cells)
        self._folded = cells is not None and not trajectory.unwrapped

    def _steps(self, atoms: np.ndarray) -> np.ndarray:
        """[frames − 1, atoms, 3], in cell vectors."""
        steps = np.diff(self._trajectory.positions[:, atoms] @ self._inverses, axis=0)
        return steps - np.round(steps) if self._folded else steps

    def can_be_followed(self) -> bool:
        pieces = groups(np.arange(self._trajectory.atoms), len(self._trajectory))
        longest = (np.abs(self._steps(atoms)).max(initial=0) for _, atoms in pieces)
        return not self._folded or all(step < _LONGEST_STEP for step in longest)

    def displacements(self, atoms: np.ndarray) -> np.ndarray:
        """[frames, atoms, 3] from the first frame.

        Each step is measured in the cell of its moment. Unwrapping whole positions instead would
        let the barostat shake an atom in proportion to how far it had wandered.
        """
        return _summed(self._steps(atoms) @ ((self._cells[1:] + self._cells[:-1]) / 2))

    def molecules(self, nodes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """[frames, molecules, 4, 3]: atoms that lay at `offsets` in the first frame, kept whole."""
        moved = _summed(self._steps(nodes.ravel()))
        places = (offsets.reshape(-1, 3) @ self._inverses[0] + moved) @ self._cells
        return places.reshape(len(moved), -1, 4, 3)


def _summed(steps: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros((1, *steps.shape[1:])), np.cumsum(steps, axis=0)])
