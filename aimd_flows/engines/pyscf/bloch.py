"""The smooth parts of the basis as plane waves: φ(r) = 1/Ω Σ_q form(q) exp(iq·(r - R)), q = k + G.

This is exact for a Bloch sum in any cell, needs no sum over images, and makes derivatives by
position and strain simple factors of q. The (functions × q) matrix is never stored: blocks of it
are multiplied out from forms and phases when they are needed.
"""

import numpy as np

from aimd_flows.engines.pyscf.harmonics import solid_harmonic_gradients, solid_harmonics
from aimd_flows.engines.pyscf.species import Shell
from aimd_flows.engines.pyscf.splitting import Split
from aimd_flows.engines.pyscf.system import Gradient, System
from aimd_flows.engines.pyscf.threads import chunks, parallel_map, parallel_sum
from aimd_flows.engines.pyscf.waves import Waves

_BLOCK = 768  # wave vectors at a time: large enough for BLAS, small enough for the cache
_FLUSH = 1e-15  # smaller forms would become denormal in single precision, which is very slow


class BlochSums:
    """Spectra have a row for each wave. At a real k-point they are real, with two rows a wave."""

    def __init__(self, system: System, split: Split, waves: Waves) -> None:
        self._system, self._complex = system, waves.complex
        self._real = np.finfo(waves.complex).dtype
        #: Of coefficients and spectra.
        self.dtype = self._real if waves.real else waves.complex
        self._rows_a_wave = 2 if waves.real else 1
        self._volume = abs(np.linalg.det(system.cell))
        self._q = waves.fractional @ (2 * np.pi * np.linalg.inv(system.cell).T)
        self._shells = [part.smooth for part in split.species]
        self._blocks = chunks(len(self._q), _BLOCK)
        x, y, z = (
            np.exp(-2j * np.pi * np.outer(coordinates, axis)).astype(waves.complex).take(places, 1)
            for coordinates, axis, places in zip(
                system.fractional.T, waves.axes, waves.places, strict=True
            )
        )
        phases = x * y * z
        # For each element: forms (functions of one atom, q) and phases (atoms, q).
        self._factors = [
            (self._forms(shells), phases[group.atoms])
            for group, shells in zip(system.groups, self._shells, strict=True)
        ]

    def _forms(self, shells: tuple[Shell, ...]) -> np.ndarray:
        forms, q2 = [], np.einsum("qx,qx->q", self._q, self._q)
        for shell in shells:
            form = shell.radial(q2) * solid_harmonics(shell.l, self._q) / self._volume
            form[np.abs(form) < _FLUSH] = 0
            forms.append((-1j) ** shell.l * form.astype(self._real))
        return np.concatenate(forms)

    def _rows(self, block: slice) -> slice:
        return slice(self._rows_a_wave * block.start, self._rows_a_wave * block.stop)

    def _spectra(self, block: slice) -> np.ndarray:
        """Every basis function's spectrum on these wave vectors, as (functions, rows)."""
        width = block.stop - block.start
        result = np.empty((self._system.functions, width), self._complex)
        for group, (forms, phases) in zip(self._system.groups, self._factors, strict=True):
            rows = result[group.functions].reshape(len(phases), len(forms), width)
            np.multiply(phases[:, None, block], forms[:, block], out=rows)
        return result.view(self.dtype)

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """The spectra of the orbitals whose coefficients are the columns given."""
        result = np.empty((self._rows_a_wave * len(self._q), coefficients.shape[1]), self.dtype)
        parallel_map(
            lambda b: np.matmul(self._spectra(b).T, coefficients, out=result[self._rows(b)]),
            self._blocks,
        )
        return result

    def project(self, spectra: np.ndarray) -> np.ndarray:
        """The adjoint of `expand`."""
        return parallel_sum(
            lambda b: self._spectra(b) @ spectra[self._rows(b)].conj(), self._blocks
        ).conj()

    def gradient(self, coefficients: np.ndarray, spectra: np.ndarray) -> Gradient:
        """The gradient of Re <expand(coefficients), spectra> as the basis moves and strains."""
        by_form = [np.empty_like(forms) for forms, _ in self._factors]
        conjugate = coefficients.conj()

        def by_position(block: slice) -> np.ndarray:
            by_spectrum = (conjugate @ spectra[self._rows(block)].T).view(self._complex)
            result = np.empty((self._system.size, 3))
            for i, group in enumerate(self._system.groups):
                forms, phases = (factor[:, block].conj() for factor in self._factors[i])
                terms = by_spectrum[group.functions].reshape(len(phases), len(forms), -1)
                terms *= phases[:, None]
                by_form[i][:, block] = terms.sum(axis=0)
                terms *= forms
                result[group.atoms] = -terms.sum(axis=1).imag @ self._q[block]
            return result

        positions = parallel_sum(by_position, self._blocks)
        strains = [self._strain(*each) for each in zip(self._shells, by_form, strict=True)]
        return Gradient(positions, np.sum(strains, axis=0))

    def _strain(self, shells: tuple[Shell, ...], by_form: np.ndarray) -> np.ndarray:
        """Strain moves q by -εq, and scales every form as 1/Ω."""
        q, q2 = self._q, np.einsum("qx,qx->q", self._q, self._q)
        by_q, value, start = np.zeros(q.T.shape), 0.0, 0
        for shell in shells:
            weights = (1j**shell.l * by_form[start : start + shell.size]).real
            start += shell.size
            radial = shell.radial(q2)
            angular = np.einsum("mq,mq->q", weights, solid_harmonics(shell.l, q))
            by_q += 2 * shell.radial_slope(q2) * angular * q.T
            by_q += radial * np.einsum("mq,xmq->xq", weights, solid_harmonic_gradients(shell.l, q))
            value += radial @ angular
        return -(by_q @ q + value * np.eye(3)) / self._volume
