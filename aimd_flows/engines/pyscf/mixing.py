"""Pulay's mixing of densities and of whole cycles.

See Kresse and Furthmüller, PRB 54, 11169 (1996).
"""

from collections.abc import Sequence

import numpy as np

from aimd_flows.engines.pyscf.mesh import Grid
from aimd_flows.engines.pyscf.screening import Screening

_HISTORY = 12
_CYCLES = 6


class PulayMixer:
    """Of densities, which it takes and gives as spectra."""

    def __init__(self, grid: Grid, mixing: float, screening: Screening) -> None:
        self._mixing, self._screening = mixing, screening
        # Residuals are weighed by the potential that they cause.
        self._metric = np.sqrt(grid.mesh.multiplicity * grid.coulomb)
        self._proposals: list[np.ndarray] = []
        self._errors: list[np.ndarray] = []

    def _error(self, residual: np.ndarray) -> np.ndarray:
        return (self._metric * residual).ravel().view(np.float64)

    def size(self, residual: np.ndarray) -> float:
        return float(np.linalg.norm(self._error(residual)))

    def next(self, density: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """The next input density, given the last input and its output minus that input."""
        proposal = density + self._mixing * self._screening(residual)
        self._proposals = [*self._proposals[-_HISTORY:], proposal]
        self._errors = [*self._errors[-_HISTORY:], self._error(residual)]
        return weighted_sum(_pulay_weights(self._errors), self._proposals)


class FockHistory:
    """Pulay's mixing of whole cycles (DIIS): their Fock matrices and densities."""

    def __init__(self, kpoint_weights: np.ndarray) -> None:
        self._roots = np.sqrt(kpoint_weights)
        self._cycles: list[list[np.ndarray]] = []
        self._errors: list[np.ndarray] = []

    def next(
        self, focks: list[np.ndarray], density: np.ndarray, errors: list[np.ndarray]
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The combination with the least error, given the last cycle's at each k-point."""
        error = np.concatenate(
            [(r * e).ravel().view(float) for r, e in zip(self._roots, errors, strict=True)]
        )
        self._cycles = [*self._cycles[-_CYCLES:], [density, *map(np.copy, focks)]]
        self._errors = [*self._errors[-_CYCLES:], error]
        weights = _pulay_weights(self._errors)
        density, *focks = (weighted_sum(weights, own) for own in zip(*self._cycles, strict=True))
        return focks, density


def weighted_sum(weights: Sequence[float] | np.ndarray, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """In double precision."""
    total = np.zeros(arrays[0].shape, np.result_type(arrays[0], float))
    for weight, array in zip(weights, arrays, strict=True):
        total += weight * array
    return total


def _pulay_weights(errors: list[np.ndarray]) -> list[float]:
    """They sum to one."""
    steps = np.empty((len(errors) - 1, len(errors[-1])))
    for step, error in zip(steps, errors[:-1], strict=True):
        np.subtract(error, errors[-1], out=step)
    weights = np.linalg.lstsq(steps @ steps.T, -(steps @ errors[-1]), rcond=1e-12)[0]
    return [*weights, 1 - weights.sum()]
