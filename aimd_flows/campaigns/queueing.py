"""From a user's options to a campaign's batch queue."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

from aimd_flows.campaigns.stored_campaign import whole_number
from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import quantity, suggestion
from aimd_flows.text_files import typed_path

if TYPE_CHECKING:
    from aimd_flows.campaigns.plan import Plan
    from aimd_flows.campaigns.session import Session
    from aimd_flows.execution.scheduler import Job, Queue


class JobOptions(TypedDict, total=False):
    """Of each batch job. See `Campaign.job_script`."""

    scheduler: str
    cores: int
    workers: int
    ranks: int
    memory: str | None
    partition: str | None
    account: str | None
    directives: Sequence[str] | None
    setup: Sequence[str] | None
    template: str | Path | None


def batch_job(wall_time: str, options: JobOptions) -> Job:
    from aimd_flows.execution import machine
    from aimd_flows.execution.scheduler import Job

    known = JobOptions.__annotations__
    for key in options.keys() - known.keys():
        raise InputError(f"{key}: a batch job has no such option. {suggestion(key, known)}")
    machine.check_settings()
    template = options.get("template")
    return Job(
        scheduler=options.get("scheduler", "slurm").strip().lower(),
        wall_seconds=quantity("--wall-time", wall_time, units.WALL_TIME) or 0.0,
        cores=whole_number("cores", options.get("cores", 1)),
        ranks=whole_number("ranks", options.get("ranks", 1)),
        workers=whole_number("workers", options.get("workers", 1)),
        memory_GB=quantity("--memory", options.get("memory"), units.MEMORY),
        partition=options.get("partition"),
        account=options.get("account"),
        directives=_lines(options.get("directives")),
        setup=_lines(options.get("setup")),
        template=typed_path(template) if template else None,
    )


def worker_memory(job: Job) -> str | None:
    """What each worker will have, which the login node's own memory does not tell."""
    from aimd_flows.execution.machine import USABLE_SHARE_OF_MEMORY

    return f"{USABLE_SHARE_OF_MEMORY * job.memory_GB / job.workers} GB" if job.memory_GB else None


def require_shared_server(uri: str | None) -> None:
    from aimd_flows.store.connection import URI_VARIABLE, given_uri

    if not (uri or given_uri()):
        raise InputError(
            f"{URI_VARIABLE}: jobs on other hosts cannot reach the embedded server. Set this to a "
            "shared one, or give --this-host if they all run here."
        )


def queue_of(session: Session, job: Job, plan: Plan | None, name: str) -> tuple[str, Queue]:
    """The id and the queue of a planned campaign, or else of the stored one of this name."""
    from aimd_flows.execution.scheduler import Queue

    store = session.store
    if plan:
        campaign_id = plan.under_stored_name(store.names()).spec.id
    else:
        campaign_id = store.campaign(name)["_id"]
    session.refuse_imported([campaign_id])
    queue = Queue(job, store.homes_of([campaign_id]).get(campaign_id, store.home), campaign_id)
    queue.script()  # which refuses a template that cannot be used
    if warning := queue.warning():
        session.say(warning)
    return campaign_id, queue


def _lines(given: Sequence[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())
