"""Rotational relaxation: the autocorrelation of a tetrahedron's centre-to-vertex directions."""

import numpy as np

from aimd_flows.analysis.phosphorus.molecules import P4Units, vertex_directions
from aimd_flows.analysis.report import Blocks, Report, jackknife_error
from aimd_flows.analysis.statistics.correlation import autocorrelation, groups, shown_lags
from aimd_flows.analysis.trajectory import Trajectory
from aimd_flows.analysis.unwrapping import Paths


def report_rotation(report: Report, trajectory: Trajectory, molecules: P4Units) -> None:
    """`molecules` are as they lay in the first frame."""
    paths, lags, correlation = Paths(trajectory), shown_lags(len(trajectory)), Blocks()
    for group, some in groups(np.arange(len(molecules.nodes)), 4 * len(trajectory)):
        directions = vertex_directions(paths.molecules(*molecules.where(some)))
        correlation.add(group, autocorrelation(directions)[lags], 4 * len(some))
    lags_ps = lags * (trajectory.interval_fs or 0.0) / 1000
    report.put_curve("p4_rotation", lag_ps=lags_ps, C=correlation.mean, C_error=correlation.error)

    def decay_ps(curve: np.ndarray) -> float:
        fallen = int(np.argmax(curve < 1 / np.e))
        around = [fallen, fallen - 1]
        return float(np.interp(1 / np.e, curve[around], lags_ps[around])) if fallen else np.nan

    if np.isnan(time_ps := decay_ps(correlation.mean)):
        report.missing.append("No rotation time: the molecules turn too little in half the run.")
    else:
        error = jackknife_error([decay_ps(curve) for curve in correlation.without_each])
        report.put("p4_rotation_time", "ps", time_ps, error if error == error else None)
