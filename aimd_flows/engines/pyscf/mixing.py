"""Pulay mixing of densities, with Kerker's damping of the long waves that make a metal slosh.

See Kresse and Furthmüller, PRB 54, 11169 (1996).
"""

import numpy as np

from aimd_flows.engines.pyscf.mesh import Grid

_SCREENING_G2 = 0.5  # 1/bohr²
_LEAST_STEP = 0.3  # an insulator screens even the longest waves only so far
_HISTORY = 12


class PulayMixer:
    def __init__(self, grid: Grid, mixing: float) -> None:
        self._mesh = grid.mesh
        self._step = mixing * np.maximum(grid.g2 / (grid.g2 + _SCREENING_G2), _LEAST_STEP)
        self._step.flat[0] = mixing
        # Residuals are weighed by the potential that they cause.
        self._metric = np.sqrt(grid.mesh.multiplicity * grid.coulomb)
        self._proposals: list[np.ndarray] = []
        self._errors: list[np.ndarray] = []

    def _error(self, spectrum: np.ndarray) -> np.ndarray:
        return (self._metric * spectrum).ravel().view(np.float64)

    def size(self, residual: np.ndarray) -> float:
        return float(np.linalg.norm(self._error(self._mesh.to_reciprocal(residual))))

    def next(self, density: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """The next input density, given the last input and its output minus that input."""
        spectrum = self._mesh.to_reciprocal(residual)
        proposal = density + self._mesh.to_real(self._step * spectrum)
        self._proposals = [*self._proposals[-_HISTORY:], proposal]
        self._errors = [*self._errors[-_HISTORY:], self._error(spectrum)]
        if len(self._errors) == 1:
            return proposal
        steps = np.array(self._errors[:-1]) - self._errors[-1]
        weights = np.linalg.lstsq(steps @ steps.T, -steps @ self._errors[-1], rcond=1e-12)[0]
        return proposal + np.tensordot(weights, np.array(self._proposals[:-1]) - proposal, axes=1)
