"""Put back in the queue what a dead or interrupted worker left behind, a bounded number of times.

A worker leases a job for as long as it has the firework, so a free lease means that it is gone.
Should that be wrong, taking the lease has shut it out.
"""

from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from socket import gethostname
from typing import Any

from fireworks import LaunchPad

from aimd_flows.errors import InputError, Interrupted, RunError, Superseded
from aimd_flows.execution.drivers import driver_of
from aimd_flows.execution.launchpad import fireworks_of
from aimd_flows.execution.outcomes import fail
from aimd_flows.execution.workflow import clear_stale_lock, outdated_fireworks, reconcile
from aimd_flows.store.documents import Document, Store, now
from aimd_flows.store.home import Home
from aimd_flows.store.leases import Lease, lease_if_free, lost_after_seconds

WORKER_NAME = "aimd-flows"
MOST_TRIES = 8  # in a row, with no step saved
# `rlaunch` takes the firework first, and the lease only once it has imported the engine.
_CHECKOUT_SECONDS = 30.0
_LONGEST_DELAY_SECONDS = 3600.0
TAKEN = ["RESERVED", "RUNNING", "FIZZLED"]


def recover(store: Store, launchpad: LaunchPad, homes: Mapping[str, Home]) -> None:
    """`homes` gives the campaigns to look at, by id."""
    for campaign_id, home in homes.items():
        clear_stale_lock(launchpad, campaign_id)
        taken = fireworks_of([campaign_id]) | {"state": {"$in": TAKEN}}
        failed = store.jobs({"campaign_id": campaign_id, "state": "failed"}, [])
        taken["$nor"] = [
            {"state": "FIZZLED", "name": {"$in": [job["_id"] for job in failed]}},
            {"name": {"$in": _heard_from_elsewhere(store, campaign_id)}},
            outdated_fireworks(campaign_id, store.rungs_edition(campaign_id)),
        ]
        with suppress(Interrupted, Superseded):
            for candidate in list(launchpad.fireworks.find(taken, ["name"])):
                with lease_if_free(home.job_path(candidate["name"])) as lease:
                    firework = lease and launchpad.fireworks.find_one(taken | candidate)
                    if lease and firework and _is_let_go(firework, lease, launchpad):
                        _requeue(store, launchpad, firework, lease)
            reconcile(store, launchpad, campaign_id)


def _heard_from_elsewhere(store: Store, campaign_id: str) -> list[str]:
    """These need no look at their leases, which spares the file system when workers are many."""
    lately = {"$gt": now() - timedelta(seconds=lost_after_seconds()), "$lte": now()}
    running = {"campaign_id": campaign_id, "state": "running", "updated": lately}
    return [x["_id"] for x in store.jobs(running | {"worker.host": {"$ne": gethostname()}}, [])]


def _is_let_go(firework: dict[str, Any], lease: Lease, launchpad: LaunchPad) -> bool:
    if firework["state"] == "FIZZLED" or lease.took_over:
        return True
    launch = launchpad.launches.find_one({"launch_id": {"$in": firework["launches"][-1:]}})
    if launch and launch["state"] == "RESERVED":  # by `qlaunch -r`, for a job that is queued
        return False
    ours = launch and launch["fworker"]["name"] == WORKER_NAME
    return bool(ours) or _age_seconds(firework) > _CHECKOUT_SECONDS


def _requeue(store: Store, launchpad: LaunchPad, firework: dict[str, Any], lease: Lease) -> None:
    job, step = store.job(firework["name"]), _saved_step(firework["name"], lease)
    last = job.get("tries") or {"step": 0, "count": 0}
    tries = 0 if step != last["step"] else last["count"] + 1
    if job["error"] and job["state"] == "interrupted":  # a transient error needs time to pass
        delay = min(4.0 ** (tries - 1), _LONGEST_DELAY_SECONDS)
        if tries < MOST_TRIES and _age_seconds(firework) < delay:
            return
    if job["state"] == "failed" or tries >= MOST_TRIES:
        fail(store, job["_id"], lease, _reason(job, firework))
        _fizzle(launchpad, firework)
        return
    changes: Document = {"tries": {"step": step, "count": tries}}
    if job["state"] == "running":
        changes |= {"state": "interrupted", "live": None}
    store.update_job(job["_id"], **changes)
    reconcile(store, launchpad, job["campaign_id"], again=[job["_id"]])


def _reason(job: Document, firework: dict[str, Any]) -> str:
    if job["state"] == "failed":
        return job["error"]
    cause = job["error"] or (
        "Its worker was lost or stopped each time. It may need more memory, or a wall time in "
        "which it can take a step. The workers' log may say more."
    )
    return f"Given up after {MOST_TRIES} tries in a row that saved no step. {cause}"


def _fizzle(launchpad: LaunchPad, firework: dict[str, Any]) -> None:
    fizzled = {"$set": {"state": "FIZZLED"}}
    launchpad.launches.update_many({"launch_id": {"$in": firework["launches"]}}, fizzled)
    launchpad.fireworks.update_one({"_id": firework["_id"]}, fizzled)


def _saved_step(identifier: str, lease: Lease) -> int:
    try:
        return driver_of(identifier).saved_steps(lease.path)
    except InputError, RunError:  # the next launch will say so
        return 0


def _age_seconds(firework: dict[str, Any]) -> float:
    updated = firework["updated_on"]
    updated = datetime.fromisoformat(updated) if isinstance(updated, str) else updated
    return (now() - updated.replace(tzinfo=UTC)).total_seconds()
