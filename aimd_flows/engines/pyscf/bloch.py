"""Basis functions as plane-wave sums: φ(r) = 1/Ω Σ_G form(G) exp(-iG·R) exp(iG·r).

This is exact for a Γ-point Bloch sum in any cell, needs no sum over images, and makes
derivatives by position and strain simple factors of G. The (functions × G) matrix is never
stored: blocks of it are multiplied out from forms and phases when they are needed.
"""

import numpy as np

from aimd_flows.engines.pyscf.harmonics import solid_harmonic_gradients, solid_harmonics
from aimd_flows.engines.pyscf.mesh import Grid
from aimd_flows.engines.pyscf.species import Species
from aimd_flows.engines.pyscf.system import Gradient, System
from aimd_flows.engines.pyscf.threads import chunks, parallel_map, parallel_sum

_BLOCK = 512  # wave vectors at a time: large enough for BLAS, small enough for the cache
_FLUSH = 1e-15  # smaller forms would become denormal in single precision, which is very slow


class BlochBasis:
    """Spectra are complex arrays (orbitals, G) on the mesh's sphere."""

    def __init__(self, system: System, grid: Grid, precision: type[np.floating]) -> None:
        self.system, self.grid, self.real = system, grid, precision
        self.complex = np.result_type(precision, np.complex64)
        mesh = grid.mesh
        self._g = grid.g.reshape(3, -1)[:, mesh.sphere].T
        self._g2 = grid.g2.ravel()[mesh.sphere]
        self._weights = (mesh.multiplicity.ravel()[mesh.sphere] * grid.volume).astype(precision)
        self._blocks = chunks(len(mesh.sphere), _BLOCK)
        self._shares = chunks(len(mesh.sphere), 8 * _BLOCK)

        x, y, z = (factor.astype(self.complex) for factor in mesh.phase_factors(system.fractional))
        ix, iy, iz = np.unravel_index(mesh.sphere, mesh.half_shape)

        def factors(share: slice) -> list[tuple[np.ndarray, np.ndarray]]:
            phases = x.take(ix[share], 1) * y.take(iy[share], 1) * z.take(iz[share], 1)
            return [(self._forms(g.species, share), phases[g.atoms]) for g in system.groups]

        tables = zip(*parallel_map(factors, self._shares), strict=True)
        # For each element: forms (functions of one atom, G) and phases (atoms, G).
        self._factors = [tuple(map(np.hstack, zip(*table, strict=True))) for table in tables]

    def _forms(self, species: Species, share: slice) -> np.ndarray:
        forms = []
        for shell in species.shells:
            form = shell.radial(self._g2[share]) * solid_harmonics(shell.l, self._g[share])
            form /= self.grid.volume
            form[np.abs(form) < _FLUSH] = 0
            forms.append((-1j) ** shell.l * form.astype(self.real))
        return np.concatenate(forms)

    def tabulate(self, out: np.ndarray) -> None:
        """Write every basis function's values into the rows of `out` (functions, points)."""

        def fill(start: int, forms: np.ndarray, phase: np.ndarray) -> None:
            for row, form in enumerate(forms, start):
                out[row] = self.on_grid(form * phase).ravel()

        atoms = [
            (group.functions.start + i * len(forms), forms, phase)
            for group, (forms, phases) in zip(self.system.groups, self._factors, strict=True)
            for i, phase in enumerate(phases)
        ]
        parallel_map(lambda atom: fill(*atom), atoms)

    def _spectra(self, block: slice) -> np.ndarray:
        """Every basis function's spectrum on these wave vectors."""
        width = len(self._g2[block])
        result = np.empty((self.system.functions, width), self.complex)
        for group, (forms, phases) in zip(self.system.groups, self._factors, strict=True):
            rows = result[group.functions].reshape(len(phases), len(forms), width)
            np.multiply(phases[:, None, block], forms[:, block], out=rows)
        return result

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """The spectra of the orbitals whose coefficients are the columns given."""
        rows = np.ascontiguousarray(coefficients.T, self.real)
        result = np.empty((len(rows), len(self._g)), self.complex)

        def fill(block: slice) -> None:
            # Real coefficients treat real and imaginary parts alike: a real product is enough.
            np.matmul(
                rows, self._spectra(block).view(self.real), out=result[:, block].view(self.real)
            )

        parallel_map(fill, self._blocks)
        return result

    def project(self, spectra: np.ndarray) -> np.ndarray:
        """∫ φ u for every basis function φ and field u, shape (functions, fields)."""

        def part(block: slice) -> np.ndarray:
            weighted = spectra[:, block] * self._weights[block]
            return self._spectra(block).view(self.real) @ weighted.view(self.real).T

        return parallel_sum(part, self._blocks)

    def on_grid(self, spectrum: np.ndarray) -> np.ndarray:
        mesh = self.grid.mesh
        box = np.zeros(mesh.half_shape, self.complex)
        box.reshape(-1)[mesh.sphere] = spectrum
        return mesh.to_real(box, overwrite=True)

    def spectrum(self, field: np.ndarray) -> np.ndarray:
        return self.grid.mesh.to_reciprocal(field).take(self.grid.mesh.sphere)

    def gradient(self, coefficients: np.ndarray, spectra: np.ndarray) -> Gradient:
        """The gradient of Σ_i ∫ ψ_i u_i through the spectra of the orbitals ψ, at fixed u."""
        coefficients = coefficients.astype(self.real)
        by_form = [np.empty_like(forms) for forms, _ in self._factors]

        def by_position(block: slice) -> np.ndarray:
            weighted = spectra[:, block] * self._weights[block]
            by_spectrum = (coefficients @ weighted.view(self.real)).view(self.complex)
            result = np.empty((self.system.size, 3))
            for k, group in enumerate(self.system.groups):
                forms, phases = (factor[:, block].conj() for factor in self._factors[k])
                terms = by_spectrum[group.functions].reshape(len(phases), len(forms), -1)
                terms *= phases[:, None]
                by_form[k][:, block] = terms.sum(axis=0)
                terms *= forms
                result[group.atoms] = -terms.sum(axis=1).imag @ self._g[block]
            return result

        def by_strain(share: slice) -> np.ndarray:
            pairs = zip(self.system.groups, by_form, strict=True)
            return np.sum([self._strain(g.species, w[:, share], share) for g, w in pairs], axis=0)

        positions = parallel_sum(by_position, self._blocks)
        return Gradient(positions, parallel_sum(by_strain, self._shares))

    def _strain(self, species: Species, by_form: np.ndarray, share: slice) -> np.ndarray:
        """Strain moves G by -εG, and scales every form as 1/Ω."""
        g, g2 = self._g[share], self._g2[share]
        by_g, value, start = np.zeros(g.T.shape), 0.0, 0
        for shell in species.shells:
            weights = (1j**shell.l * by_form[start : start + shell.size]).real
            start += shell.size
            radial = shell.radial(g2)
            angular = np.einsum("mg,mg->g", weights, solid_harmonics(shell.l, g))
            by_g += 2 * shell.radial_slope(g2) * angular * g.T
            by_g += radial * np.einsum("mg,xmg->xg", weights, solid_harmonic_gradients(shell.l, g))
            value += radial @ angular
        return -(by_g @ g + value * np.eye(3)) / self.grid.volume
