"""Run the plans of a campaign's studies against their finished jobs, to see what comes next.

This reads the jobs' folders and changes none, so it can be repeated at any time.
"""

import logging
import math
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ase import Atoms

from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.campaign import CampaignSpec, StudySpec
from aimd_flows.store.job_folder import JobFolder, JobState
from aimd_flows.studies.learning.producing import learn_and_produce, learns
from aimd_flows.studies.learning.setbacks import learn_from_setbacks
from aimd_flows.studies.learning.visits import LEFT
from aimd_flows.studies.protocol import (
    Allowance,
    Attempt,
    Job,
    Outcome,
    Plan,
    Setting,
    Shown,
    Study,
    Summary,
)
from aimd_flows.studies.registry import NotInstalled, study_class
from aimd_flows.studies.study_folder import starting_atoms

Costs = dict[str, float]  # core seconds, by job key
_MOST_REASONS_SHOWN = 5
_PILOT = "A pilot run is finding frames for the surrogate to learn."
_LEFT = "The surrogate left its trusted region. It learns more, and the study then starts again."
_RUNG_LEFT = (
    "A rung left the trusted region. The surrogate learns more, and the ladders start again."
)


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
    shown: Shown = Shown()  # until there is a summary
    error: str | None = None
    parts: list[Progress] = field(default_factory=list)


class Replay:
    """Of one study. With no folder, it is that of a study which has not begun."""

    def __init__(self, spec: StudySpec, engine: dict[str, Any], folder: Path | None) -> None:
        self.progress, self._folder = Progress(spec.kind, spec.name, engine), folder
        self.jobs: dict[str, Job] = {}  # all that the plan has asked for, at their last length
        self.states: dict[str, JobState] = {}
        self.pending: dict[str, Job] = {}
        self.installed = True  # its kind, and that of its source
        self._failures: list[Exception] = []
        self.study: Study | None = None  # on the engine that it ended with
        self.ladders_engine: dict[str, Any] | None = None  # if it has a potential ready for them
        self._cut_short: list[dict[str, Any]] = []  # the results of jobs that a surrogate ended
        self._waits = 0  # how often a job was asked for that has not finished

    @property
    def is_whole(self) -> bool:
        """A plan that broke off, or that waits for its source, may yet ask for other jobs."""
        return bool(self.jobs) and not self._failures

    def run(self, study: Study) -> Summary | None:
        """None if it is unfinished or has failed. With no folder, a failure is raised."""
        self.study = study
        with suppress(_Unfinished):
            if learns(study):
                return self._learning(learn_and_produce(study), study)
            return self._study(study, self.progress, {}, Allowance(study.budget_s))[0]
        if self._failures and self._folder is None:
            raise self._failures[0]
        if self._failures and self.pending:
            notice = f"It will fail once its other jobs have ended. {_reasons(self._failures)}"
            self.progress.warnings = [*self.progress.warnings, notice]
        return None

    def serve_ladders(self, study: Study, revision: int) -> None:
        """Go on from the study's potential, for as long as rungs leave each one."""
        assert self._folder is not None
        progress = self.progress
        try:
            rungs = self._learning(learn_from_setbacks(study, self._folder, revision), study)
        except _Unfinished:
            progress.summary, progress.engine = None, study.engine
            if not progress.error:
                progress.warnings = [*progress.warnings, _RUNG_LEFT]
            return
        self.ladders_engine = progress.engine = study.engine
        summary = progress.summary or Summary({}).stored()
        values = {"ladders_potential": study.engine["digest"], "setbacks": len(rungs)}
        progress.summary = summary | {"values": summary["values"] | values}
        if left := ", ".join(dict.fromkeys(rungs)):
            progress.warnings = [
                *progress.warnings,
                f"It learned more, and the ladders began again, after {left} had left the trusted "
                "region. The earlier runs are in the campaign's folder, under failed/. Other "
                "studies, and any correction among them, stay on the earlier potential.",
            ]

    def _learning(self, plan: Plan, study: Study) -> Any:
        """What a plan that teaches the study's surrogate returns. It has no budget of its own."""
        earlier_waits = self._waits
        try:
            with self._noting_failure():
                return self._plan(plan, study, self.progress, {}, Allowance(math.inf))[0]
        except _Unfinished:
            if self._waits == earlier_waits:
                self.progress.error = _reasons(self._failures)
            raise

    def _attempt(self, attempt: Attempt) -> Outcome:
        study, progress = attempt.study, self.progress
        own = Progress(study.kind, study.name, study.engine, parts=list(progress.parts))
        known, self.jobs, self._cut_short = self.jobs, {}, []
        earlier_failures, earlier_waits, summary = len(self._failures), self._waits, None
        with suppress(_Unfinished):
            summary = self._study(study, own, {}, Allowance(study.budget_s))[0]
        jobs, self.jobs = list(self.jobs.values()), known | self.jobs
        left, ended = any(x[LEFT] for x in self._cut_short), self._waits == earlier_waits
        if attempt.pilot or left:
            del self._failures[earlier_failures:]
            progress.warnings = [_PILOT if attempt.pilot else _LEFT]
        else:
            self.study = study
            vars(progress).update(vars(own))
        if not ended or not (summary or attempt.pilot or left):
            raise _Unfinished
        return Outcome(summary, jobs)

    def _study(
        self, study: Study, progress: Progress, before: Costs, allowance: Allowance
    ) -> tuple[Summary, Costs]:
        progress.warnings, progress.engine = study.warnings, study.engine
        earlier_failures, earlier_waits = len(self._failures), self._waits
        try:
            with self._noting_failure():
                found, costs = self._plan(study.plan(), study, progress, before, allowance)
                stored, own = self._job(study.summary_job(found or {}))
        except _Unfinished:
            progress.shown = study.shown
            if self._waits == earlier_waits:
                progress.error = _reasons(self._failures[earlier_failures:])
            raise
        progress.summary = stored
        drawn: dict[str, Any] = {"figures": [], "tables": []}  # no study needs another's
        warnings = {"warnings": [*study.warnings, *stored["warnings"]]}
        summary = Summary(**stored | drawn | warnings)
        progress.engine = study.reported_engine(summary)
        return summary, costs | own

    def _plan(
        self, plan: Plan, study: Study, progress: Progress, costs: Costs, allowance: Allowance
    ) -> tuple[Any, Costs]:
        result = None
        while True:
            # Plans side by side do not see each other's costs, which would depend on timing.
            study.spent, study.allowance = costs, allowance
            try:
                step = plan.send(result)
            except StopIteration as end:
                return end.value, costs
            result, more = self._step(step, study, progress, costs, allowance)
            costs = costs | more

    def _step(
        self, step: Any, study: Study, progress: Progress, costs: Costs, allowance: Allowance
    ) -> tuple[Any, Costs]:
        if isinstance(step, Job):
            return self._job(step)
        if isinstance(step, Attempt):
            return self._attempt(step), {}
        if isinstance(step, Study):
            part = Progress(step.kind, step.name, step.engine)
            progress.parts = [*(x for x in progress.parts if x.name != step.name), part]
            own = allowance._replace(limit_s=min(allowance.limit_s, step.budget_s))
            return self._study(step, part, costs, own)
        if isinstance(step, Generator):
            return self._plan(step, study, progress, costs, allowance)
        if not isinstance(step, list | tuple):
            raise TypeError(f"A plan yields jobs, parts, plans or lists of them, not {step!r}.")
        _require_distinct_names(step)
        plans = sum(not isinstance(branch, Job) for branch in step)
        each = allowance.divided(max(plans, 1), sum(costs.values()))
        results, total = [], Costs()
        for branch in step:
            with suppress(_Unfinished), self._noting_failure():
                result, more = self._step(branch, study, progress, costs, each)
                results.append(result)
                total |= {key: max(seconds, total.get(key, 0.0)) for key, seconds in more.items()}
        if len(results) < len(step):
            raise _Unfinished
        return results, total

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        """A branch that fails is one that never finishes, so those beside it run on."""
        try:
            yield
        except _Unfinished, OSError:  # the second may pass
            raise
        except Exception as error:
            if self._folder and not isinstance(error, InputError | RunError):
                logging.exception("The plan of %s failed.", self.progress.name)
            self._failures.append(error)
            raise _Unfinished from None

    def _job(self, job: Job) -> tuple[Any, Costs]:
        self.jobs.pop(job.key, None)  # so that the latest of a name comes last
        self.jobs[job.key] = job
        folder = JobFolder(self._folder / job.key) if self._folder else None
        if job.key not in self.states:
            self.states[job.key] = folder.state() if folder else JobState()
        seconds = self.states[job.key].finished.get(str(job.length))
        if folder is None or seconds is None:
            self.pending[job.key] = job
            self._waits += 1
            raise _Unfinished
        result = folder.result(job.length)
        if isinstance(result, dict) and LEFT in result:
            self._cut_short.append(result)
            raise _Unfinished
        return result, {job.key: seconds}


def _require_distinct_names(branches: Sequence[Any]) -> None:
    """A name gives the seed, so two of one name would pass for independent samples."""
    names = Counter(x.name for x in branches if isinstance(x, Job | Study))
    for name in (name for name, count in names.items() if count > 1):
        raise ValueError(f"Two jobs or parts in one list are called {name!r}. Number them.")


def _reasons(errors: Sequence[Exception]) -> str:
    texts = [
        str(x) if isinstance(x, InputError | RunError) else f"{type(x).__name__}: {x}"
        for x in errors
    ]
    return " ".join(list(dict.fromkeys(texts))[:_MOST_REASONS_SHOWN])


def replay_studies(campaign: CampaignSpec, folder: Path, keep: bool = False) -> dict[str, Replay]:
    """By name. `folder` holds a folder for each study. A fault in one plan stops no other.

    With `keep`, which only the holder of the planning lease may ask, starting atoms are saved.
    """
    replays: dict[str, Replay] = {}
    done: dict[str, tuple[Study, Summary]] = {}
    for spec in campaign.studies:
        replay = Replay(spec, campaign.engine_of(spec), folder / spec.name)
        replays[spec.name] = replay
        if spec.source and spec.source not in done:
            replay.installed = replays[spec.source].installed
            replay.progress.warnings = [f"It starts when {spec.source} is complete."]
            continue
        try:
            source, given = done[spec.source] if spec.source else (None, None)
            study = new_study(campaign, spec, source, given, folder / spec.name, keep)
            engine = study.engine if spec.is_idle else None
            if not spec.is_idle and (summary := replay.run(study)):
                done[spec.name], engine = (replay.study or study, summary), summary.engine
            if engine and spec is campaign.ladders_study:
                replay.serve_ladders(study.on(engine), len(campaign.earlier))
        except (InputError, RunError) as error:
            replay.progress.error = str(error)
            replay.installed = not isinstance(error, NotInstalled)
        except OSError:  # it may pass
            raise
        except Exception as error:
            logging.exception("The plan of %s failed.", spec.name)
            replay.progress.error = _reasons([error])
    return replays


def new_study(
    campaign: CampaignSpec,
    spec: StudySpec,
    source: Study | None = None,
    summary: Summary | None = None,
    folder: Path | None = None,
    keep: bool = False,
) -> Study:
    """Its own structure and engine come first, then its source's, and then the campaign's."""
    structure = campaign.structure_of(spec)
    atoms: Callable[[], Atoms] = partial(starting_atoms, structure, campaign.seed, folder, keep)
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
        source_kind=campaign.study(spec.source).kind if spec.source else None,
        study=spec.name,
        structure=None if summary and summary.structure and not spec.structure else structure,
    )
    return study_class(spec.kind)(setting)
