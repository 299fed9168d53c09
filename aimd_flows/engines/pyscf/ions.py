"""What the ions contribute on the grid: the local pseudopotential, and their Ewald energy."""

import numpy as np
from scipy.special import erfc

from aimd_flows.engines.pyscf.mesh import Grid
from aimd_flows.engines.pyscf.system import Gradient, System

# The Ewald split, in 1/bohr: converged in reciprocal space even at the lowest cutoff allowed.
_ETA = 0.45
_EWALD_REACH = 5.0 / _ETA


class Ions:
    def __init__(self, system: System, grid: Grid) -> None:
        self._system, self._grid = system, grid
        mesh = grid.mesh
        self._phases = [mesh.phase_factors(system.fractional[g.atoms]) for g in system.groups]
        self._structure = [
            np.tensordot(x[:, :, None] * y[:, None, :], z, axes=(0, 0)) * mesh.resolved
            for x, y, z in self._phases
        ]
        self._forms = [g.species.local_potential(grid.g2, grid.coulomb) for g in system.groups]
        self._charge = self._superposed([g.species.charge for g in system.groups])
        self._ewald_kernel = grid.coulomb * np.exp(-grid.g2 / (4 * _ETA**2)) / grid.volume
        self._pairs = system.pairs(_EWALD_REACH)
        self._pair_charges = system.charges[self._pairs.first] * system.charges[self._pairs.second]

        self.potential = self._superposed(self._forms) / grid.volume
        self._long_range = 0.5 * grid.total(self._ewald_kernel * np.abs(self._charge) ** 2)
        self._long_range -= np.pi * system.electrons**2 / (2 * _ETA**2 * grid.volume)
        r = self._pairs.distances
        short_range = self._pair_charges @ (erfc(_ETA * r) / r)
        self_energy = _ETA / np.sqrt(np.pi) * system.charges @ system.charges
        self.energy = self._long_range + short_range - self_energy

    def _superposed(self, forms: list) -> np.ndarray:
        return np.sum([f * s for f, s in zip(forms, self._structure, strict=True)], axis=0)

    def gradient(self, density: np.ndarray) -> Gradient:
        """Of the Ewald and local energies, at a fixed spectrum of the electron density."""
        grid, groups = self._grid, self._system.groups
        r = self._pairs.distances
        slope = -(erfc(_ETA * r) / r + 2 * _ETA / np.sqrt(np.pi) * np.exp(-((_ETA * r) ** 2))) / r
        by_vector = (self._pair_charges * slope / r)[:, None] * self._pairs.vectors
        total = self._pairs.gradient(by_vector, self._system.size)

        ionic_potential = self._ewald_kernel * self._charge
        for group, form, phases in zip(groups, self._forms, self._phases, strict=True):
            felt = form * density + group.species.charge * ionic_potential
            total.positions[group.atoms] += self._field_gradient(felt, phases)

        slopes = [g.species.local_potential_slope(grid.g2, grid.coulomb) for g in groups]
        ewald_decay = 1 / (4 * _ETA**2) + grid.coulomb / (4 * np.pi)
        total.strain += grid.strain_derivative(
            density.conj() * self._superposed(slopes)
            - 0.5 * ewald_decay * ionic_potential * self._charge.conj()
        )
        total.strain -= self._long_range * np.eye(3)
        return total

    def _field_gradient(self, spectrum: np.ndarray, phases: list[np.ndarray]) -> np.ndarray:
        """A field's gradient at the atoms, summing over one axis of the box at a time."""
        mesh = self._grid.mesh
        weighted = mesh.multiplicity * spectrum.conj()
        x, y, z = phases
        dx, dy, dz = (phase * axis for phase, axis in zip(phases, mesh.axes, strict=True))
        planes, sloped_planes = weighted @ z.T, weighted @ dz.T
        by_axis = [
            np.einsum("ax,xa->a", p, np.einsum("ay,xya->xa", q, rest))
            for p, q, rest in ((dx, y, planes), (x, dy, planes), (x, y, sloped_planes))
        ]
        return np.imag(by_axis).T @ self._grid.reciprocal_cell
