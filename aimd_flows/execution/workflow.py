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
from aimd_flows.store.documents import JOBS, RUNGS, Document, Store, collection_of
from aimd_flows.store.home import Home

_EDITION = "edition"  # in the spec of a firework whose rung runs on a frozen potential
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
    """Give each job one firework, queue anew those in `again`, and let ready ones be READY.

    Rungs that are held back have none, and get new ones when they are let go.
    """
    if not launchpad.workflows.count_documents(workflows_of([campaign_id])):
        return
    if not again and not _at_odds(store, launchpad, campaign_id):
        return

    dropped: list[int] = []

    def mend(workflow: Workflow) -> set[int]:
        strays = fireworks_of([campaign_id]) | {"fw_id": {"$nin": list(workflow.id_fw)}}
        _delete(launchpad, strays)  # half added, or outdated
        edition = store.rungs_edition(campaign_id)
        known = _fireworks(launchpad, campaign_id, edition)
        workflow.fw_states |= {found["fw_id"]: found["state"] for found in known.values()}
        changed = set()
        for identifier in known.keys() & again | _extended(store, campaign_id, known):
            firework = workflow.id_fw[known[identifier]["fw_id"]]
            firework._rerun()  # `rerun_fw` would also disown descendants that are running
            workflow.fw_states[firework.fw_id] = "WAITING"
            changed.add(firework.fw_id)
        ids = {identifier: found["fw_id"] for identifier, found in known.items()}
        for firework, before in _new_fireworks(store, campaign_id, ids, edition):
            workflow.id_fw[firework.fw_id], workflow.links[firework.fw_id] = firework, []
            workflow.fw_states[firework.fw_id] = "WAITING"
            for fw_id in before:
                workflow.links[fw_id].append(firework.fw_id)
            changed.add(firework.fw_id)
        outdated = launchpad.fireworks.distinct("fw_id", outdated_fireworks(campaign_id, edition))
        if workflow.id_fw.keys() - outdated:  # a workflow cannot be empty
            for fw_id in outdated:  # no other waits for one
                del workflow.id_fw[fw_id], workflow.links[fw_id], workflow.fw_states[fw_id]
            dropped.extend(outdated)
        for fw_id in _misplaced(workflow.links.parent_links, workflow.fw_states):
            changed |= workflow.refresh(fw_id)
        return changed

    if not update_workflow(launchpad, workflows_of([campaign_id]), mend):
        raise Interrupted(f"{campaign_id} has been removed.")
    if dropped:
        update_workflow(launchpad, workflows_of([campaign_id]), mend)  # which deletes them


def outdated_fireworks(campaign_id: str, edition: str | None) -> Document:
    """A query for those of rungs that have been held back since they were queued."""
    return fireworks_of([campaign_id]) | {f"spec.{_EDITION}": {"$exists": True, "$ne": edition}}


def add_workflow(store: Store, launchpad: LaunchPad, campaign_id: str) -> None:
    """If it has none. Two must not do this at once."""
    if launchpad.workflows.count_documents(workflows_of([campaign_id])):
        return
    launchpad.fireworks.delete_many(fireworks_of([campaign_id]))  # left by an interrupted submit
    fireworks, links = [], dict[int, list[int]]()
    edition = store.rungs_edition(campaign_id)
    for firework, before in _new_fireworks(store, campaign_id, {}, edition):
        fireworks.append(firework)
        links[firework.fw_id] = []
        for fw_id in before:
            links[fw_id].append(firework.fw_id)
    folder = campaign_folder(campaign_id)
    if fireworks:  # no job is planned if the studies' packages are missing
        launchpad.add_wf(Workflow(fireworks, links, folder, {"campaign_folder": folder}))


def remove_workflow(launchpad: LaunchPad, campaign_id: str) -> None:
    ids = launchpad.fireworks.distinct("fw_id", fireworks_of([campaign_id]))
    launchpad.launches.delete_many({"fw_id": {"$in": ids}})
    launchpad.fireworks.delete_many(fireworks_of([campaign_id]))
    launchpad.workflows.delete_many(workflows_of([campaign_id]))


def clear_stale_lock(launchpad: LaunchPad, campaign_id: str) -> None:
    """Free a workflow whose lock a killed process still holds. `reconcile` finishes its update."""
    clear_if_stale(launchpad, workflows_of([campaign_id]))


def _delete(launchpad: LaunchPad, which: Document) -> None:
    if ids := launchpad.fireworks.distinct("fw_id", which):
        # A worker still needs the launch that it is in.
        ended = {"fw_id": {"$in": ids}, "state": {"$in": ["COMPLETED", "FIZZLED"]}}
        launchpad.launches.delete_many(ended)
        launchpad.fireworks.delete_many(which)


def _fireworks(launchpad: LaunchPad, campaign_id: str, edition: str | None) -> dict[str, Document]:
    current = fireworks_of([campaign_id]) | {"$nor": [outdated_fireworks(campaign_id, edition)]}
    found = launchpad.fireworks.find(current, ["fw_id", "state", "name"])
    return {firework["name"]: firework for firework in found}


def _new_fireworks(
    store: Store, campaign_id: str, ids: dict[str, int], edition: str | None
) -> Iterator[tuple[Firework, list[int]]]:
    """For the jobs not in `ids`, each with the ids that it waits for. Their ids are negative."""
    waits_for: dict[str, list[str]] = {}
    for collection in _queued(edition):
        if store.database[collection].find_one({"campaign_id": campaign_id}, ["_id"]):
            waits_for |= driver_for(collection).prerequisites(store, campaign_id)
    new = [identifier for identifier in waits_for if identifier not in ids]
    ids = ids | {identifier: order - len(new) for order, identifier in enumerate(new)}
    for identifier in new:
        spec = {JOB_ID: identifier, "_add_launchpad_and_fw_id": True}
        if edition and collection_of(identifier) == RUNGS:
            spec[_EDITION] = edition
        firework = Firework(RunJob(), spec=spec, name=identifier, fw_id=ids[identifier])
        yield firework, [ids[before] for before in waits_for[identifier]]


def _queued(edition: str | None) -> tuple[str, ...]:
    """The collections whose jobs are to have fireworks."""
    return (JOBS,) if edition is None else (RUNGS, JOBS)


def _extended(store: Store, campaign_id: str, known: Mapping[str, Document]) -> set[str]:
    """The jobs that had ended, and of which their study now wants more."""
    waiting = store.database.jobs.distinct("_id", {"campaign_id": campaign_id, "state": "waiting"})
    return {x for x in waiting if x in known and known[x]["state"] == "COMPLETED"}


def _at_odds(store: Store, launchpad: LaunchPad, campaign_id: str) -> bool:
    """It may also be so for a moment while all is well."""
    workflow = launchpad.workflows.find_one(workflows_of([campaign_id])) or {}
    edition, own = store.rungs_edition(campaign_id), {"campaign_id": campaign_id}
    known = _fireworks(launchpad, campaign_id, edition)
    states = {found["fw_id"]: found["state"] for found in known.values()}
    counts = {name: store.database[name].count_documents(own) for name in _queued(edition)}
    noted = {int(fw_id): state for fw_id, state in workflow.get("fw_states", {}).items()}
    parents = {int(fw_id): ids for fw_id, ids in workflow.get("parent_links", {}).items()}
    return (
        noted != states
        or sum(counts.values()) > len(states)
        or bool(
            edition != "" and launchpad.fireworks.find_one(outdated_fireworks(campaign_id, edition))
        )
        or bool(counts[JOBS] and _extended(store, campaign_id, known))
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
