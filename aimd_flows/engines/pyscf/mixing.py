"""Pulay mixing of densities, with Kerker's damping of the long waves that make a metal slosh.

See Kresse and Furthmüller, PRB 54, 11169 (1996).
"""

import numpy as np

from aimd_flows.engines.pyscf.mesh import Grid

_SCREENING_G2 = 0.5  # 1/bohr²
_LEAST_STEP = 0.3  # an insulator screens even the longest waves only so far
_HISTORY = 12
_CYCLES = 6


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
        weights = _pulay_weights(self._errors)
        return proposal + np.tensordot(weights, np.array(self._proposals[:-1]) - proposal, axes=1)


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
        weights = _pulay_weights(self._errors) if len(self._errors) > 1 else np.zeros(0)
        shares = [*weights, 1 - sum(weights)]
        density, *focks = (
            np.tensordot(shares, own, axes=1) for own in zip(*self._cycles, strict=True)
        )
        return focks, density


def _pulay_weights(errors: list[np.ndarray]) -> np.ndarray:
    """Of all but the last, which has the rest of one."""
    steps = np.array(errors[:-1]) - errors[-1]
    return np.linalg.lstsq(steps @ steps.T, -steps @ errors[-1], rcond=1e-12)[0]
