"""The plane waves of one k-point, and their sums on a grid.

The grid is several times finer than these waves need. Three products with small real matrices of
sines and cosines, one for each axis, are then quicker than an FFT, and the last two can be taken
a few planes at a time, within the cache. Fields are the last axis of every array.

At a real k-point a field is the real orbital, and only one of each pair ±(k + G) is kept. At any
other it is the periodic part of the orbital, as real and imaginary parts side by side.
"""

from itertools import product
from math import prod

import numpy as np
from scipy.sparse import csr_array

from aimd_flows.engines.pyscf.kernels import project_series, sum_series
from aimd_flows.engines.pyscf.threads import chunks, parallel_map
from aimd_flows.spec.kpoints import is_real

_COLUMNS_AT_A_TIME = 4096


class Waves:
    """Every k + G within a cutoff in a reference cell, and a grid of this shape."""

    def __init__(
        self,
        cell: np.ndarray,
        cutoff_Ry: float,
        point: np.ndarray,
        shape: tuple[int, ...],
        precision: type[np.floating],
    ) -> None:
        self.point, self.shape, self.real = point, shape, is_real(point)
        self.complex = np.result_type(precision, np.complex64)
        highest = np.sqrt(cutoff_Ry) * np.linalg.norm(cell, axis=1) / (2 * np.pi)
        #: k + G along each axis, in reciprocal vectors.
        self.axes = [
            np.arange(-int(n) - 1, int(n) + 2) + k for n, k in zip(highest, point, strict=True)
        ]
        q = np.array(np.meshgrid(*self.axes, indexing="ij"))
        vectors = np.tensordot(2 * np.pi * np.linalg.inv(cell), q, axes=1)
        kept = np.einsum("x...,x...->...", vectors, vectors) <= cutoff_Ry
        if self.real:
            x, y, z = q
            kept &= np.where(x != 0, x, np.where(y != 0, y, z)) >= 0
        #: Each wave's place in `axes`.
        self.places = np.array(np.nonzero(kept), np.int16)
        frequencies = self.fractional.T if self.real else np.rint(self.fractional - point).T
        tables = [_trigonometric(f, n) for f, n in zip(frequencies, shape, strict=True)]
        self._x = tables[0][0].astype(precision)
        self._y, self._z = (
            _halved(table, own, precision)
            for (table, _), own in zip(tables[1:], frequencies[1:], strict=True)
        )
        self._box = tuple(table.shape[1] for table, _ in tables)
        self._to_box = self._euler([terms for _, terms in tables], precision)

    @property
    def fractional(self) -> np.ndarray:
        """k + G in reciprocal vectors, shape (waves, 3)."""
        return np.transpose([axis[i] for axis, i in zip(self.axes, self.places, strict=True)])

    def _euler(self, terms: list[list[tuple]], precision: type[np.floating]) -> csr_array:
        """Euler's formula on each axis: from a spectrum to products of sines and cosines."""
        waves = np.arange(self.places.shape[1], dtype=np.int32)
        rows, factors = [], []
        for (ix, fx), (iy, fy), (iz, fz) in product(*terms):
            rows.append(np.ravel_multi_index((ix, iy, iz), self._box).astype(np.int32))
            factors.append(fx * fy * fz)
        values, columns = np.array(factors), np.tile(waves, (len(rows), 1))
        if self.real:
            values *= np.where(self.fractional.any(axis=1), 2, 1)
            # The real part of a product, for a spectrum's real and imaginary parts in turn.
            columns = 2 * columns + (values.imag != 0)
            values = values.real - values.imag
        kept = values != 0
        entries = values[kept].astype(precision if self.real else self.complex)
        shape = prod(self._box), len(waves) * (2 if self.real else 1)
        return csr_array((entries, (np.array(rows)[kept], columns[kept])), shape)

    def to_planes(self, spectra: np.ndarray, out: np.ndarray) -> None:
        """Sum along x. `spectra` is (waves, fields), or (2 waves, fields) at a real point."""
        box = (self._to_box @ spectra).view(self._x.dtype)
        _multiply(self._x, box.reshape(self._box[0], -1), out.reshape(len(out), -1))

    def to_points(self, planes: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Sum some of those planes along y and z. The result is (points, fields)."""
        count, _, terms, fields = planes.shape
        lines = np.empty((count, self.shape[1], terms * fields), planes.dtype)
        sum_series(*self._y, planes.reshape(count, self._box[1], -1), lines)
        if out is None:
            out = np.empty((count, *self.shape[1:], fields), planes.dtype)
        sum_series(*self._z, lines.reshape(-1, terms, fields), out.reshape(-1, *out.shape[2:]))
        return out.reshape(-1, fields)

    def empty_planes(self, fields: int) -> np.ndarray:
        return np.empty((self.shape[0], *self._box[1:], fields), self._x.dtype)

    def from_points(self, values: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
        """The adjoint of `to_points`, on values times a weight for each point."""
        count, _, terms, fields = out.shape
        _, ny, nz = self.shape
        lines = np.empty((count * ny, terms, fields), out.dtype)
        project_series(*self._z, values.reshape(-1, nz, fields), weights.reshape(-1, nz), lines)
        lines, ones = lines.reshape(count, ny, -1), np.ones((count, ny), out.dtype)
        project_series(*self._y, lines, ones, out.reshape(count, self._box[1], -1))

    def from_planes(self, planes: np.ndarray) -> np.ndarray:
        """The adjoint of `to_planes`."""
        box = np.empty((prod(self._box), planes.shape[-1]), planes.dtype)
        _multiply(self._x.T, planes.reshape(len(planes), -1), box.reshape(self._box[0], -1))
        return self._to_box.T.conj(copy=False) @ box.view(self._to_box.dtype)


def _trigonometric(frequencies: np.ndarray, points: int) -> tuple[np.ndarray, list[tuple]]:
    """A table of cosines and sines at the points, and each wave's column and factor for both."""
    distinct, cosine = np.unique(np.abs(frequencies), return_inverse=True)
    angles = 2 * np.pi * np.outer(np.arange(points) / points, distinct)
    constant = int(distinct[0] == 0)  # it has no sine
    table = np.hstack([np.cos(angles), np.sin(angles[:, constant:])])
    sine = cosine + len(distinct) - constant
    return table, [(cosine, np.ones(len(cosine), complex)), (sine, 1j * np.sign(frequencies))]


def _halved(table: np.ndarray, frequencies: np.ndarray, precision: type[np.floating]) -> tuple:
    """Its cosines and sines up to the middle point, and the series' sign one cell further on."""
    count = len(np.unique(np.abs(frequencies)))
    cosines, sines = np.hsplit(table[: len(table) // 2 + 1], [count])
    sign = precision(-1 if frequencies[0] % 1 else 1)
    return cosines.astype(precision, order="C"), sines.astype(precision, order="C"), sign


def _multiply(small: np.ndarray, wide: np.ndarray, out: np.ndarray) -> None:
    parallel_map(
        lambda part: np.matmul(small, wide[:, part], out=out[:, part]),
        chunks(wide.shape[1], _COLUMNS_AT_A_TIME),
    )
