"""How many neighbours each atom has."""

from dataclasses import dataclass

import numpy as np
from ase.data import chemical_symbols
from scipy.ndimage import gaussian_filter1d

from aimd_flows.analysis.neighbours import Bonds
from aimd_flows.analysis.options import FIRST_MINIMUM, SMOOTH
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.statistics.averages import average
from aimd_flows.analysis.structure.radial import BIN_A, CLASSES, Radial
from aimd_flows.analysis.trajectory import Trajectory
from aimd_flows.errors import InputError

_CARBON_RADII_A = (1.7, 2.2)
_COMMON_SHARE = 0.005
_SMOOTHING_A = 0.06
_MOST_FRAMES = 200
_SHELL_WIDTH = 1.5  # the first minimum lies within this multiple of the first peak
_REACH_A = (6.0, 12.0)  # between these, twice the atoms' spacing
_RESAMPLINGS = 40


def carbon_switch(r_A: np.ndarray) -> np.ndarray:
    """S_Z^down of L. M. Ghiringhelli's thesis (Amsterdam, 2006, chapter 11)."""
    inner, outer = _CARBON_RADII_A
    x = np.clip((r_A - inner) / (outer - inner), 0, 1)
    return (1 + 2 * x - 3 * x**2) * (1 - x) ** 2


@dataclass(frozen=True)
class Rule:
    """Who counts as a neighbour."""

    name: str
    radius_A: float
    radius_error_A: float = 0.0

    @classmethod
    def chosen(cls, choice: str | float | None, trajectory: Trajectory) -> Rule | None:
        carbon = bool((trajectory.numbers == 6).all())
        if choice == SMOOTH and not carbon:
            raise InputError("--coordination: the smooth count is for pure carbon. Give a radius.")
        if choice == SMOOTH or (choice is None and carbon):
            return cls(SMOOTH, _CARBON_RADII_A[1])
        if isinstance(choice, int | float):
            return cls("radius", choice)
        found = first_minimum_A(trajectory)
        return None if found is None else cls(FIRST_MINIMUM, *found)

    def weights(self, bonds: Bonds) -> np.ndarray:
        return carbon_switch(bonds.lengths) if self.name == SMOOTH else np.ones(len(bonds.lengths))


class Coordination:
    def __init__(self, trajectory: Trajectory, rule: Rule) -> None:
        self._rule, self._numbers = rule, trajectory.numbers
        self._elements = np.unique(self._numbers)
        self._means: list[np.ndarray] = []  # [frames, elements]
        self._fractions: list[np.ndarray] = []  # [frames, classes]

    def add(self, batch: Trajectory, bonds: Bonds, weights: np.ndarray) -> np.ndarray:
        """Gives each node's class: its count of neighbours, rounded."""
        counts = np.bincount(bonds.first, weights, len(batch) * batch.atoms).reshape(len(batch), -1)
        classes = np.floor(counts + 0.5).astype(int)
        by_element = [counts[:, self._numbers == z].mean(axis=1) for z in self._elements]
        self._means.append(np.transpose([counts.mean(axis=1), *by_element]))
        kinds = classes.max() + 1
        places = classes + kinds * np.arange(len(batch))[:, None]
        tally = np.bincount(places.ravel(), minlength=kinds * len(batch))
        self._fractions.append(tally.reshape(-1, kinds) / batch.atoms)
        return np.minimum(classes.ravel(), CLASSES - 1)

    def _all_fractions(self) -> np.ndarray:
        kinds = max(part.shape[1] for part in self._fractions)
        return np.concatenate(
            [np.pad(x, [(0, 0), (0, kinds - x.shape[1])]) for x in self._fractions]
        )

    @property
    def common_classes(self) -> list[int]:
        """Those that get columns of their own in curves."""
        shares = self._all_fractions().mean(axis=0)[: CLASSES - 1]
        return np.flatnonzero(shares >= _COMMON_SHARE).tolist()

    def report(self, report: Report) -> dict[str, np.ndarray]:
        """Gives the series against time."""
        (means, *by_element), fractions = np.concatenate(self._means).T, self._all_fractions()
        report.values["coordination_rule"] = self._rule.name
        report.put("coordination_radius", "A", self._rule.radius_A, self._rule.radius_error_A)
        report.put_mean("coordination", "", means)
        for number, series in zip(self._elements, by_element, strict=True):
            if len(self._elements) > 1:
                report.put_mean(f"coordination_{chemical_symbols[number]}", "", series)
        present = np.flatnonzero(fractions.any(axis=0))
        for z in present:
            found = average(fractions[:, z])
            report.put(f"fraction_{z}_fold", "", found.mean, found.error)
        common = {f"fraction_{z}_fold": fractions[:, z] for z in self.common_classes}
        return {"coordination": means} | common

    def report_curve(self, report: Report) -> None:
        """Of the fractions that the report holds, with their final errors."""
        present = np.flatnonzero(self._all_fractions().any(axis=0))
        report.put_curve(
            "coordination",
            neighbours=present,
            fraction=[report.values[f"fraction_{z}_fold"] for z in present],
            fraction_error=[report.values[f"fraction_{z}_fold_error"] for z in present],
        )


def first_minimum_A(trajectory: Trajectory) -> tuple[float, float] | None:
    """The radius and its error, which comes from resampling blocks of time."""
    spacing_A = np.cbrt(trajectory.volumes.mean() / trajectory.atoms)
    radial = Radial(trajectory, np.clip(2 * spacing_A, *_REACH_A))
    for block, batch in trajectory.thinned(_MOST_FRAMES).batches():
        radial.add(block, batch)
    if (radius_A := _minimum(radial.total.mean)) is None:
        return None
    others = [_minimum(g) or radius_A for g in radial.total.resampled(_RESAMPLINGS)]
    return round(radius_A, 4), round(float(np.std(others)), 4)


def _minimum(rdf: np.ndarray) -> float | None:
    from scipy.signal import find_peaks  # slow to import, and most commands need none

    r = BIN_A * (np.arange(len(rdf)) + 0.5)
    # The innermost shells are so small that one stray pair would make a peak.
    g = gaussian_filter1d(rdf * (r > 0.5), _SMOOTHING_A / BIN_A, mode="nearest")
    peaks, _ = find_peaks(g, prominence=0.2 * g.max())
    if not peaks.size:
        return None
    window = np.flatnonzero((r > r[peaks[0]]) & (r <= _SHELL_WIDTH * r[peaks[0]]))
    # Between the shells of a crystal or a molecule g is flat zero: take the middle.
    lowest = window[g[window] <= g[window].min() + 1e-9]
    flat = lowest[lowest - lowest[0] == np.arange(len(lowest))]
    return None if flat[0] == len(r) - 1 else float(r[flat].mean())
