"""What the Kohn-Sham levels of sampled frames say: gap, DoS, localisation, metal or insulator."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase.units import kB

from aimd_flows.analysis.electronic.dos_grid import curve_broadening_eV
from aimd_flows.analysis.electronic.eigenvalues import (
    DensityOfStates,
    Eigenvalues,
    density_of_states,
    frontier,
)
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.report import MOST_POINTS, Report
from aimd_flows.analysis.statistics.averages import Average, average
from aimd_flows.spec.model import model_label

_LEVELS_EACH_SIDE = 4
_INSULATING, _METALLIC = 4.0, 2.0  # gaps, in units of the larger of kT and the level spacing
_COARSEST_METAL_eV = 0.5  # with levels further apart, a real gap could hide between them
_PARTICIPATION_BIN_eV = 0.5


def participation_ratios(populations: np.ndarray) -> np.ndarray:
    """From each level's weight on each atom [levels, atoms]: 1 if even, 1/N if all on one."""
    return populations.sum(axis=1) ** 2 / (populations**2).sum(axis=1) / populations.shape[1]


def mean_dos(frames: Sequence[Eigenvalues], broadening_eV: float) -> DensityOfStates:
    count = min(len(frame.levels_eV) for frame in frames)  # the highest may be missing in some
    levels = [frame.levels_eV[:count] for frame in frames]
    fermi = [frame.fermi_eV for frame in frames]
    weights = [frame.level_weights[:count] for frame in frames]
    return density_of_states(levels, fermi, broadening_eV, max_points=MOST_POINTS, weights=weights)


def dos_at_fermi_per_eV(frame: Eigenvalues, broadening_eV: float) -> float:
    """In the whole cell, with both spins."""
    heights = np.exp(-(((frame.levels_eV - frame.fermi_eV) / broadening_eV) ** 2) / 2)
    return float(2 * frame.level_weights @ heights / (broadening_eV * np.sqrt(2 * np.pi)))


def participation_at_fermi(frame: Eigenvalues, kT_eV: float) -> float:
    """The mean ratio of the levels that can carry a current, each weighted by -df/dε."""
    assert frame.participation is not None
    count = len(frame.participation)
    x = (frame.levels_eV[:count] - frame.fermi_eV) / kT_eV
    logs = -np.logaddexp(0, x) - np.logaddexp(0, -x)
    weights = frame.level_weights[:count] * np.exp(logs - logs.max())
    return float(np.average(frame.participation, weights=weights))


def name_levels(report: Report, engine: Mapping[str, Any]) -> None:
    """Say which engine's settings gave the levels. An ASE calculator's functional is unknown."""
    name = engine["name"]
    report.values["levels_engine"] = f"{name}, {engine['xc']}" if "xc" in engine else name
    report.values["levels_model"] = model_label(engine)


def report_electrons(
    report: Report,
    frames: Sequence[Eigenvalues],
    clock: dict[str, np.ndarray],
    atoms: int,
    temperature_K: float,
    options: Options,
) -> None:
    """`clock` is one column, with an entry for each of the frames."""
    electrons, kT = frames[0].electrons, kB * temperature_K
    gaps = np.array([frame.gap_eV for frame in frames])
    report.values |= {"level_frames": len(frames), "electrons": electrons, "kT_eV": kT}
    report.values["broadening_eV"] = options.broadening_eV
    gap = report.put_mean("sampled_gap", "eV", gaps)
    spacing = report.put_mean("level_spacing", "eV", [level_spacing_eV(frame) for frame in frames])
    report.put_curve("gap", **clock, gap_eV=gaps)
    # An odd electron half fills one level of any cell. Over k-points it half fills a band.
    lone_electron = electrons % 2 == 1 and frames[0].weights is None
    report.values["electronic_state"] = (
        "undecided" if lone_electron else electronic_state(gap, spacing.mean, kT)
    )

    width = options.broadening_eV
    dos = mean_dos(frames, width)
    columns = {"states_per_eV": dos.states_per_eV, "states_error_per_eV": dos.error}
    report.put_curve("dos", energy_eV=dos.energy_eV, **columns)
    if (drawn := curve_broadening_eV(dos.energy_eV, width)) > width:
        report.warnings.append(
            f"The levels span too much for a DoS curve with a broadening of {width:g} eV, so the "
            f"curve has {drawn:.2g} eV. The value at the Fermi level has {width:g} eV."
        )
    if dos.energy_eV[-1] >= 0:
        states = [dos_at_fermi_per_eV(frame, width) / atoms for frame in frames]
        report.put_mean("dos_at_fermi", "per_eV_per_atom", states)
    else:
        report.missing.append("No DoS at the Fermi level: too few empty levels were computed.")
    _report_windows(report, frames, clock, options)
    projected = [frame for frame in frames if frame.participation is not None]
    if projected or frames[0].weights is None:
        _report_participation(report, projected)
    else:
        report.missing.append("No participation ratios: add --levels N --engine pyscf.")


def electronic_state(gap: Average, spacing_eV: float, kT_eV: float) -> str:
    """A small metallic cell keeps a gap as wide as its level spacing, and kT bridges a real one."""
    low, high = gap.mean - 2 * (gap.error or 0.0), gap.mean + 2 * (gap.error or 0.0)
    if low > _INSULATING * max(kT_eV, spacing_eV):
        return "insulator"
    resolved_eV = max(kT_eV, spacing_eV if spacing_eV < _COARSEST_METAL_eV else 0.0)
    return "metal" if high < _METALLIC * resolved_eV else "undecided"


def level_spacing_eV(frame: Eigenvalues) -> float:
    """The mean distance between the levels on either side of the gap.

    A level of twice the least weight counts as two, as k and -k do in the supercell.
    """
    weights = frame.level_weights
    tops = np.cumsum(weights / weights.min())
    filled = np.ceil(frame.electrons / 2 / weights.min() - 1e-3)
    middles = 0.5 + np.arange(_LEVELS_EACH_SIDE + 1)
    sides = filled - middles[::-1], filled + middles
    below, above = (
        frame.levels_eV[np.searchsorted(tops, x[(x > 0) & (x < tops[-1])])] for x in sides
    )
    steps = np.concatenate([np.diff(below), np.diff(above)])
    return float(steps.mean()) if steps.size else 0.0


def _report_windows(
    report: Report, frames: Sequence[Eigenvalues], clock: dict[str, np.ndarray], options: Options
) -> None:
    if (count := min(options.windows, len(frames))) < 2:
        return
    ((name, times),) = clock.items()
    parts = []
    for rows in np.array_split(np.arange(len(frames)), count):
        dos = mean_dos([frames[row] for row in rows.tolist()], options.broadening_eV)
        errors = np.nan if dos.error is None else dos.error
        parts.append(np.broadcast_arrays(*times[rows[[0, -1]]], *dos[:2], errors))
    names = [f"first_{name}", f"last_{name}", "energy_eV", "states_per_eV", "states_error_per_eV"]
    report.put_curve("dos_windows", thin=False, **dict(zip(names, np.hstack(parts), strict=True)))


def _report_participation(report: Report, frames: Sequence[Eigenvalues]) -> None:
    if not frames:
        report.missing.append("No participation ratios: add --levels N to compute them.")
        return
    ratios = [np.asarray(frame.participation) for frame in frames]
    places = [frontier(frame.electrons, frame.level_weights) for frame in frames]
    edges = [
        (ratio[homo], ratio[lumo])
        for ratio, (homo, lumo) in zip(ratios, places, strict=True)
        if lumo < len(ratio)
    ]
    if len(edges) == len(frames):
        report.put_mean("homo_participation", "", [homo for homo, _ in edges])
        report.put_mean("lumo_participation", "", [lumo for _, lumo in edges])
    else:
        report.missing.append("No HOMO or LUMO participation: too few levels were projected.")
    by_bin: dict[int, list[float]] = {}
    for frame, ratio in zip(frames, ratios, strict=True):
        bins = np.floor((frame.levels_eV[: len(ratio)] - frame.fermi_eV) / _PARTICIPATION_BIN_eV)
        weights = frame.level_weights[: len(ratio)]
        for number in np.unique(bins[bins * _PARTICIPATION_BIN_eV < 10]):
            mean = np.average(ratio[bins == number], weights=weights[bins == number])
            by_bin.setdefault(int(number), []).append(float(mean))
    averages = [average(by_bin[number]) for number in sorted(by_bin)]
    report.put_curve(
        "participation",
        energy_eV=(np.sort(list(by_bin)) + 0.5) * _PARTICIPATION_BIN_eV,
        ratio=[found.mean for found in averages],
        ratio_error=[found.error for found in averages],
    )
