"""S(k) = ⟨|Σ exp(ik·r)|²⟩ / N, on the wave vectors that each frame's own cell allows."""

import numpy as np
from ase.geometry import minkowski_reduce

from aimd_flows.analysis.report import Report, jackknife_error
from aimd_flows.analysis.trajectory import Trajectory

BIN_PER_A = 0.05
_WAVES_AT_A_TIME = 500_000
# A cell of n times this many atoms has n times the wave vectors, so 1/n of the frames will do.
_ATOMS_FOR_EVERY_FRAME = 64
_FEWEST_FRAMES = 50


def report_structure_factor(report: Report, trajectory: Trajectory, k_max: float) -> None:
    """Every atom scatters alike. `k_per_A` is the mean length of the vectors in each bin."""
    assert trajectory.cells is not None
    stride = min(trajectory.atoms // _ATOMS_FOR_EVERY_FRAME, len(trajectory) // _FEWEST_FRAMES)
    stride = max(stride, trajectory.stride_for_curves)
    # A skewed choice of cell vectors would span a needlessly large box of waves.
    reduction = minkowski_reduce(trajectory.cells[0])[1]
    bins = int(np.ceil(k_max / BIN_PER_A))
    sums: dict[int, np.ndarray] = {}
    waves = None
    for block, batch in trajectory[::stride].batches():
        assert batch.cells is not None
        for positions, cell in zip(batch.positions, reduction @ batch.cells, strict=True):
            if waves is None or not waves.serve(cell):
                waves = _Waves(cell, bins)
            sums[block] = sums.get(block, 0.0) + waves.sums(positions, cell)
    total = sum(sums.values())
    assert isinstance(total, np.ndarray)
    filled = total[0] > 0
    with np.errstate(invalid="ignore"):
        others = [((total - part)[2] / (total - part)[0])[filled] for part in sums.values()]
    report.put_curve(
        "structure_factor",
        k_per_A=total[1, filled] / total[0, filled],
        S=total[2, filled] / total[0, filled],
        S_error=jackknife_error(others) if len(others) > 1 else None,
        wave_vectors=total[0, filled] / len(trajectory[::stride]),
    )


class _Waves:
    """Half of the wave vectors, since k and −k scatter alike, with room for the cell to breathe."""

    _ROOM = 1.02

    def __init__(self, cell: np.ndarray, bins: int) -> None:
        self._cell, self._bins = cell, bins
        reach = self._ROOM * bins * BIN_PER_A / (2 * np.pi)
        a, b, c = (reach * np.linalg.norm(cell, axis=1)).astype(int)
        self._orders = np.arange(a + 1), np.arange(-b, b + 1), np.arange(-c, c + 1)
        h, k, l = indices = np.reshape(np.meshgrid(*self._orders, indexing="ij"), (3, -1))
        upper = (h > 0) | (k > 0) | ((k == 0) & (l > 0))
        near = np.linalg.norm(np.linalg.inv(cell) @ indices, axis=0) < reach
        self._kept = np.flatnonzero(upper & near)
        self._indices = indices[:, self._kept].astype(float)
        self._binned(cell)

    def serve(self, cell: np.ndarray) -> bool:
        strain = np.linalg.solve(self._cell, cell) - np.eye(3)
        return bool(np.linalg.norm(strain) < self._ROOM - 1)

    def _binned(self, cell: np.ndarray) -> None:
        vectors = 2 * np.pi * np.linalg.inv(cell) @ self._indices
        lengths = np.sqrt(np.einsum("ik,ik->k", vectors, vectors))
        self._binned_cell, self._bin = cell, (lengths / BIN_PER_A).astype(int)
        self._counts = [self._histogram(None), self._histogram(lengths)]

    def _histogram(self, weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(self._bin, weights, self._bins)[: self._bins]

    def sums(self, positions: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """[3, bins]: the wave vectors, their lengths, and their S."""
        if not np.array_equal(cell, self._binned_cell):
            self._binned(cell)
        angles = 2 * np.pi * (positions @ np.linalg.inv(cell) % 1.0).T
        x, y, z = map(_phases, self._orders, angles, strict=True)
        # exp(ik·r) is a product over the three axes, so the sum over atoms is a matrix product.
        rows = max(1, _WAVES_AT_A_TIME // y.size)
        planes = (x[h : h + rows, None] * y for h in range(0, len(x), rows))
        density = np.concatenate([plane.reshape(-1, y.shape[1]) @ z.T for plane in planes])
        density = density.ravel()[self._kept]
        power = (density.real**2 + density.imag**2) / len(positions)
        return np.array([*self._counts, self._histogram(power)])


def _phases(orders: np.ndarray, angles: np.ndarray) -> np.ndarray:
    turns = np.outer(orders, angles).astype(np.float32)
    return np.cos(turns) + 1j * np.sin(turns)
