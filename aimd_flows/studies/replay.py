"""Run the plans of a campaign's studies against their finished jobs, to see what comes next.

This reads the jobs' folders and writes nothing, so it can be repeated at any time.
"""

import logging
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.campaign import CampaignSpec, StructureSpec, StudySpec
from aimd_flows.store.job_folder import JobFolder, JobState
from aimd_flows.structures.start import placed_atoms
from aimd_flows.studies.protocol import Job, Plan, Setting, Study, Summary
from aimd_flows.studies.registry import study_class

Costs = dict[str, float]  # core seconds, by job key


class _Unfinished(Exception):
    """A plan needs a result that is not there yet."""


@dataclass
class Progress:
    """How far a study, or a part of one, has come."""

    kind: str
    name: str
    engine: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    summary: dict[str, Any] | None = None  # as it is stored
    error: str | None = None
    parts: list["Progress"] = field(default_factory=list)


class Replay:
    """Of one study. With no folder, it is that of a study which has not begun."""

    def __init__(self, spec: StudySpec, engine: dict[str, Any], folder: Path | None) -> None:
        self.progress, self._folder = Progress(spec.kind, spec.name, engine), folder
        self.jobs: dict[str, Job] = {}  # all that the plan has asked for, at their last length
        self.states: dict[str, JobState] = {}
        self.pending: dict[str, Job] = {}

    @property
    def is_whole(self) -> bool:
        """A plan that broke off, or that waits for its source, may yet ask for other jobs."""
        return bool(self.jobs) and not self.progress.error

    def run(self, study: Study) -> Summary | None:
        try:
            return self._study(study, self.progress, {})[0]
        except _Unfinished:
            return None

    def _study(self, study: Study, progress: Progress, before: Costs) -> tuple[Summary, Costs]:
        progress.warnings, progress.engine = study.warnings, study.engine
        found, costs = self._plan(study.plan(), study, progress, before)
        stored, own = self._job(study.summary_job(found or {}))
        progress.summary = stored
        drawn: dict[str, Any] = {"figures": [], "tables": []}  # no study needs another's
        warnings = {"warnings": [*study.warnings, *stored["warnings"]]}
        return Summary(**stored | drawn | warnings), costs | own

    def _plan(
        self, plan: Plan, study: Study, progress: Progress, costs: Costs
    ) -> tuple[Any, Costs]:
        result = None
        while True:
            # Plans side by side do not see each other's costs, which would depend on timing.
            study.spent = costs
            try:
                step = plan.send(result)
            except StopIteration as end:
                return end.value, costs
            result, more = self._step(step, study, progress, costs)
            costs = costs | more

    def _step(self, step: Any, study: Study, progress: Progress, costs: Costs) -> tuple[Any, Costs]:
        if isinstance(step, Job):
            return self._job(step)
        if isinstance(step, Study):
            part = Progress(step.kind, step.name, step.engine)
            progress.parts = [*(x for x in progress.parts if x.name != step.name), part]
            return self._study(step, part, costs)
        if isinstance(step, Generator):
            return self._plan(step, study, progress, costs)
        if not isinstance(step, list | tuple):
            raise TypeError(f"A plan yields jobs, parts, plans or lists of them, not {step!r}.")
        results, total = [], Costs()
        for branch in step:
            try:
                result, more = self._step(branch, study, progress, costs)
            except _Unfinished:
                continue
            results.append(result)
            total |= {key: max(seconds, total.get(key, 0.0)) for key, seconds in more.items()}
        if len(results) < len(step):
            raise _Unfinished
        return results, total

    def _job(self, job: Job) -> tuple[Any, Costs]:
        self.jobs.pop(job.key, None)  # so that the latest of a name comes last
        self.jobs[job.key] = job
        folder = JobFolder(self._folder / job.key) if self._folder else None
        if job.key not in self.states:
            self.states[job.key] = folder.state() if folder else JobState()
        seconds = self.states[job.key].finished.get(str(job.length))
        if folder is None or seconds is None:
            self.pending[job.key] = job
            raise _Unfinished
        return folder.result(job.length), {job.key: seconds}


def replay_studies(campaign: CampaignSpec, folder: Path) -> dict[str, Replay]:
    """By name. `folder` holds a folder for each study. A fault in one plan stops no other."""
    replays: dict[str, Replay] = {}
    done: dict[str, tuple[Study, Summary]] = {}
    for spec in campaign.studies:
        replay = Replay(spec, campaign.engine_of(spec), folder / spec.name)
        replays[spec.name] = replay
        if spec.source and spec.source not in done:
            replay.progress.warnings = [f"It starts when {spec.source} is complete."]
            continue
        try:
            study = new_study(campaign, spec, *done[spec.source] if spec.source else ())
            if summary := replay.run(study):
                done[spec.name] = study, summary
        except (InputError, RunError) as error:
            replay.progress.error = str(error)
        except OSError:  # it may pass
            raise
        except Exception as error:
            logging.exception("The plan of %s failed.", spec.name)
            replay.progress.error = f"{type(error).__name__}: {error}"
    return replays


def new_study(
    campaign: CampaignSpec,
    spec: StudySpec,
    source: Study | None = None,
    summary: Summary | None = None,
) -> Study:
    """Its own structure and engine come first, then its source's, and then the campaign's."""
    structure = campaign.structure_of(spec)
    atoms: Callable[[], Atoms] = partial(_built, structure.model_dump_json(), campaign.seed)
    engine = campaign.engine_of(spec)
    if source and summary:
        if spec.structure is None:
            atoms = (source.atoms if summary.structure is None else summary.structure).copy
        engine = spec.engine or summary.engine or source.engine
    setting = Setting(
        name=spec.name,
        keys=spec.keys,
        atoms=atoms,
        engine=engine,
        seed=campaign.seed,
        target_error=spec.target_error,
        budget_s=spec.budget_s,
        source=summary,
        study=spec.name,
    )
    return study_class(spec.kind)(setting)


def _built(structure_json: str, seed: int) -> Atoms:
    return _built_once(structure_json, seed).copy()


@lru_cache(maxsize=8)
def _built_once(structure_json: str, seed: int) -> Atoms:
    structure = StructureSpec.model_validate_json(structure_json)
    return placed_atoms(structure, structure.density_g_cm3, np.random.default_rng(seed))
