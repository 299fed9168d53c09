"""Mean square displacement about the centre of mass, and self-diffusion from its slope."""

from collections.abc import Iterator

import numpy as np
from ase.data import chemical_symbols

from aimd_flows.analysis.report import Blocks, Report
from aimd_flows.analysis.statistics.correlation import autocorrelation, groups, shown_lags
from aimd_flows.analysis.trajectory import Trajectory
from aimd_flows.analysis.unwrapping import Paths

FEWEST_FRAMES = 20
_CM2_S_PER_A2_FS = 0.1
_USUAL_SPACING_A = 3.0  # stands in when there is no cell
_LAGS_IN_A_RUN = 10
_SHORTEST_LAG_FS = 100.0


def report_diffusion(report: Report, trajectory: Trajectory) -> None:
    """The slope is taken between a lag τ and 2τ, at each time origin.

    That gives a series whose error allows for atoms that move together. τ is a tenth of the run,
    or the time to wander two atomic spacings if that is less.
    """
    frames, interval_fs = len(trajectory), trajectory.interval_fs or 0.0
    walks, lags = _Walks(trajectory), shown_lags(frames)
    by_element = {int(z): Blocks() for z in np.unique(trajectory.numbers)}
    total = Blocks()
    for element, group, walk in walks:
        squares = _square_displacement(walk)[lags]
        by_element[element].add(group, squares, walk.shape[1])
        total.add(group, squares, walk.shape[1])
    curves = {"": total}
    if len(by_element) > 1:
        curves |= {f"_{chemical_symbols[z]}": blocks for z, blocks in by_element.items()}
    columns: dict[str, np.ndarray | None] = {}
    for tail, blocks in curves.items():
        columns |= {f"msd{tail}_A2": blocks.mean, f"msd{tail}_error_A2": blocks.error}
    report.put_curve("msd", lag_ps=lags * interval_fs / 1000, **columns)

    spacing_A = _USUAL_SPACING_A
    if trajectory.cells is not None:
        spacing_A = np.cbrt(trajectory.volumes.mean() / trajectory.atoms)
    lag = int(lags[total.mean > (2 * spacing_A) ** 2].min(initial=frames // _LAGS_IN_A_RUN))
    moved_A = np.sqrt(np.interp(2 * lag, lags, total.mean))
    if moved_A < spacing_A and lag * interval_fs < _SHORTEST_LAG_FS:
        report.missing.append("No diffusion: under 1 ps of frames shows only vibration.")
        return
    slopes = {z: np.zeros(frames - 2 * lag) for z in by_element}
    for element, _, walk in walks:
        start, near, far = walk[: -2 * lag], walk[lag:-lag], walk[2 * lag :]
        slopes[element] += ((far - start) ** 2 - (near - start) ** 2).sum(axis=(1, 2))
    scale = _CM2_S_PER_A2_FS / (6 * lag * interval_fs)
    series = {"diffusion": np.sum(list(slopes.values()), axis=0) / trajectory.atoms}
    for z, slope in slopes.items() if len(slopes) > 1 else ():
        series[f"diffusion_{chemical_symbols[z]}"] = slope / (trajectory.numbers == z).sum()
    for name, values in series.items():
        if report.put_mean(name, "cm2_s", scale * values).reliable and moved_A < spacing_A:
            report.unsettled.append(name)
    report.values["diffusion_lag_ps"] = lag * interval_fs / 1000
    if moved_A < spacing_A:
        report.warnings.append(
            f"Atoms move only {moved_A:.2g} Å over the lags of the diffusion coefficient, under "
            f"their spacing of {spacing_A:.2g} Å. It may show vibration or rotation, not diffusion."
        )


def rough_diffusion(trajectory: Trajectory) -> tuple[float, float] | None:
    """Enough to tell a liquid from under FEWEST_FRAMES frames: in cm²/s, and its error.

    None unless most atoms have left their places, by more than their spacing. The error is from
    the scatter between atoms, as if they moved independently, so neither number is reported.
    """
    if not (3 <= len(trajectory) < FEWEST_FRAMES and trajectory.interval_fs):
        return None
    if trajectory.cells is None or Paths(trajectory).step_sizes() is None:
        return None
    lag = (len(trajectory) - 1) // 2
    ends = np.concatenate([walk[[0, lag, 2 * lag]] for *_, walk in _Walks(trajectory)], axis=1)
    start, middle, end = ends
    whole = ((end - start) ** 2).sum(axis=1)
    if np.median(whole) < np.cbrt(trajectory.volumes.mean() / trajectory.atoms) ** 2:
        return None
    # The longer half is taken off, so that one sudden rearrangement does not pass for flow.
    halves = [((b - a) ** 2).sum(axis=1) for a, b in ((start, middle), (middle, end))]
    slopes = (
        (whole - max(halves, key=np.sum)) * _CM2_S_PER_A2_FS / (6 * lag * trajectory.interval_fs)
    )
    return float(slopes.mean()), float(slopes.std(ddof=1) / np.sqrt(len(slopes)))


class _Walks:
    """(element, group, displacements [frames, some atoms, 3]), as often as they are asked for."""

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory, self._paths = trajectory, Paths(trajectory)
        shares = trajectory.masses / trajectory.masses.sum()
        self._centre = sum(
            np.einsum("fai,a->fi", self._paths.displacements(atoms), shares[atoms])[:, None]
            for _, atoms in groups(np.arange(trajectory.atoms), len(trajectory))
        )

    def __iter__(self) -> Iterator[tuple[int, int, np.ndarray]]:
        numbers = self._trajectory.numbers
        for element in np.unique(numbers).tolist():
            for group, atoms in groups(np.flatnonzero(numbers == element), len(self._trajectory)):
                yield element, group, self._paths.displacements(atoms) - self._centre


def _square_displacement(walk: np.ndarray) -> np.ndarray:
    """For each lag, summed over the atoms: ⟨r(t₀)² + r(t₀ + t)²⟩ − 2⟨r(t₀)·r(t₀ + t)⟩."""
    squares = (walk**2).sum(axis=(1, 2))
    ends = (np.cumsum(squares) + np.cumsum(squares[::-1]))[::-1] / np.arange(len(walk), 0, -1)
    return np.append(0.0, np.maximum(ends - 2 * autocorrelation(walk), 0)[1:])
