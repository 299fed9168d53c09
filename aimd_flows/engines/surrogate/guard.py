"""Grade a frozen potential's frames as it runs, and keep those that it could best learn from."""

import math
from collections import deque
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from ase import Atoms

from aimd_flows.errors import RunError

if TYPE_CHECKING:  # it brings Numba, which most workers do without
    from aimd_flows.mlip.ace.evaluation import Evaluator

GRADED_STEPS = 50
_ALARMING = 2.0  # times the largest force of any graded frame


class Visit(NamedTuple):
    atoms: Atoms
    temperature_K: float
    grade: float


class LeftTrustedRegion(RunError):
    def __init__(self, visit: Visit) -> None:
        super().__init__(
            f"The surrogate left its trusted region at {visit.temperature_K:g} K (extrapolation "
            f"grade {visit.grade:.2g}). It must learn such frames first."
        )
        self.visit = visit


class Guard:
    """Of all that one engine runs.

    Attributes:
        highest: The trusted frame with the highest grade, or None before the first.
        typical: One drawn at random from all trusted frames.
    """

    def __init__(self, trusted_grade: float) -> None:
        self.trusted_grade, self.leniency = trusted_grade, 1.0
        self.forget()

    def forget(self) -> None:
        self.highest: Visit | None = None
        self.typical: Visit | None = None
        self._count, self._rng = 0, np.random.default_rng(0)

    def note(self, visit: Visit) -> None:
        """Raises LeftTrustedRegion."""
        if not visit.grade <= self.trusted_grade:
            raise LeftTrustedRegion(visit)
        self._count += 1
        if self.highest is None or visit.grade > self.highest.grade:
            self.highest = visit
        if self._rng.integers(self._count) == 0:
            self.typical = visit


class GuardedModel:
    """For LAMMPS's integrators. See `engines.lammps.external.Model`."""

    def __init__(
        self, evaluator: Evaluator, guard: Guard, numbers: np.ndarray, temperature_K: float
    ) -> None:
        self._evaluator, self._guard = evaluator, guard
        self._numbers, self._temperature_K = numbers, temperature_K
        self._ungraded: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=GRADED_STEPS)
        self._usual_force = 0.0
        self._grade = math.nan

    def __call__(
        self, step: int, positions: np.ndarray, cell: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        results = self._evaluator(positions, cell)
        self._ungraded.append((positions, cell))
        # A fall into a hole can be over in a few steps, and shows first in the forces.
        force = np.abs(results[1]).max()
        if step % GRADED_STEPS == 0 or not force < _ALARMING * self._usual_force:
            self._usual_force = max(self._usual_force, force)
            self.grade()
        return results

    def grade(self) -> float:
        """Of the last positions. Raises LeftTrustedRegion."""
        if self._ungraded:
            self._grade = self._evaluator.grade(self._guard.leniency)
            if not self._grade <= self._guard.trusted_grade:
                self.trace_back()
            self._guard.note(self._visit(*self._ungraded[-1], self._grade))
            self._ungraded.clear()
        return self._grade

    def columns(self) -> dict[str, float]:
        return {"entropy_term_eV": self._evaluator.entropy_term_eV()}

    def trace_back(self) -> None:
        """Raise at the first frame that was too far out, since later ones may be absurd."""
        for positions, cell in self._ungraded:
            self._evaluator(positions, cell)
            grade = self._evaluator.grade(self._guard.leniency)
            if not grade <= self._guard.trusted_grade:
                raise LeftTrustedRegion(self._visit(positions, cell, grade))

    def _visit(self, positions: np.ndarray, cell: np.ndarray, grade: float) -> Visit:
        atoms = Atoms(self._numbers, positions, cell=cell, pbc=True)
        return Visit(atoms, self._temperature_K, grade)
