"""Keep a campaign's FireWorks workflow in line with its jobs.

FireWorks changes several documents in turn, so a kill or an outage can leave them at odds. The
jobs' documents say what should be, and `reconcile` makes it so. It is safe at any time.
"""

from collections.abc import Collection, Iterator, Mapping
from threading import Event
from typing import Any

from fireworks import FiretaskBase, Firework, LaunchPad, Workflow, explicit_serialize

from aimd_flows.errors import Interrupted
from aimd_flows.execution.drivers import driver_for, driver_of
from aimd_flows.execution.launchpad import JOB_ID, campaign_folder, fireworks_of, workflows_of
from aimd_flows.execution.workflow_lock import clear_if_stale, update_workflow
from aimd_flows.store.documents import JOBS, RUNGS, Document, Store
from aimd_flows.store.home import Home

#: Set by a worker to have the job in hand save a checkpoint and stop.
stop_requested = Event()


@explicit_serialize
class RunJob(FiretaskBase):
    """Runs a job, and queues what follows. Databases store its full name, so it must stay here."""

    def run_task(self, fw_spec: dict[str, Any]) -> None:
        store, identifier = Store(self.launchpad.db, Home.locate()), fw_spec[JOB_ID]
        if driver_of(identifier).run(store, identifier, stop_requested.is_set):
            reconcile(store, self.launchpad, identifier.partition("/")[0])


def reconcile(
    store: Store, launchpad: LaunchPad, campaign_id: str, again: Collection[str] = ()
) -> None:
    """Give each job one firework, queue anew those in `again`, and let ready ones be READY."""
    if not launchpad.workflows.count_documents(workflows_of([campaign_id])):
        return
    if not again and not _at_odds(store, launchpad, campaign_id):
        return

    def mend(workflow: Workflow) -> set[int]:
        strays = fireworks_of([campaign_id]) | {"fw_id": {"$nin": list(workflow.id_fw)}}
        launchpad.fireworks.delete_many(strays)  # half added
        known = _fireworks(launchpad, campaign_id)
        workflow.fw_states |= {found["fw_id"]: found["state"] for found in known.values()}
        changed = set()
        for identifier in known.keys() & again | _extended(store, campaign_id, known):
            firework = workflow.id_fw[known[identifier]["fw_id"]]
            firework._rerun()  # `rerun_fw` would also disown descendants that are running
            workflow.fw_states[firework.fw_id] = "WAITING"
            changed.add(firework.fw_id)
        ids = {identifier: found["fw_id"] for identifier, found in known.items()}
        for firework, before in _new_fireworks(store, campaign_id, ids):
            workflow.id_fw[firework.fw_id], workflow.links[firework.fw_id] = firework, []
            workflow.fw_states[firework.fw_id] = "WAITING"
            for fw_id in before:
                workflow.links[fw_id].append(firework.fw_id)
            changed.add(firework.fw_id)
        for fw_id in _misplaced(workflow.links.parent_links, workflow.fw_states):
            changed |= workflow.refresh(fw_id)
        return changed

    if not update_workflow(launchpad, workflows_of([campaign_id]), mend):
        raise Interrupted(f"{campaign_id} has been removed.")


def add_workflow(store: Store, launchpad: LaunchPad, campaign_id: str) -> None:
    """If it has none. Two must not do this at once."""
    if launchpad.workflows.count_documents(workflows_of([campaign_id])):
        return
    launchpad.fireworks.delete_many(fireworks_of([campaign_id]))  # left by an interrupted submit
    fireworks, links = [], dict[int, list[int]]()
    for firework, before in _new_fireworks(store, campaign_id, {}):
        fireworks.append(firework)
        links[firework.fw_id] = []
        for fw_id in before:
            links[fw_id].append(firework.fw_id)
    folder = campaign_folder(campaign_id)
    if fireworks:  # no job is planned if the studies' packages are missing
        launchpad.add_wf(Workflow(fireworks, links, folder, {"campaign_folder": folder}))


def remove_workflow(launchpad: LaunchPad, campaign_id: str) -> None:
    ids = [found["fw_id"] for found in _fireworks(launchpad, campaign_id).values()]
    launchpad.launches.delete_many({"fw_id": {"$in": ids}})
    launchpad.fireworks.delete_many(fireworks_of([campaign_id]))
    launchpad.workflows.delete_many(workflows_of([campaign_id]))


def clear_stale_lock(launchpad: LaunchPad, campaign_id: str) -> None:
    """Free a workflow whose lock a killed process still holds. `reconcile` finishes its update."""
    clear_if_stale(launchpad, workflows_of([campaign_id]))


def _fireworks(launchpad: LaunchPad, campaign_id: str) -> dict[str, Document]:
    found = launchpad.fireworks.find(fireworks_of([campaign_id]), ["fw_id", "state", "name"])
    return {firework["name"]: firework for firework in found}


def _new_fireworks(
    store: Store, campaign_id: str, ids: dict[str, int]
) -> Iterator[tuple[Firework, list[int]]]:
    """For the jobs not in `ids`, each with the ids that it waits for. Their ids are negative."""
    waits_for: dict[str, list[str]] = {}
    for collection in (RUNGS, JOBS):
        if store.database[collection].find_one({"campaign_id": campaign_id}, ["_id"]):
            waits_for |= driver_for(collection).prerequisites(store, campaign_id)
    new = [identifier for identifier in waits_for if identifier not in ids]
    ids = ids | {identifier: order - len(new) for order, identifier in enumerate(new)}
    for identifier in new:
        spec = {JOB_ID: identifier, "_add_launchpad_and_fw_id": True}
        firework = Firework(RunJob(), spec=spec, name=identifier, fw_id=ids[identifier])
        yield firework, [ids[before] for before in waits_for[identifier]]


def _extended(store: Store, campaign_id: str, known: Mapping[str, Document]) -> set[str]:
    """The jobs that had ended, and of which their study now wants more."""
    waiting = store.database.jobs.distinct("_id", {"campaign_id": campaign_id, "state": "waiting"})
    return {x for x in waiting if x in known and known[x]["state"] == "COMPLETED"}


def _at_odds(store: Store, launchpad: LaunchPad, campaign_id: str) -> bool:
    """It may also be so for a moment while all is well."""
    workflow = launchpad.workflows.find_one(workflows_of([campaign_id])) or {}
    known, own = _fireworks(launchpad, campaign_id), {"campaign_id": campaign_id}
    states = {found["fw_id"]: found["state"] for found in known.values()}
    rungs, jobs = (store.database[name].count_documents(own) for name in (RUNGS, JOBS))
    noted = {int(fw_id): state for fw_id, state in workflow.get("fw_states", {}).items()}
    parents = {int(fw_id): ids for fw_id, ids in workflow.get("parent_links", {}).items()}
    return (
        noted != states
        or rungs + jobs > len(states)
        or bool(jobs and _extended(store, campaign_id, known))
        or bool(_misplaced(parents, states))
    )


def _misplaced(parents: Mapping[int, Any], states: Mapping[int, str]) -> list[int]:
    """The fireworks that wait for nothing, or are READY too soon."""
    return [
        fw_id
        for fw_id, state in states.items()
        if state in ("WAITING", "READY")
        and (state == "READY") != all(states[x] == "COMPLETED" for x in parents.get(fw_id, ()))
    ]
