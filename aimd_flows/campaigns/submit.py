"""Store a campaign and queue its jobs. Doing so again adds only what is missing."""

from pathlib import Path

from fireworks import LaunchPad

from aimd_flows.campaigns.plan import Plan
from aimd_flows.campaigns.rebuilding import catch_up
from aimd_flows.errors import InputError
from aimd_flows.execution.launchpad import fireworks_of
from aimd_flows.execution.workflow import add_workflow, reconcile
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.store.campaign_folder import keep_files, upgrade_campaign, write_campaign
from aimd_flows.store.documents import SUPERSEDED, Store
from aimd_flows.store.home import SERIES, STUDIES
from aimd_flows.store.leases import lease_if_free
from aimd_flows.studies.advancing import advance
from aimd_flows.studies.ladder.results.decisions import undecided
from aimd_flows.studies.ladder.runs.lost_rungs import restart_lost
from aimd_flows.studies.ladder.runs.registering import register
from aimd_flows.text_files import Say, say_nothing

_MOST_CHANGES_SHOWN = 20
_FIELDS = ["campaign_id", "state", "tries", "plan.key", "plan.role"]


def submit(plan: Plan, store: Store, launchpad: LaunchPad, say: Say = say_nothing) -> bool:
    """Say whether the campaign is new. If it is not, its failed jobs are queued again."""
    spec = plan.spec
    with store.home.campaigns_lock():
        known = store.find_campaign(spec.id)
        if known and "origin" in known:
            raise InputError(
                f"name: {spec.name!r} was imported, and is carried on where it was run. Give this "
                "campaign another name (--set name=NEW)."
            )
        if known:
            if not store.homes_of([spec.id]):
                require_unchanged(spec, CampaignSpec.model_validate(known["spec"]))
            store = Store(store.database, store.home_of(spec.id))
        if store.home.campaign_file(spec.id).exists():
            require_unchanged(spec, store.home.spec(spec.id, with_contents=False))
            keep_files(store.home.campaign_folder(spec.id), spec.model_dump())
            upgrade_campaign(store.home.campaign_folder(spec.id))
        else:
            if not known:
                _require_no_runs(store.home.campaign_folder(spec.id))
            source = plan.source._asdict() if plan.source else None
            write_campaign(store.home.folder("campaigns", spec.id), spec, source=source)
        if known:
            catch_up(store, launchpad, spec.id, say)
            restart_lost(store, spec.id, say)
        register(store, store.home.spec(spec.id, with_contents=False), plan.seconds_per_step)
        advance(store, spec.id)
        add_workflow(store, launchpad, spec.id)
        resume(store, launchpad, spec.id, failed_too=True)
    return known is None


def resume(store: Store, launchpad: LaunchPad, campaign_id: str, failed_too: bool) -> None:
    """Undo a stop, start the count of tries afresh, and queue whatever is left to do."""
    store.set_stopped(campaign_id, False)
    advance(store, campaign_id)
    home, jobs = store.home_of(campaign_id), store.jobs({"campaign_id": campaign_id}, _FIELDS)
    ended = fireworks_of([campaign_id]) | {"state": {"$in": ["COMPLETED", "FIZZLED"]}}
    over, again = set(launchpad.fireworks.distinct("name", ended)), []
    awaiting_search = undecided(store, (job for job in jobs if job["plan"].get("role")))
    for job in jobs:
        identifier, state = job["_id"], job["state"]
        if (
            state == "failed"
            and not failed_too
            or state in ("completed", SUPERSEDED)
            and identifier not in awaiting_search
        ):
            continue
        if identifier in over or state == "failed" or job.get("tries"):
            with lease_if_free(home.job_path(identifier)) as lease:
                if lease and (state := store.job(identifier)["state"]) == job["state"]:
                    state = "interrupted" if state == "failed" else state
                    store.update_job(identifier, state=state, error=None, tries=None)
                    if identifier in over:
                        again.append(identifier)
    reconcile(store, launchpad, campaign_id, again)


def _require_no_runs(folder: Path) -> None:
    """Or their steps would be reported under the new campaign's model."""
    if any(folder.glob(f"*/{SERIES}")) or any(folder.glob(f"{STUDIES}/*/*")):
        raise InputError(
            f"name: {folder} holds earlier runs, but no campaign.json to say what made them. "
            "Restore that file, move the folder away, or give this campaign another name "
            "(--set name=NEW)."
        )


def require_unchanged(spec: CampaignSpec, stored: CampaignSpec) -> None:
    if changes := spec.changes_from(stored):
        raise InputError(
            f"name: a campaign called {spec.name!r} exists with other settings:{listed(changes)}\n"
            "Carry it on as it is with `work`, change it with `extend` or `retry`, or give this "
            "one another name (--set name=NEW)."
        )


def listed(changes: list[str]) -> str:
    return "".join(f"\n  {change}" for change in changes[:_MOST_CHANGES_SHOWN])
