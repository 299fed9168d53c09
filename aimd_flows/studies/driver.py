"""The jobs of any study, as workers and queues see them. See `execution/drivers.py`."""

from collections.abc import Callable
from pathlib import Path
from socket import gethostname

from aimd_flows.engines.provenance import software_versions, versions_behind
from aimd_flows.engines.registry import packages_of
from aimd_flows.errors import Interrupted, RunError
from aimd_flows.execution import machine
from aimd_flows.execution.outcomes import recording_the_outcome, retry_through_outages
from aimd_flows.execution.reporter import Reporter
from aimd_flows.spec.model import model_label
from aimd_flows.store.documents import SUPERSEDED, Store
from aimd_flows.store.fencing import FencedStore
from aimd_flows.store.job_folder import JobFolder, JobState
from aimd_flows.store.leases import Lease, leasing
from aimd_flows.studies.advancing import advance
from aimd_flows.studies.learning.visits import run_guarded
from aimd_flows.studies.protocol import Job
from aimd_flows.studies.replay import replay_studies
from aimd_flows.studies.running_job import RunningJob

_NOT_REPEATABLE = (
    "The study's plan no longer asks for this job. If its package has changed, `retry` plans "
    "anew. Otherwise the plan depends on the clock or on chance, which it must not."
)


def run(store: Store, identifier: str, should_stop: Callable[[], bool]) -> bool:
    campaign_id, _, study, key = identifier.split("/")
    home = store.home_of(campaign_id)
    with leasing(home.job_path(identifier)) as lease:
        # What follows from this job may be more of it, which its firework then does too.
        while True:
            if store.stopped([campaign_id]):
                store.update_job(identifier, state="interrupted")
                raise Interrupted("The campaign is stopped.")
            document = store.job(identifier)
            if (state := document["state"]) == SUPERSEDED:
                return True
            fenced = FencedStore(
                store, identifier, lease, state="running", error=None, worker=machine.this_worker()
            )
            with recording_the_outcome(fenced, identifier, lease, should_stop):
                # The plan makes the job again, so no stored text decides what code is run.
                replay = replay_studies(home.spec(campaign_id), lease.folder.parents[1])[study]
                outcome = "completed"
                if job := replay.pending.get(key):
                    _run_job(fenced, identifier, lease, job, should_stop)
                elif state != "completed" and key not in replay.jobs:
                    if replay.is_whole and not document.get("outdated"):
                        raise RunError(_NOT_REPEATABLE)  # planning again could go on for ever
                    outcome = SUPERSEDED  # until the plan gets as far as this job again
                _hand_in(fenced, identifier, outcome, should_stop)
            if store.job(identifier)["state"] != "waiting":
                return True


def _run_job(
    store: Store, identifier: str, lease: Lease, job: Job, should_stop: Callable[[], bool]
) -> None:
    folder = JobFolder(lease.path)
    versions = software_versions(packages_of(job.engine))
    versions = versions | versions_behind(job.engine.get("calculator", ""))
    model = model_label(job.engine)
    folder.begin({"versions": versions, "host": gethostname(), "model": model, "seed": job.seed})
    with Reporter(store, identifier, summarise=lambda: None) as reporter:

        def report(state: JobState) -> None:
            reporter.tell(steps=state.items, wall_time_s=state.seconds)

        def stopping() -> bool:
            return should_stop() or reporter.halted.is_set()

        reporter.tell(planned_steps=job.length)
        running = RunningJob(job, folder, machine.share(1), stopping, report)
        result = run_guarded(running, job)
        lease.require()
        folder.finish(job.length, result, running.seconds)


def _hand_in(store: Store, identifier: str, state: str, should_stop: Callable[[], bool]) -> None:
    def request() -> None:
        store.update_job(identifier, state=state)
        advance(store, identifier.partition("/")[0], should_stop)

    retry_through_outages(request, should_stop)


def prerequisites(store: Store, campaign_id: str) -> dict[str, list[str]]:
    """A job is planned only once all that it needs has finished."""
    found = store.database.jobs.find({"campaign_id": campaign_id}, ["_id"]).sort("order")
    return {job["_id"]: [] for job in found}


def saved_steps(folder: Path) -> int:
    state = JobFolder(folder).state()
    return state.items + len(state.finished)


def note_failure(folder: Path, reason: str) -> None:
    JobFolder(folder).note_failure(reason)
