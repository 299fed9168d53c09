"""Follow atoms across the faces of a cell that may be changing."""

import numpy as np

from aimd_flows.analysis.statistics.correlation import groups
from aimd_flows.analysis.trajectory import Trajectory

# A longer step, in cell vectors, may as well have gone the other way round.
_LONGEST_STEP = 0.4
_SMALLEST_CELL_A = 5.0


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

    def step_sizes(self) -> np.ndarray | None:
        """The atoms' RMS step in Å after each frame, or None if they cannot be followed."""
        trajectory = self._trajectory
        longest = np.full(3, np.inf if trajectory.unwrapped else _LONGEST_STEP)
        if trajectory.cells is None:  # the sample's size stands in for the cell's
            longest *= np.maximum(np.ptp(trajectory.positions[0], axis=0), _SMALLEST_CELL_A)
        squares = np.zeros(len(trajectory) - 1)
        for _, atoms in groups(np.arange(trajectory.atoms), len(trajectory)):
            if (np.abs(steps := self._steps(atoms)) >= longest).any():
                return None
            squares += ((steps @ self._cells[1:]) ** 2).sum(axis=(1, 2))
        return np.sqrt(squares / trajectory.atoms)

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
