"""Store a campaign and queue its rungs. Doing so again adds only what is missing."""

from filelock import FileLock
from fireworks import Firework, LaunchPad, Workflow

from aimd_flows.errors import InputError
from aimd_flows.flows.launchpad import campaign_folder, fireworks_of, workflows_of
from aimd_flows.flows.plan import Plan
from aimd_flows.flows.recovery import clear_stale_locks
from aimd_flows.flows.tasks import rung_firework
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Store, rung_id
from aimd_flows.store.home import read_json, write_json

_MOST_CHANGES_SHOWN = 20


def submit(plan: Plan, store: Store, launchpad: LaunchPad) -> bool:
    """Say whether the campaign is new. If it is not, its failed rungs are queued again."""
    spec = plan.spec
    with FileLock(store.home.folder("campaigns") / ".submit.lock"):
        known = store.find_campaign(spec.id)
        if known and "origin" in known:
            raise InputError(
                f"name: {spec.name!r} was imported, and is carried on where it was run. Give this "
                "campaign another name (--set name=NEW)."
            )
        if known:
            require_unchanged(spec, known["spec"])
            store = Store(store.database, store.home_of(spec.id))
        campaign_file = store.home.campaign_file(spec.id)
        if campaign_file.exists():
            require_unchanged(spec, read_json(campaign_file)["spec"])
        else:
            store.home.folder("campaigns", spec.id)
            write_json(campaign_file, {"spec": spec.model_dump()})
        store.add_campaign(spec)
        costs = {key: estimate.seconds_per_step for key, estimate in plan.estimates.items()}
        rungs = [rung for rung in plan.rungs if not rung.role or rung.index == 1]
        store.add_rungs(spec, rungs, costs)
        if launchpad.workflows.find_one(workflows_of([spec.id]), {"_id": 1}):
            _retry_failed(spec, store, launchpad)
        else:
            _add_workflow(spec.id, rungs, launchpad)
    return known is None


def require_unchanged(spec: CampaignSpec, stored: dict) -> None:
    if changes := spec.changes_from(CampaignSpec.model_validate(stored)):
        listed = "".join(f"\n  {change}" for change in changes[:_MOST_CHANGES_SHOWN])
        raise InputError(
            f"name: a campaign called {spec.name!r} exists with other settings:{listed}\n"
            "Undo the change to resume it, or give this one another name (--set name=NEW)."
        )


def _add_workflow(campaign_id: str, rungs: list[Rung], launchpad: LaunchPad) -> None:
    launchpad.fireworks.delete_many(fireworks_of([campaign_id]))  # left by an interrupted submit
    fireworks: dict[str | None, Firework] = {}
    # FireWorks numbers them in the reverse order of their making.
    for order, rung in enumerate(rungs):
        identifier, parent = rung_id(campaign_id, rung.key), fireworks.get(rung.parent)
        firework = rung_firework(identifier, parent, searched=bool(rung.role))
        firework.fw_id = order - len(rungs)
        fireworks[rung.key] = firework
    folder = campaign_folder(campaign_id)
    launchpad.add_wf(
        Workflow(list(fireworks.values()), name=folder, metadata={"campaign_folder": folder})
    )


def _retry_failed(spec: CampaignSpec, store: Store, launchpad: LaunchPad) -> None:
    clear_stale_locks(launchpad, [spec.id])
    for firework in list(launchpad.fireworks.find(fireworks_of([spec.id]) | {"state": "FIZZLED"})):
        store.update_rung(firework["spec"]["rung_id"], state="interrupted", error=None)
        launchpad.rerun_fw(firework["fw_id"])
