"""Put back in the queue what a dead or interrupted worker on this host left behind.

A worker holds a rung's file lock while it has the firework, so a free lock means that it is gone.
Should that ever be wrong, the lock still keeps the rung to one process at a time.
"""

import time
from collections.abc import Collection, Mapping
from datetime import UTC, datetime, timedelta
from socket import gethostname
from typing import Any

from fireworks import LaunchPad

from aimd_flows.flows.launchpad import fireworks_of, workflows_of
from aimd_flows.store.documents import Store
from aimd_flows.store.home import Home
from aimd_flows.store.locks import lock_if_free

WORKER_NAME = "aimd-flows"
# `rlaunch` takes the firework first, and the lock only once it has imported the engine.
_CHECKOUT_TIME = timedelta(seconds=30)
# FireWorks holds a workflow's lock for milliseconds.
_STALE_LOCK_SECONDS = 5.0


def requeue_lost(store: Store, launchpad: LaunchPad, homes: Mapping[str, Home]) -> None:
    """`homes` gives the campaigns to look at, by id."""
    clear_stale_locks(launchpad, homes)
    store.note_dead_workers()
    taken = fireworks_of(homes) | {"state": {"$in": ["RESERVED", "RUNNING", "FIZZLED"]}}
    for candidate in list(launchpad.fireworks.find(taken)):
        identifier = candidate["spec"]["rung_id"]
        with lock_if_free(homes[identifier.partition("/")[0]].rung_path(identifier)) as free:
            firework = free and launchpad.fireworks.find_one(taken | {"_id": candidate["_id"]})
            if firework and _is_lost(firework, store.rung(identifier)["state"], launchpad):
                launchpad.rerun_fw(firework["fw_id"])


def _is_lost(firework: dict[str, Any], rung_state: str, launchpad: LaunchPad) -> bool:
    if firework["state"] == "FIZZLED":
        return rung_state == "interrupted"
    updated = firework["updated_on"]
    updated = datetime.fromisoformat(updated) if isinstance(updated, str) else updated
    overdue = datetime.now(UTC) - updated.replace(tzinfo=UTC) > _CHECKOUT_TIME
    if not firework["launches"]:
        return overdue
    launch = launchpad.launches.find_one({"launch_id": firework["launches"][-1]})
    if launch["state"] == "RESERVED" or launch["host"] != gethostname():
        return False  # in a batch queue, or out of our sight
    return overdue or launch["fworker"]["name"] == WORKER_NAME or rung_state == "interrupted"


def clear_stale_locks(launchpad: LaunchPad, campaign_ids: Collection[str]) -> None:
    """Free workflows whose lock a killed process still holds, and finish its update."""
    for workflow in list(launchpad.workflows.find(workflows_of(campaign_ids) | {"locked": True})):
        unchanged = {"_id": workflow["_id"], "locked": True, "updated_on": workflow["updated_on"]}
        deadline = time.monotonic() + _STALE_LOCK_SECONDS
        while launchpad.workflows.count_documents(unchanged):
            if time.monotonic() > deadline:
                launchpad.workflows.update_one(unchanged, {"$unset": {"locked": True}})
                for fw_id in sorted(workflow["nodes"]):
                    launchpad._refresh_wf(fw_id)  # as `lpad admin refresh` does
                break
            time.sleep(0.05)
