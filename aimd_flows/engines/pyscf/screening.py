"""A model of how the electrons screen long waves, which preconditions the mixing of densities.

Charge flows where there are states at the Fermi level, as in Herbst and Levitt, J. Phys.: Condens.
Matter 33, 085503 (2021), and elsewhere the density is polarised. A vacuum screens nothing, so one
model serves metals, insulators and scattered molecules.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from aimd_flows.engines.pyscf.mesh import Grid, Mesh

_SHARE_OF_CUTOFF = 0.2  # shorter waves are hardly screened
# The polarisation is that of one oscillator, at ω² = _GAP² + _SPEED² G² + G⁴/4 in atomic units.
_GAP, _SPEED = 0.35, 0.55
_FLOWING_G2 = 0.5  # the flow fades out over about the size of an atom
_RESIDUAL, _ITERATIONS = 0.01, 30


class Screening:
    def __init__(self, grid: Grid, density: np.ndarray, fermi_states: np.ndarray) -> None:
        """`fermi_states` is the local density of states at the Fermi level. All are spectra."""
        mesh = self._mesh = Mesh(grid.mesh.cell, _SHARE_OF_CUTOFF * grid.mesh.cutoff_Ry)
        g2 = Grid(mesh, grid.cell).g2
        self._density, self._states = (
            np.maximum(mesh.to_real(mesh.low_pass(field)), 1e-12)
            for field in (density, fermi_states)
        )
        self._polarised = np.sqrt(g2 / (_GAP**2 + _SPEED**2 * g2 + g2**2 / 4))
        self._flowing = (g2 > 0) / np.sqrt(1 + g2 / _FLOWING_G2)
        self._bare = np.where(g2 > 0, g2 / (4 * np.pi), 1.0)
        self._uniform = (
            self._bare
            + self._polarised**2 * self._density.mean()
            + self._flowing**2 * self._states.mean()
        )

    def __call__(self, spectrum: np.ndarray) -> np.ndarray:
        """What is left of this charge once the electrons have answered it."""
        screened = spectrum.copy()
        potential = self._potential(self._mesh.low_pass(spectrum))
        screened[np.ix_(*self._mesh.axes)] -= self._expelled(potential)
        return screened

    def _expelled(self, potential: np.ndarray) -> np.ndarray:
        mesh = self._mesh
        flow = self._states * mesh.to_real(self._flowing * potential)
        flow -= self._states * flow.sum() / self._states.sum()  # the Fermi level follows
        polarisation = self._density * mesh.to_real(self._polarised * potential)
        flow, polarisation = mesh.to_reciprocal(flow), mesh.to_reciprocal(polarisation)
        return self._flowing * flow + self._polarised * polarisation

    def _potential(self, charge: np.ndarray) -> np.ndarray:
        """Poisson's equation with that answer, in variables for which it is nearly the identity."""
        roots = np.sqrt(np.maximum(self._mesh.multiplicity, 1))
        scale = 1 / np.sqrt(self._uniform)

        def packed(spectrum: np.ndarray) -> np.ndarray:
            return (spectrum * roots * scale).ravel().view(float)

        def unpacked(vector: np.ndarray) -> np.ndarray:
            return vector.view(complex).reshape(charge.shape) / roots * scale

        def source(vector: np.ndarray) -> np.ndarray:
            potential = unpacked(vector)
            return packed(self._bare * potential + self._expelled(potential))

        operator = LinearOperator((2 * charge.size,) * 2, source, dtype=float)
        return unpacked(cg(operator, packed(charge), rtol=_RESIDUAL, maxiter=_ITERATIONS)[0])
