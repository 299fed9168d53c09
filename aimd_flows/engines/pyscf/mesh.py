"""The FFT mesh and its wave vectors. A field is f(r) = Σ_G f(G) exp(iG·r)."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from aimd_flows.engines.pyscf.threads import free_threads

# A mesh serves until the cell is stretched or squeezed by this much in some direction.
_LARGEST_STRAIN = 0.04
_LARGE_MESH = 100_000  # points for which threads repay their start


def mesh_shape(cell: np.ndarray, cutoff_Ry: float) -> tuple[int, ...]:
    """The smallest fast FFT box that holds every wave vector with G² below the cutoff."""
    highest = np.sqrt(cutoff_Ry) * np.linalg.norm(cell, axis=1) / (2 * np.pi)
    return tuple(
        fft.next_fast_len(2 * int(index) + 1, real=axis == 2) for axis, index in enumerate(highest)
    )


class Mesh:
    """Integer wave vectors, chosen for a reference cell and kept while the cell breathes.

    Keeping them makes the energy a smooth function of the cell, with the stress as its derivative.
    Fields are real, so reciprocal arrays hold the half box of `rfftn`.
    """

    def __init__(self, cell: np.ndarray, cutoff_Ry: float) -> None:
        self.cell, self.cutoff_Ry = cell, cutoff_Ry
        self.shape = mesh_shape(cell, cutoff_Ry)
        self.points = int(np.prod(self.shape))
        nx, ny, nz = self.shape
        self.axes = [np.rint(fft.fftfreq(n, 1 / n)).astype(int) for n in (nx, ny)]
        self.axes.append(np.arange(nz // 2 + 1))
        self.half_shape = tuple(len(axis) for axis in self.axes)
        self.miller = np.array(np.meshgrid(*self.axes, indexing="ij"), dtype=np.int32)
        # A Nyquist wave has no definite direction, so it is left out.
        self.resolved = np.less(2 * np.abs(self.miller).T, self.shape).all(axis=-1).T
        # How many of G and -G an entry stands for.
        self.multiplicity = np.where(self.miller[2] == 0, 1.0, 2.0) * self.resolved
        #: What `grid_basis` has worked out for this mesh, kept for as long as the mesh is.
        self.layouts: dict[Hashable, Any] = {}

    @property
    def _workers(self) -> int:
        return free_threads() if self.points > _LARGE_MESH else 1

    def to_real(self, spectrum: np.ndarray) -> np.ndarray:
        return fft.irfftn(spectrum, self.shape, norm="forward", workers=self._workers)

    def to_reciprocal(self, field: np.ndarray) -> np.ndarray:
        return fft.rfftn(field, norm="forward", workers=self._workers)

    def low_pass(self, spectrum: np.ndarray) -> np.ndarray:
        """The part of a finer mesh's spectrum that this mesh can hold."""
        return spectrum[np.ix_(*self.axes)] * self.resolved

    def phase_factors(self, fractional: np.ndarray) -> list[np.ndarray]:
        """exp(-iG·R) as one factor for each axis, each of shape (atoms, wave numbers)."""
        return [
            np.exp(-2j * np.pi * np.outer(coordinates, axis))
            for coordinates, axis in zip(fractional.T, self.axes, strict=True)
        ]


class Grid:
    """A mesh laid over the present cell."""

    def __init__(self, mesh: Mesh, cell: np.ndarray) -> None:
        self.mesh, self.cell = mesh, cell
        self.volume = abs(np.linalg.det(cell))
        self.point_volume = self.volume / mesh.points
        self.reciprocal_cell = 2 * np.pi * np.linalg.inv(cell).T
        self.g = np.tensordot(self.reciprocal_cell.T, mesh.miller * mesh.resolved, axes=1)
        self.g2 = np.einsum("x...,x...->...", self.g, self.g)

    @cached_property
    def coulomb(self) -> np.ndarray:
        """4π/G², and zero at G = 0."""
        return np.divide(4 * np.pi, self.g2, out=np.zeros_like(self.g2), where=self.g2 > 0)

    def total(self, spectrum: np.ndarray) -> float:
        """Σ_G over the whole box."""
        return float(np.vdot(self.mesh.multiplicity, spectrum.real))

    def strain_derivative(self, slope: np.ndarray) -> np.ndarray:
        """d/dε of Σ_G k(G²), given dk/dG²."""
        g = self.g.reshape(3, -1)
        return -2 * (g * (self.mesh.multiplicity * slope.real).ravel()) @ g.T


class Meshes:
    """The meshes of one reference cell, each made once."""

    def __init__(self, reference_cell: np.ndarray) -> None:
        self.reference_cell = reference_cell
        self._made: dict[float, Mesh] = {}

    def suit(self, cell: np.ndarray) -> bool:
        stretches = np.linalg.svd(np.linalg.solve(self.reference_cell, cell), compute_uv=False)
        return bool(np.abs(stretches - 1).max() <= _LARGEST_STRAIN)

    def grid(self, cell: np.ndarray, cutoff_Ry: float) -> Grid:
        if cutoff_Ry not in self._made:
            self._made[cutoff_Ry] = Mesh(self.reference_cell, cutoff_Ry)
        return Grid(self._made[cutoff_Ry], cell)
