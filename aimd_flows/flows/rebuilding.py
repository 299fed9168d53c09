"""Make a campaign's documents again from its folder, which is the record."""

from collections.abc import Callable
from contextlib import suppress

from fireworks import LaunchPad

from aimd_flows.errors import InputError, RunError
from aimd_flows.flows.plan import make_plan
from aimd_flows.flows.submit import require_unchanged
from aimd_flows.flows.target_errors import prolonged
from aimd_flows.flows.workflow import add_workflow, align
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.campaign_folder import upgrade_campaign
from aimd_flows.store.claims import Claim, claim_if_free
from aimd_flows.store.concluding import conclude, counts
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.home import read_campaign
from aimd_flows.store.registering import register
from aimd_flows.store.rung_file import read_rung_file
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.store.summary import store_summary


def rebuild(
    store: Store, launchpad: LaunchPad, campaign_id: str, say: Callable[[str], None]
) -> int:
    """No step is run. Gives the number of rungs whose folders could not be read."""
    upgrade_campaign(store.home.campaign_folder(campaign_id))
    spec, costs = store.home.spec(campaign_id), dict[str, float]()
    if known := store.find_campaign(campaign_id):
        require_unchanged(spec, CampaignSpec.model_validate(known["spec"]))
    if origin := read_campaign(store.home.campaign_file(campaign_id)).get("origin"):
        store.add_imported_campaign(spec, origin)
    else:
        with suppress(InputError):  # its engine need not be installed here
            costs = make_plan(spec).seconds_per_step
    register(store, spec, costs)
    faults = 0
    for document in store.rungs({"campaign_id": campaign_id}):
        if not (path := store.home.rung_path(document["_id"])).is_dir():
            continue
        with claim_if_free(path) as claim:
            try:
                if claim and _catch_up(store, spec, document, claim, imported=bool(origin)):
                    say(f"Read {document['_id']}")
            except (InputError, RunError) as error:
                reason, faults = (
                    str(error).replace(str(claim and claim.path), str(path)),
                    faults + 1,
                )
                store.update_rung(document["_id"], state="failed", error=reason)
                say(f"{document['_id']}: {reason}")
    if not origin:
        add_workflow(store, launchpad, campaign_id)
        align(store, launchpad, campaign_id)
    return faults


def _catch_up(
    store: Store, campaign: CampaignSpec, document: Document, claim: Claim, imported: bool
) -> bool:
    folder, recorded = RungFolder(claim.path), read_rung_file(claim.path)
    rung, commit = (
        Rung.model_validate(recorded.get("plan") or document["plan"]),
        folder.last_commit(),
    )
    spec, error = rung.own_spec(campaign), recorded.get("error")
    if document["state"] == "completed" and (commit.step, rung.steps) == (document["steps"],) * 2:
        return False
    finished = commit.step >= rung.steps and not error and not recorded.get("cut_short")
    if finished and not imported:
        finished = not prolonged(rung, spec.dynamics, folder.series(), spec.structure.atoms)
    if finished or imported and commit.step:
        unfinished = "failed" if error else "interrupted"
        conclude(store, spec, rung, folder, "completed" if finished else unfinished)
        store.update_rung(document["_id"], error=error)
        return True
    if commit.step:
        store_summary(store, spec, rung, folder, final=False)
    store.update_rung(
        document["_id"],
        state="failed" if error else "interrupted" if commit.step else "waiting",
        error=error,
        extended=recorded.get("extended", False),
        plan=rung.model_dump(),
        planned_steps=rung.steps,
        provenance=recorded.get("provenance", []),
        **counts(commit),
    )
    return bool(commit.step or error)
