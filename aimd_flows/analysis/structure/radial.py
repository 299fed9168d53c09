"""The radial distribution function: in total, by species and by coordination class."""

from itertools import combinations_with_replacement

import numpy as np
from ase.data import chemical_symbols

from aimd_flows.analysis.neighbours import close_pairs, wrapped
from aimd_flows.analysis.report import Blocks, Report
from aimd_flows.analysis.trajectory import Trajectory

BIN_A = 0.025
CLASSES = 17  # the last takes every higher coordination


class Shells:
    def __init__(self, r_max_A: float, width_A: float = BIN_A) -> None:
        self.count, self.width_A = max(1, round(r_max_A / width_A)), width_A
        edges = width_A * np.arange(self.count + 1)
        self.reach, self.centres = edges[-1], edges[1:] - width_A / 2
        self.volumes = 4 * np.pi / 3 * np.diff(edges**3)

    def histogram(
        self, distances: np.ndarray, weights: np.ndarray, kind: np.ndarray | int = 0, kinds: int = 1
    ) -> np.ndarray:
        """[kinds, shells]: pairs in each, counted both ways, over the shell's volume."""
        shell = np.minimum((distances / self.width_A).astype(int), self.count - 1)
        counts = np.bincount(kind * self.count + shell, weights, kinds * self.count)
        return 2 * counts.reshape(kinds, self.count) / self.volumes


class Radial:
    """g = ⟨V × ordered pairs in a shell⟩ / (N² × its volume), whatever the cell does."""

    def __init__(self, trajectory: Trajectory, r_max_A: float) -> None:
        self._shells, self._stride = Shells(r_max_A), trajectory.stride_for_curves
        self._elements, self._species, self._counts = np.unique(
            trajectory.numbers, return_inverse=True, return_counts=True
        )
        self._total, self._by_species, self._by_class = Blocks(), Blocks(), Blocks()

    def add(self, block: int, batch: Trajectory, classes: np.ndarray | None = None) -> None:
        if classes is not None:
            classes = classes.reshape(len(batch), -1)[:: self._stride].ravel()
        batch = batch[:: self._stride]
        first, second, distances = close_pairs(wrapped(batch), batch.cells, self._shells.reach, "d")
        weights = np.repeat(batch.volumes / batch.atoms**2, batch.atoms)[first]

        def by(labels: np.ndarray, count: int) -> np.ndarray:
            kind = (labels * count)[first] + labels[second]
            table = self._shells.histogram(distances, weights, kind, count**2)
            table = table.reshape(count, count, -1)
            return (table + table.swapaxes(0, 1)) / 2

        self._total.add(block, self._shells.histogram(distances, weights)[0], len(batch))
        if len(self._elements) > 1:
            species = np.tile(self._species, len(batch))
            self._by_species.add(block, by(species, len(self._elements)), len(batch))
        if classes is not None:
            self._by_class.add(block, by(classes, CLASSES), len(batch))

    @property
    def total(self) -> Blocks:
        return self._total

    def report(self, report: Report, common_classes: list[int]) -> None:
        r = self._shells.centres
        report.put_curve("rdf", r_A=r, g=self._total.mean, g_error=self._total.error)
        if self._by_species:
            shares = self._counts / self._counts.sum()
            names = {n: chemical_symbols[z] for n, z in enumerate(self._elements)}
            columns = _partials(self._by_species, names, np.outer(shares, shares))
            report.put_curve("rdf_by_species", r_A=r, **columns)
        if self._by_class:
            names = {z: str(z) for z in common_classes}
            columns = _partials(self._by_class, names, np.ones((CLASSES, CLASSES)))
            report.put_curve("rdf_by_coordination", r_A=r, **columns)


def _partials(table: Blocks, names: dict[int, str], norm: np.ndarray) -> dict:
    mean, error, columns = table.mean, table.error, {}
    for a, b in combinations_with_replacement(names, 2):
        key = f"g_{names[a]}_{names[b]}"
        columns[key] = mean[a, b] / norm[a, b]
        columns[f"{key}_error"] = None if error is None else error[a, b] / norm[a, b]
    return columns
