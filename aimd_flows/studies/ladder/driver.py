"""A ladder's rungs as the jobs that workers and queues see. See `execution/drivers.py`."""

from collections.abc import Callable
from pathlib import Path

from aimd_flows.execution.outcomes import recording_the_outcome, retry_through_outages
from aimd_flows.store.documents import Store, rung_id
from aimd_flows.store.leases import leasing
from aimd_flows.store.rung_file import update_rung_file
from aimd_flows.store.rung_folder import RungFolder

_PLAN_FIELDS = [
    f"plan.{name}" for name in ("parent", "role", "ladder", "replica", "exploring_atoms")
]


def run(store: Store, identifier: str, should_stop: Callable[[], bool]) -> bool:
    from aimd_flows.studies.ladder.runs.frozen_potential import AwaitsPotential
    from aimd_flows.studies.ladder.runs.runner import run_rung  # a supervisor needs no engine

    try:
        searching = run_rung(store, identifier, should_stop).role is not None
    except AwaitsPotential:
        from aimd_flows.studies.advancing import try_to_advance

        campaign_id = identifier.partition("/")[0]
        retry_through_outages(lambda: try_to_advance(store, campaign_id, should_stop), should_stop)
        return True
    if searching:
        continue_search(store, identifier, should_stop)
    return searching


def continue_search(store: Store, identifier: str, should_stop: Callable[[], bool]) -> None:
    """Add the rung that follows this one, unless an earlier launch has."""
    from aimd_flows.studies.ladder.runs.searching import plan_next_rung

    with (
        leasing(store.home_of(identifier.partition("/")[0]).job_path(identifier)) as lease,
        recording_the_outcome(store, identifier, lease, should_stop),
    ):
        retry_through_outages(lambda: plan_next_rung(store, identifier, lease.path), should_stop)


def prerequisites(store: Store, campaign_id: str) -> dict[str, list[str]]:
    rungs = store.rungs({"campaign_id": campaign_id}, _PLAN_FIELDS)
    exploring = [rung["_id"] for rung in rungs if rung["plan"].get("exploring_atoms")]
    latest: dict[tuple[str, int], str] = {}
    found: dict[str, list[str]] = {}
    for rung in rungs:
        plan, identifier = rung["plan"], rung["_id"]
        before = rung_id(campaign_id, plan["parent"]) if plan["parent"] else None
        search = plan["ladder"], plan["replica"]
        if plan["role"]:  # a search's rung follows the one before it, whichever it continues from
            before = latest.get(search, before)
        if before:
            found[identifier] = [before]
        else:  # the potential must have learned before anything is measured with it
            found[identifier] = [] if plan.get("exploring_atoms") else exploring
        latest[search] = identifier
    return found


def saved_steps(folder: Path) -> int:
    return RungFolder(folder).last_commit().step


def note_failure(folder: Path, reason: str) -> None:
    update_rung_file(folder, error=reason)
