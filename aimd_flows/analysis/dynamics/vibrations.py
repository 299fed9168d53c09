"""The mass-weighted velocity autocorrelation, and the vibrational spectrum from it."""

import numpy as np
from scipy import fft

from aimd_flows.analysis.report import MOST_POINTS, Blocks, Report, jackknife_error
from aimd_flows.analysis.statistics.correlation import autocorrelation, groups
from aimd_flows.analysis.trajectory import Trajectory
from aimd_flows.analysis.unwrapping import Paths

LONGEST_INTERVAL_FS = 25.0  # beyond it, most bands would fold back onto others
_LONGEST_LAG_FS = 2000.0
_HIGHEST_PER_CM = 4500.0
_LIGHT_CM_PER_FS = 2.99792458e-5
_PADDING = 4


def report_vibrations(report: Report, trajectory: Trajectory) -> None:
    """Without velocities, the steps between frames stand in for them."""
    interval_fs, velocities = trajectory.interval_fs or 0.0, trajectory.velocities
    lags = min((len(trajectory) - 1) // 2, int(_LONGEST_LAG_FS / interval_fs)) + 1
    paths, blocks = Paths(trajectory), Blocks()
    for group, atoms in groups(np.arange(trajectory.atoms), len(trajectory)):
        moving = (
            np.diff(paths.displacements(atoms), axis=0)
            if velocities is None
            else velocities[:, atoms]
        )
        correlation = autocorrelation(moving * np.sqrt(trajectory.masses[atoms])[:, None])[:lags]
        blocks.add(group, correlation, correlation[0])
    if not blocks:
        return
    lags_ps = np.arange(lags) * interval_fs / 1000
    report.put_curve("vacf", lag_ps=lags_ps, C=blocks.mean, C_error=blocks.error)

    cycles = np.linspace(0, 0.5, _PADDING * (lags - 1) + 1)  # in one interval
    wavenumbers = cycles / (interval_fs * _LIGHT_CM_PER_FS)
    window = np.hanning(2 * lags - 1)[lags - 1 :]
    # A difference over one interval weakens a vibration by this factor.
    response = np.sinc(cycles) ** 2 if velocities is None else 1.0
    shown = np.flatnonzero(wavenumbers <= _HIGHEST_PER_CM)[: _PADDING * MOST_POINTS]

    def spectrum(correlation: np.ndarray) -> np.ndarray:
        power = fft.dct(correlation * window, 1, len(cycles)) / response
        return power[shown] / np.trapezoid(power, wavenumbers)

    report.put_curve(
        "vibrational_spectrum",
        wavenumber_per_cm=wavenumbers[shown],
        density_cm=spectrum(blocks.mean),
        density_error_cm=jackknife_error([spectrum(part) for part in blocks.without_each]),
    )
    if (
        spectrum(blocks.mean)[wavenumbers[shown] > 0.9 * wavenumbers[-1]].sum() * wavenumbers[1]
        > 0.01
    ):
        report.warnings.append(
            f"The spectrum reaches its limit of {wavenumbers[-1]:.0f} cm-1, so faster vibrations "
            "are folded back into it. Save frames more often."
        )
