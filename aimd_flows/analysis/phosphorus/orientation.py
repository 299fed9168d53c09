"""How tetrahedra lie to one another: g(r) of their centres, and their mutual orientation."""

from functools import cache

import numpy as np

from aimd_flows.analysis.neighbours import close_pairs, wrapped
from aimd_flows.analysis.phosphorus.molecules import P4Units
from aimd_flows.analysis.report import Blocks, Report
from aimd_flows.analysis.structure.radial import Shells
from aimd_flows.analysis.trajectory import Trajectory

NEIGHBOURS_A = 6.5
CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
_KINDS = ("face_to_face", "apex_to_apex", "apex_to_face")
_EDGES = np.linspace(0.5, 1, 21)  # random pairs almost never fall lower


class OrientationalCorrelation:
    def __init__(self) -> None:
        self._shells = Shells(10.0, 0.1)
        self._radial, self._orientation = Blocks(), Blocks()
        self._mean_orders: list[np.ndarray] = []  # [kinds, frames that have a pair]

    def add(self, block: int, batch: Trajectory, tetrahedra: P4Units) -> None:
        frame = tetrahedra.nodes[:, 0] // batch.atoms
        counts = np.bincount(frame, minlength=len(batch))
        if not (used := counts > 1).any():
            return
        tetrahedra, frame = tetrahedra.where(used[frame]), frame[used[frame]]
        centres = wrapped(batch).reshape(-1, 3)[tetrahedra.nodes[:, 0]]
        centres = np.split(centres + tetrahedra.offsets.mean(axis=1), np.cumsum(counts[used])[:-1])
        cells = None if batch.cells is None else batch.cells[used]
        first, second, distances, vectors = close_pairs(centres, cells, self._shells.reach, "dD")
        if cells is not None:
            weights = (batch.volumes / np.maximum(counts, 1) ** 2)[frame[first]]
            self._radial.add(block, self._shells.histogram(distances, weights)[0], int(used.sum()))

        near = (distances < NEIGHBOURS_A) & (distances > 0) & (first != second)
        towards, vertices = vectors[near] / distances[near, None], tetrahedra.vertices
        a = np.einsum("pvi,pi->pv", vertices[first[near]], towards)
        b = np.einsum("pvi,pi->pv", vertices[second[near]], -towards)
        # A face's normal is opposite to a vertex.
        apex_a, apex_b, face_a, face_b = (x.max(axis=1) for x in (a, b, -a, -b))
        mixed = np.concatenate([apex_a + face_b, face_a + apex_b])
        orders = [(face_a + face_b) / 2, (apex_a + apex_b) / 2, mixed / 2]
        share = np.array([1, 1, 0.5])
        counted = np.array([np.histogram(order, _EDGES)[0] for order in orders])
        self._orientation.add(block, share[:, None] * counted, near.sum())
        pairs = np.bincount(of_pair := frame[first[near]])
        orders[2] = orders[2].reshape(2, -1).mean(axis=0)
        sums = np.array([np.bincount(of_pair, order) for order in orders])
        self._mean_orders.append(sums[:, pairs > 0] / pairs[pairs > 0])

    def report(self, report: Report) -> None:
        if self._radial:
            mean, error = self._radial.mean, self._radial.error
            report.put_curve("p4_centres_rdf", r_A=self._shells.centres, g=mean, g_error=error)
        if not self._orientation:
            return
        random_shares, random_mean = _random_pairs()
        shares, errors, columns = self._orientation.mean, self._orientation.error, {}
        means = np.hstack(self._mean_orders)
        for n, kind in enumerate(_KINDS):
            columns[kind] = shares[n] / random_shares
            columns[f"{kind}_error"] = None if errors is None else errors[n] / random_shares
            report.put_mean(f"{kind}_excess", "", means[n] - random_mean)
        report.put_curve("p4_orientation", order=(_EDGES[1:] + _EDGES[:-1]) / 2, **columns)


@cache
def _random_pairs() -> tuple[np.ndarray, float]:
    """The share in each bin and the mean, for any of the kinds, by quadrature over the sphere."""
    points, fine = 100_000, 2000
    z, turn = 1 - (2 * np.arange(points) + 1) / points, np.pi * (1 + 5**0.5) * np.arange(points)
    sphere = np.array([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    nearest = (CORNERS @ sphere).max(axis=0)
    single = np.histogram(nearest, fine, (0, 1))[0] / points
    below = np.cumsum(np.convolve(single, single))
    tops = (np.arange(len(below)) + 1.5) / fine / 2
    return np.diff(np.interp(_EDGES, tops, below)), float(nearest.mean())
