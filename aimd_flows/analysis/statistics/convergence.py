"""Where a series has equilibrated, and which of a report's means have converged."""

from collections.abc import Mapping

import numpy as np

from aimd_flows.analysis.report import Report
from aimd_flows.analysis.statistics.averages import DRIFT_SIGMAS, RELIABLE_SAMPLES, average, drifts
from aimd_flows.analysis.statistics.length import length_advice, needed_ps, rounded_up

_WATCHED = {
    "density_g_cm3": "density",
    "pressure_GPa": "pressure",
    "potential_energy_eV": "potential energy",
    "p4_fraction": "P4 fraction",
    "coordination": "coordination",
}
_MOST_NAMES_SHOWN = 6


def transients(series: Mapping[str, np.ndarray]) -> dict[str, float]:
    """The share of each watched series that is still equilibrating. NaN is "not sampled"."""
    return {name: equilibration_samples(x) / len(x) for name, x in _watched(series).items()}


def report_convergence(
    report: Report, series: Mapping[str, np.ndarray], length_ps: float, extend: str | None = None
) -> None:
    """The series may differ in their sampling, but span the same time. Without times, give NaN.

    `extend` is the command that lengthens the run, if there is one.
    """
    shares = transients(series)
    longest = max(shares.values(), default=0.0)
    report.values["equilibration_share"] = longest
    report.values["equilibration_ps"] = None if np.isnan(length_ps) else longest * length_ps
    if unsettled := [name for name, share in shares.items() if share]:
        report.warnings.append(
            f"The first {longest:.0%} of what was averaged is still equilibrating: "
            f"{', '.join(unsettled)}."
        )
    if drifting := [name for name, values in _watched(series).items() if drifts(values)]:
        report.warnings.append(f"Drifting, so the mean is of no one state: {', '.join(drifting)}.")
    if names := report.unsettled:
        more = len(names) - _MOST_NAMES_SHOWN
        report.warnings.append(
            "Too short or unsettled, so their errors are only a guide: "
            f"{', '.join(names[:_MOST_NAMES_SHOWN])}{f' and {more} more' if more > 0 else ''}. "
            + _advice(report, length_ps, extend)
        )


def _advice(report: Report, length_ps: float, extend: str | None) -> str:
    if report.growth_needed <= 1:  # only a diffusion coefficient, of atoms that hardly move
        return "It needs a run in which atoms move further than their spacing."
    if not length_ps > 0:
        return f"About {rounded_up(report.growth_needed):g} times as many frames should do."
    report.values["needed_production_ps"] = needed_ps(report.growth_needed, length_ps)
    return length_advice(report.values["needed_production_ps"], length_ps, extend)


def _watched(series: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    sampled = {
        name: series[key][~np.isnan(series[key])] for key, name in _WATCHED.items() if key in series
    }
    return {name: values for name, values in sampled.items() if values.size}


def equilibration_samples(series: np.ndarray) -> int:
    """The samples to leave out: at most half, and none unless they differ beyond chance.

    The cut is the one that minimises the marginal standard error of the rest (White's MSER rule).
    """
    count = len(series)
    if count < RELIABLE_SAMPLES or np.ptp(series) <= 1e-12 * np.abs(series).max():
        return 0
    backwards, kept = (series - series[count // 2 :].mean())[::-1], np.arange(1, count + 1)
    squares = np.cumsum(backwards**2) - np.cumsum(backwards) ** 2 / kept
    cut = int(np.argmin((squares / kept**2)[::-1][: count // 2 + 1]))
    if cut == 0:
        return 0
    rest, error = series[cut:], average(series[cut:]).error or 0.0
    # A slow tail dilutes a sharp start, so stretches of several lengths are tried.
    for length in {max(1, cut // parts) for parts in (1, 4, 16)}:
        chance = np.hypot(min(rest.std(), error * np.sqrt(len(rest) / length)), error)
        if abs(series[:length].mean() - rest.mean()) > DRIFT_SIGMAS * chance:
            return cut
    return 0
