"""The analysis of a person's own files."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.analysis.electronic.electrons import name_levels, report_electrons
from aimd_flows.analysis.fluctuations import report_fluctuations
from aimd_flows.analysis.liquid import analyse_frames
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.statistics.convergence import report_convergence, transients
from aimd_flows.analysis.thermodynamics import thermodynamic_series
from aimd_flows.analysis.trajectory import Trajectory, load_trajectory
from aimd_flows.errors import InputError
from aimd_flows.postprocessing.frame_source import FrameSource
from aimd_flows.spec.model import model_label, teacher_of
from aimd_flows.studies.ladder.results import eigenvalues

AUTO = "auto"
_MEANS = {"density": "g_cm3", "temperature": "K", "pressure": "GPa"}


@dataclass(frozen=True)
class RunMetadata:
    """What the files do not say about their run."""

    unwrapped: bool = False
    equilibration_fs: float | str = 0.0  # or AUTO
    ensemble: str | None = None
    temperature_K: float | None = None
    pressure_GPa: float | None = None


def analyse_files(
    source: FrameSource,
    known: RunMetadata,
    options: Options,
    level_frames: int = 0,
    engine: Mapping[str, Any] | None = None,
    say: Callable[[str], None] = print,
) -> Report:
    source = replace(source, hints=replace(source.hints, unwrapped=known.unwrapped))
    whole = load_trajectory(source.frames(), known.unwrapped or source.unwrapped)
    trajectory = whole[_discarded(whole, known.equilibration_fs, options) :]
    thermal = thermodynamic_series(trajectory)
    temperature_K = known.temperature_K
    if temperature_K is None and "temperature_K" in thermal:
        temperature_K = float(thermal["temperature_K"].mean())
    made_by, settings = source.engine(), None
    if level_frames:
        settings = _dft_settings(trajectory, made_by, engine, temperature_K, say)

    report = Report(warnings=source.notes.warnings)
    if made_by:
        report.values["model"] = model_label(made_by)
    for name, unit in _MEANS.items():
        if f"{name}_{unit}" in thermal:
            report.put_mean(name, unit, thermal[f"{name}_{unit}"])
    if trajectory.energies_eV is not None:
        report.put_mean("potential_energy", "eV_per_atom", trajectory.energies_eV / whole.atoms)
    if trajectory.velocities is None:
        report.missing.append(
            "No velocities (in extended XYZ, a column of momenta), so no temperature or pressure. "
            "Where one is needed, give --temperature or --pressure."
        )
    elif "pressure_GPa" not in thermal:
        report.missing.append("No stress, so no pressure. Where it is needed, give --pressure.")
    report, by_frame = analyse_frames(trajectory, options, report)
    report.values["discarded_frames"] = len(whole) - len(trajectory)
    report.put_curve("structure_series", **trajectory.clock, **by_frame)
    report.put_curve("series", **trajectory.clock, **thermal)
    _fluctuations(report, trajectory, thermal, known, temperature_K)
    if settings and temperature_K:
        _electrons(report, trajectory, settings, level_frames, temperature_K, options, say)
    else:
        report.missing.append("No gap or DoS: compute them on N frames with --levels N.")
    length_ps = len(trajectory) * (trajectory.interval_fs or np.nan) / 1000
    report_convergence(report, thermal | by_frame, length_ps)
    report.values["reading"] = source.notes.record()
    return report


def _discarded(whole: Trajectory, equilibration_fs: float | str, options: Options) -> int:
    if isinstance(equilibration_fs, str):
        series = thermodynamic_series(whole) | analyse_frames(whole, options)[1]
        return round(len(whole) * max(transients(series).values(), default=0.0))
    if not equilibration_fs:
        return 0
    if whole.interval_fs is None:
        raise InputError("--equilibration: the frames have no times. Add --timestep.")
    if (frames := round(equilibration_fs / whole.interval_fs)) >= len(whole):
        length_ps = len(whole) * whole.interval_fs / 1000
        raise InputError(f"--equilibration: the run lasts only {length_ps:.3g} ps. Leave out less.")
    return frames


def _fluctuations(
    report: Report,
    trajectory: Trajectory,
    thermal: dict[str, np.ndarray],
    known: RunMetadata,
    temperature_K: float | None,
) -> None:
    if known.ensemble is None or temperature_K is None:
        options = "--ensemble" if temperature_K else "--ensemble and --temperature"
        report.missing.append(f"No compressibility or heat capacity: they need {options}.")
        return
    volumes = trajectory.volumes
    if (np.ptp(volumes) > 1e-9 * volumes[0]) != (known.ensemble == "npt"):
        does = "never changes" if known.ensemble == "npt" else "changes"
        raise InputError(f"--ensemble: the volume {does}, so this is not {known.ensemble}.")
    pressure_GPa = known.pressure_GPa
    if pressure_GPa is None:
        pressure_GPa = report.values.get("pressure_GPa")
    held = known.ensemble, temperature_K, pressure_GPa
    explained = len(report.missing)
    report_fluctuations(report, thermal, trajectory.atoms, *held)
    found = any(key.startswith("heat_capacity") for key in report.values)
    if not found and len(report.missing) == explained:
        needs = {"nve": "velocities", "nvt": "energies", "npt": "energies and --pressure"}
        report.missing.append(f"No heat capacity: it needs {needs[held[0]]}.")


def _frame(trajectory: Trajectory, index: int) -> Atoms:
    assert trajectory.cells is not None
    cell, positions = trajectory.cells[index], trajectory.positions[index]
    return Atoms(trajectory.numbers, positions, cell=cell, pbc=True, info={"step": index})


def _dft_settings(
    trajectory: Trajectory,
    made_by: Mapping[str, Any] | None,
    block: Mapping[str, Any] | None,
    temperature_K: float | None,
    say: Callable[[str], None],
) -> dict[str, Any]:
    if trajectory.cells is None:
        raise InputError("--levels: the frames have no cell. Give it with --cell.")
    if not temperature_K:
        raise InputError("--levels: the frames have no velocities, so give --temperature.")
    if block is None:
        # CPMD may not be installed here, and a classical run has no DFT of its own.
        own = made_by is not None and teacher_of(made_by)["name"] == "pyscf"
        block = None if own else {"name": "pyscf"}
    return eigenvalues.engine_like(made_by, block, _frame(trajectory, 0), say)


def _electrons(
    report: Report,
    trajectory: Trajectory,
    engine: dict[str, Any],
    count: int,
    temperature_K: float,
    options: Options,
    say: Callable[[str], None],
) -> None:
    rows, scratch, found = eigenvalues.evenly(count, len(trajectory)), mkdtemp(prefix="levels-"), []
    for number, row in enumerate(rows, 1):
        say(f"Eigenvalues of frame {number} of {len(rows)}")
        found.append(
            eigenvalues.levels_of(_frame(trajectory, row), engine, temperature_K, Path(scratch))
        )
    name_levels(report, engine)
    clock = {name: column[rows] for name, column in trajectory.clock.items()}
    report_electrons(report, found, clock, trajectory.atoms, temperature_K, options)
