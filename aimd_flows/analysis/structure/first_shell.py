"""All that depends on who counts as a neighbour: coordination, angles and order."""

from collections import defaultdict
from dataclasses import replace
from math import hypot

import numpy as np

from aimd_flows.analysis.neighbours import Bonds, bonds_within
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.structure.angles import Angles
from aimd_flows.analysis.structure.coordination import Coordination, Rule
from aimd_flows.analysis.structure.order import order_parameters
from aimd_flows.analysis.trajectory import Trajectory

_FRAMES_FOR_THE_RADIUS = 32


class FirstShell:
    def __init__(self, trajectory: Trajectory, rule: Rule) -> None:
        self._trajectory, self.rule = trajectory, rule
        self.coordination, self._angles = Coordination(trajectory, rule), Angles()
        self._order: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, block: int, batch: Trajectory, bonds: Bonds) -> np.ndarray:
        """Gives each node's class. `bonds` must reach at least as far as the rule."""
        bonds = bonds.where(bonds.lengths < self.rule.radius_A)
        weights = self.rule.weights(bonds)
        classes = self.coordination.add(batch, bonds, weights)
        self._angles.add(block, bonds, weights, classes, batch.atoms)
        for name, values in order_parameters(bonds, weights, len(batch), batch.atoms).items():
            self._order[name].append(values)
        return classes

    def report(self, report: Report) -> dict[str, np.ndarray]:
        """Gives the series against time."""
        series = self.coordination.report(report)
        self._angles.report(report, self.coordination.common_classes)
        if "coordination" in report.unsettled:
            report.unsettled.append("second_neighbours")
        for name, parts in self._order.items():
            series[name] = np.concatenate(parts)
            report.put_mean(name, "", series[name])
        if self.rule.radius_error_A:
            self._add_the_radius_error(report)
        self.coordination.report_curve(report)
        return series

    def _add_the_radius_error(self, report: Report) -> None:
        inner, outer = (self._values_at(sign * self.rule.radius_error_A) for sign in (-1, 1))
        for name in inner | outer:
            if report.values.get(f"{name}_error") is not None:
                shift = (outer.get(name, 0.0) - inner.get(name, 0.0)) / 2
                report.values[f"{name}_error"] = hypot(report.values[f"{name}_error"], shift)

    def _values_at(self, change_A: float) -> dict[str, float]:
        rule = replace(self.rule, radius_A=self.rule.radius_A + change_A, radius_error_A=0.0)
        some, report = self._trajectory.thinned(_FRAMES_FOR_THE_RADIUS), Report()
        shell = FirstShell(some, rule)
        for block, batch in some.batches():
            shell.add(block, batch, bonds_within(batch, rule.radius_A))
        shell.report(report)
        return report.values
