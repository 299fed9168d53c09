"""The analysis of molecules, a batch of frames at a time."""

import numpy as np

from aimd_flows.analysis.neighbours import Bonds
from aimd_flows.analysis.phosphorus.clusters import cluster_statistics
from aimd_flows.analysis.phosphorus.molecules import P4Units, find_p4_units
from aimd_flows.analysis.phosphorus.orientation import OrientationalCorrelation
from aimd_flows.analysis.phosphorus.rotation import report_rotation
from aimd_flows.analysis.phosphorus.survival import Survival
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.trajectory import Trajectory

PHOSPHORUS = 15


class Phosphorus:
    """Other elements are ignored. With `followed`, the frames are steps of one run."""

    def __init__(self, trajectory: Trajectory, bond_A: float, followed: bool) -> None:
        self._trajectory, self._bond_A = trajectory, bond_A
        self._members = trajectory.numbers == PHOSPHORUS
        self._orientation = OrientationalCorrelation()
        interval_fs = trajectory.interval_fs if followed else None
        self._survival = Survival(interval_fs) if interval_fs else None
        self._first_molecules: P4Units | None = None

    def add(self, block: int, batch: Trajectory, bonds: Bonds) -> dict[str, np.ndarray]:
        """Gives this batch's series. `bonds` must reach at least as far as a bond."""
        members = np.tile(self._members, len(batch))
        bonded = (bonds.lengths < self._bond_A) & members[bonds.first] & members[bonds.second]
        bonds = bonds.where(bonded)
        tetrahedra, butterflies = find_p4_units(bonds, self._bond_A)
        frame = tetrahedra.nodes[:, 0] // batch.atoms
        if self._first_molecules is None:
            self._first_molecules = tetrahedra.where(frame == 0)
        self._orientation.add(block, batch, tetrahedra)
        if self._survival:
            links = np.bincount(bonds.first, minlength=len(members))[tetrahedra.nodes].sum(axis=1)
            self._survival.add(tetrahedra.nodes, links == 12, len(batch), batch.atoms)
        loose = members.copy()
        loose[tetrahedra.nodes] = False
        series = {"p4_fraction": 4 * np.bincount(frame, minlength=len(batch)) / self._members.sum()}
        series |= cluster_statistics(bonds, loose, butterflies, batch.atoms)
        if batch.cells is None:
            del series["spanning_fraction"]
        return series

    def report(self, report: Report) -> dict[str, np.ndarray]:
        """Gives the series that only the whole run shows."""
        self._orientation.report(report)
        if not (self._survival and self._first_molecules):
            return {}
        lasting, first = set(self._survival.lasting), self._first_molecules
        kept = np.array([tuple(sorted(nodes)) in lasting for nodes in first.nodes.tolist()], bool)
        if kept.any():
            report_rotation(report, self._trajectory, first.where(kept))
        return self._survival.report(report, self._trajectory)
