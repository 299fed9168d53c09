"""The analysis of a rung's production, from its folder into the database."""

from dataclasses import asdict
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.analysis.electronic.electrons import name_levels, report_electrons
from aimd_flows.analysis.fluctuations import report_fluctuations
from aimd_flows.analysis.liquid import analyse_frames
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.statistics.convergence import report_convergence
from aimd_flows.analysis.trajectory import load_trajectory
from aimd_flows.engines.registry import engine_class
from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.model import checker_of, model_label
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Document, Store, now, rung_id
from aimd_flows.store.fencing import DuplicateKeyError
from aimd_flows.store.home import SCHEMA_VERSION
from aimd_flows.store.rung_file import read_rung_file
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.studies.ladder.results.averages import Series, production_averages, until
from aimd_flows.studies.ladder.results.changes import averaged_part, change_in, change_warning
from aimd_flows.studies.ladder.results.evaluated import Evaluated
from aimd_flows.studies.ladder.results.rows import extend_command, measured_columns

# These show a change as it happens, so they keep the whole production.
_EVOLVING = ("structure_series", "gap", "dos_windows")


class _Sampled(NamedTuple):
    """The eigenvalues that an analysis uses."""

    engine: dict[str, Any]
    levels: list[Eigenvalues]
    warning: str | None = None


def store_first_analysis(store: Store, spec: CampaignSpec, rung: Rung, folder: RungFolder) -> None:
    """With the options last used. The dynamics is good whatever happens here, and must go on."""
    options = Options(**read_rung_file(folder.path).get("options", {}))
    try:
        report = analyse_rung(spec, rung, folder, options)
    except OSError:  # as on a full disk, which may pass
        raise
    except Exception as error:
        report = Report(warnings=[f"The analysis failed ({type(error).__name__}: {error})."])
    found = analysis_record(report, options, folder.last_commit().step)
    store.save_analysis(rung_id(spec.id, rung.key), found, report.curves)


def analysis_record(report: Report, options: Options, steps: int) -> Document:
    return report.record() | {"options": asdict(options), "steps": steps}


def save_while_running(store: Store, rung: Document, found: Document, curves: Document) -> bool:
    """Store an analysis of the steps so far, unless the worker has stored the final one.

    `rung` is the document as it was before the analysis began.
    """
    token, earlier = rung.get("turn"), rung["analysis"] or {}
    # A worker stamps the curves with its fencing token, and writes them before the document.
    not_final = {"_id": rung["_id"], "turn": {"$not": {"$gte": token}}}
    content = {"curves": curves, "schema": SCHEMA_VERSION}
    try:
        store.database.analyses.update_one(not_final, {"$set": content}, upsert=True)
    except DuplicateKeyError:
        return False
    unchanged = {"_id": rung["_id"], "turn": token, "analysis.steps": earlier.get("steps")}
    saved = store.database.rungs.update_one(
        unchanged, {"$set": {"analysis": found, "updated": now()}}
    )
    return bool(saved.matched_count)


def analyse_rung(spec: CampaignSpec, rung: Rung, folder: RungFolder, options: Options) -> Report:
    """Of the production, or of one side of any transition in it."""
    whole, atoms = folder.series(), spec.structure.atoms
    if not (whole.get("step", np.empty(0)) > rung.discarded_steps).any():
        return Report(missing=["The rung has no production steps yet."])
    last_step = int(whole["step"][-1])
    rung = averaged_part(rung, None, last_step)
    sampled = _sampled_levels(spec, rung, folder, last_step)
    report, series, by_frame = _analyse(spec, rung, folder, whole, sampled, options)
    change = change_in(series, by_frame, rung, atoms, spec.dynamics.timestep_fs)
    if change:
        across = {name: report.curves[name] for name in _EVOLVING if name in report.curves}
        kept = averaged_part(rung, change, last_step)
        report = _analyse(spec, kept, folder, whole, sampled, options)[0]
        report.warnings.insert(0, change_warning(change))
        report.curves |= across
        if change["start_step"] and change["end_step"]:
            first = rung.between(rung.discarded_steps, change["start_step"])
            before = _analyse(spec, first, folder, whole, sampled, options)[0].values
            found = production_averages(until(whole, first.steps), first, atoms)
            averages = {name: average._asdict() for name, average in found.items()}
            change["before"] = measured_columns(averages, before)
    report.values["transition"] = change
    return report


def _analyse(
    spec: CampaignSpec,
    rung: Rung,
    folder: RungFolder,
    whole: Series,
    sampled: _Sampled,
    options: Options,
) -> tuple[Report, Series, Series]:
    """The report on a production, its series, and the series from its frames."""
    production = (whole["step"] > rung.discarded_steps) & (whole["step"] <= rung.steps)
    series = {name: column[production] for name, column in whole.items()}
    timestep_fs = spec.dynamics.timestep_fs
    by_frame: dict[str, np.ndarray] = {}
    try:
        frames = folder.frames(after_step=rung.discarded_steps)
        frames = takewhile(lambda frame: frame.info["step"] <= rung.steps, frames)
        trajectory = load_trajectory(frames, unwrapped=True)
    except InputError as error:  # an imported run may have none
        report = Report(missing=[str(error)])
    else:
        report, by_frame = analyse_frames(trajectory, options)
        report.put_curve("structure_series", **trajectory.clock, **by_frame)
        by_frame["step"] = np.linspace(series["step"][0], series["step"][-1], len(trajectory))
        if (times_ps := trajectory.clock.get("time_ps")) is not None:
            by_frame["step"] = 1000 * times_ps / timestep_fs
    _fluctuations(report, spec, rung, series)
    _electrons(report, spec, rung, sampled, options, float(series["temperature_K"].mean()))
    length_ps = (series["step"][-1] - rung.discarded_steps) * timestep_fs / 1000
    # A run that was set up elsewhere has no frame interval of ours, and cannot be extended here.
    extend = extend_command(spec.id, rung.key) if spec.dynamics.frame_interval_steps else None
    report_convergence(report, series | by_frame, float(length_ps), extend)
    return report, series, by_frame


def _fluctuations(
    report: Report, spec: CampaignSpec, rung: Rung, series: dict[str, np.ndarray]
) -> None:
    if reason := spec.engine.get("inexact"):  # of an imported run
        report.missing.append(f"No compressibility or heat capacity: {reason}.")
    elif rung.ensemble not in engine_class(spec.engine["name"]).exact_ensembles:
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


def _sampled_levels(spec: CampaignSpec, rung: Rung, folder: RungFolder, last_step: int) -> _Sampled:
    """Those from `analyze --levels`, unless the rung has run on since and has its own."""
    own = _Sampled(checker_of(spec.engine), folder.levels())
    if not (evaluated := Evaluated.latest(folder.path)):
        return own
    engine, levels, covered = evaluated
    if covered is None:  # the frames are the middles of equal stretches
        margin = levels[0].step - rung.discarded_steps + spec.dynamics.frame_interval_steps
        covered = levels[-1].step + margin
    if covered >= last_step:
        return _Sampled(engine, levels)
    again = "Repeat that `analyze --levels` to cover it all."
    if any(frame.step > rung.discarded_steps for frame in own.levels):
        return own._replace(
            warning=f"The rung has run on since its eigenvalues were computed with "
            f"{model_label(engine)}, so the DoS is the run's own again. {again}"
        )
    share = (covered - rung.discarded_steps) / (last_step - rung.discarded_steps)
    warning = f"The eigenvalues cover only {share:.0%} of the production. {again}"
    return _Sampled(engine, levels, warning)


def _electrons(
    report: Report,
    spec: CampaignSpec,
    rung: Rung,
    sampled: _Sampled,
    options: Options,
    temperature_K: float,
) -> None:
    if not (levels := [x for x in sampled.levels if rung.discarded_steps < x.step <= rung.steps]):
        report.missing.append("No gap or DoS: compute them with `analyze --levels N`.")
        return
    if sampled.warning:
        report.warnings.append(sampled.warning)
    name_levels(report, sampled.engine)
    clock = {"time_ps": np.array([x.step for x in levels]) * spec.dynamics.timestep_fs / 1000}
    report_electrons(report, levels, clock, spec.structure.atoms, temperature_K, options)
