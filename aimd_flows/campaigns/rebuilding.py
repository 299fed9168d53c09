"""Make a campaign's documents again from its folder, which is the record."""

from contextlib import suppress

from fireworks import LaunchPad

from aimd_flows.campaigns.plan import make_plan
from aimd_flows.campaigns.stored_spec import require_valid, require_valid_rung_file
from aimd_flows.errors import InputError, RunError
from aimd_flows.execution.launchpad import workflows_of
from aimd_flows.execution.workflow import add_workflow, reconcile, remove_workflow
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.revision import continues
from aimd_flows.store.campaign_folder import upgrade_campaign
from aimd_flows.store.documents import Store
from aimd_flows.store.home import read_campaign
from aimd_flows.store.set_aside import save_documents
from aimd_flows.studies.advancing import advance
from aimd_flows.studies.ladder.rebuilding import (
    drop_outdated_decisions,
    has_every_plan,
    read_rung_folder,
)
from aimd_flows.studies.ladder.runs.registering import register
from aimd_flows.text_files import Say


def rebuild(store: Store, launchpad: LaunchPad, campaign_id: str, say: Say) -> int:
    """No step is run. Gives the number of rungs whose folders could not be read."""
    upgrade_campaign(store.home.campaign_folder(campaign_id))
    spec, costs = store.home.spec(campaign_id, with_contents=False), dict[str, float]()
    origin = read_campaign(store.home.campaign_file(campaign_id)).get("origin")
    require_valid(spec, runnable=not origin)
    if known := store.find_campaign(campaign_id):
        same_import = origin is not None and known.get("origin") == origin
        if same_import or continues(CampaignSpec(**known["spec"]), spec):
            store.replace_spec(spec)
            drop_outdated_decisions(store, campaign_id)
        else:
            _forget(store, launchpad, campaign_id, say)
    if origin:
        store.add_imported_campaign(spec, origin)
    else:
        with suppress(InputError, RunError):  # its engine need not be able to run here
            costs = make_plan(store.home.spec(campaign_id)).seconds_per_step
    register(store, spec, costs)
    faults = 0
    for document in store.rungs({"campaign_id": campaign_id}):
        if not read_rung_folder(store, spec, document, bool(origin), require_valid_rung_file, say):
            faults += 1
    if not origin:
        advance(store, campaign_id)
        add_workflow(store, launchpad, campaign_id)
        reconcile(store, launchpad, campaign_id)
    return faults


def catch_up(store: Store, launchpad: LaunchPad, campaign_id: str, say: Say) -> None:
    """Rebuild a campaign whose folder has been revised since the database last heard of it."""
    if (known := store.find_campaign(campaign_id)) is None:
        return
    spec = store.home.spec(campaign_id, with_contents=False)
    stored = CampaignSpec(**known["spec"])
    if spec.changes_from(stored) or len(spec.earlier) != len(stored.earlier):
        if not continues(stored, spec):
            raise InputError(
                f"{store.home.campaign_folder(campaign_id)} is older than the database's "
                f"{spec.name}, or another campaign. `aimd-flows database rebuild` makes the "
                "database follow the folder."
            )
    elif has_every_plan(store, spec):
        if spec.studies and not launchpad.workflows.count_documents(workflows_of([campaign_id])):
            advance(store, campaign_id)  # their packages were missing when it was imported
            add_workflow(store, launchpad, campaign_id)
        return
    say(f"The folder of {spec.name} is ahead of the database, which is brought up to date.")
    rebuild(store, launchpad, campaign_id, say)


def _forget(store: Store, launchpad: LaunchPad, campaign_id: str, say: Say) -> None:
    """The database has a later state of the campaign, or another one of the same name."""
    if other := store.other_home_of(campaign_id):
        raise InputError(
            f"name: the database's campaign of this name is in {other.path}, and has other "
            "settings. Use another database for this home."
        )
    store.note_dead_workers()
    if store.jobs({"campaign_id": campaign_id, "state": "running"}, []):
        raise InputError("It is running under other settings. Use `aimd-flows stop` first.")
    kept = save_documents(store, campaign_id)
    remove_workflow(launchpad, campaign_id)
    store.remove_campaign(campaign_id)
    say(f"{campaign_id}: the folder replaces what the database held, which is kept in {kept}")
