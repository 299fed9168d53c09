"""The analysis of a rung's production, from its folder into the database."""

from dataclasses import asdict

import numpy as np

from aimd_flows.analysis.electrons import report_electrons
from aimd_flows.analysis.fluctuations import report_fluctuations
from aimd_flows.analysis.liquid import analyse_frames
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.settling import report_settling
from aimd_flows.analysis.trajectory import spooled
from aimd_flows.engines.registry import engine_class
from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Store, rung_id
from aimd_flows.store.evaluated import Evaluated
from aimd_flows.store.rung_folder import RungFolder


def store_first_analysis(store: Store, spec: CampaignSpec, rung: Rung, folder: RungFolder) -> None:
    """With the default options. The dynamics is good whatever happens here, and must go on."""
    try:
        report = analyse_rung(spec, rung, folder, Options())
    except Exception as error:
        report = Report(warnings=[f"The analysis failed ({type(error).__name__}: {error})."])
    _save(store, spec, rung, folder, Options(), report)


def store_analysis(
    store: Store, spec: CampaignSpec, rung: Rung, folder: RungFolder, options: Options
) -> None:
    _save(store, spec, rung, folder, options, analyse_rung(spec, rung, folder, options))


def _save(
    store: Store,
    spec: CampaignSpec,
    rung: Rung,
    folder: RungFolder,
    options: Options,
    report: Report,
) -> None:
    found = report.record() | {"options": asdict(options), "steps": folder.last_commit().step}
    store.save_analysis(rung_id(spec.id, rung.key), found, report.curves)


def analyse_rung(spec: CampaignSpec, rung: Rung, folder: RungFolder, options: Options) -> Report:
    whole = folder.series()
    production = whole.get("step", np.empty(0)) > rung.discarded_steps
    if not production.any():
        return Report(missing=["The rung has no production steps yet."])
    series = {name: column[production] for name, column in whole.items()}
    by_frame: dict[str, np.ndarray] = {}
    try:
        frames = folder.frames(after_step=rung.discarded_steps)
        trajectory = spooled(frames, unwrapped=True)
    except InputError as error:  # an imported run may have none
        report = Report(missing=[str(error)])
    else:
        report, by_frame = analyse_frames(trajectory, options)
        report.put_curve("structure_series", **trajectory.clock, **by_frame)
    _fluctuations(report, spec, rung, series)
    _electrons(report, spec, rung, folder, options, float(series["temperature_K"].mean()))
    length_ps = len(series["step"]) * spec.dynamics.timestep_fs / 1000
    report_settling(report, series | by_frame, length_ps)
    return report


def _fluctuations(
    report: Report, spec: CampaignSpec, rung: Rung, series: dict[str, np.ndarray]
) -> None:
    if rung.ensemble not in engine_class(spec.engine["name"]).exact_ensembles:
        report.missing.append(
            f"No compressibility or heat capacity: {spec.engine['name']}'s "
            f"{rung.ensemble.upper()} does not give that ensemble's fluctuations."
        )
    elif spec.engine.get("method") == "cp" and rung.ensemble == "nve":
        report.missing.append("No heat capacity: the ions share their energy with the orbitals.")
    else:
        point = rung.point
        held = rung.ensemble, point.temperature_K, point.pressure_GPa
        report_fluctuations(report, series, spec.structure.atoms, *held)


def _electrons(
    report: Report,
    spec: CampaignSpec,
    rung: Rung,
    folder: RungFolder,
    options: Options,
    temperature_K: float,
) -> None:
    engine, levels = Evaluated.latest(folder.path) or (spec.engine, folder.levels())
    if not (levels := [frame for frame in levels if frame.step > rung.discarded_steps]):
        report.missing.append("No gap or DoS: compute them with `analyze --levels N`.")
        return
    report.values["levels_engine"] = f"{engine['name']}, {engine['xc']}"
    clock = {"time_ps": np.array([x.step for x in levels]) * spec.dynamics.timestep_fs / 1000}
    report_electrons(report, levels, clock, spec.structure.atoms, temperature_K, options)
