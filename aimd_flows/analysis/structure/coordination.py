"""How many neighbours each atom has."""

from dataclasses import dataclass

import numpy as np
from ase.data import chemical_symbols

from aimd_flows.analysis.neighbours import Bonds
from aimd_flows.analysis.options import FIRST_MINIMUM, SMOOTH
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.statistics.averages import average
from aimd_flows.analysis.structure.first_minimum import first_minimum_A
from aimd_flows.analysis.structure.radial import CLASSES
from aimd_flows.analysis.trajectory import Trajectory
from aimd_flows.errors import InputError

_CARBON_RADII_A = (1.7, 2.2)
_COMMON_SHARE = 0.005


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
    def chosen(cls, choice: str | float | None, trajectory: Trajectory) -> "Rule | None":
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
