"""Make a campaign's documents again from its folder, which is the record."""

from collections.abc import Callable
from contextlib import suppress

from fireworks import LaunchPad

from aimd_flows.campaigns.plan import make_plan
from aimd_flows.campaigns.stored_spec import require_valid, require_valid_rung_file
from aimd_flows.errors import InputError, RunError
from aimd_flows.execution.workflow import add_workflow, reconcile, remove_workflow
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.revision import continues
from aimd_flows.spec.rungs import Rung, first_rungs
from aimd_flows.store.campaign_folder import upgrade_campaign
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.home import read_campaign
from aimd_flows.store.leases import Lease, lease_if_free
from aimd_flows.store.rung_file import read_rung_file
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.store.set_aside import save_documents
from aimd_flows.studies.advancing import advance
from aimd_flows.studies.ladder.results.decisions import decisions, remove_decision
from aimd_flows.studies.ladder.results.documents import reset_rung
from aimd_flows.studies.ladder.results.summary import store_summary
from aimd_flows.studies.ladder.runs.concluding import conclude, counts
from aimd_flows.studies.ladder.runs.lost_rungs import is_lost, lost_advice
from aimd_flows.studies.ladder.runs.registering import register
from aimd_flows.studies.ladder.runs.target_errors import prolonged

Say = Callable[[str], None]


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
            _drop_outdated_decisions(store, campaign_id)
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
        faults += not _read_folder(store, spec, document, bool(origin), say)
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
    elif _has_every_plan(store, spec):
        return
    say(f"The folder of {spec.name} is ahead of the database, which is brought up to date.")
    rebuild(store, launchpad, campaign_id, say)


def _has_every_plan(store: Store, spec: CampaignSpec) -> bool:
    documents = store.rungs({"campaign_id": spec.id}, ["plan", "state"])
    if {rung_id(spec.id, rung.key) for rung in first_rungs(spec)} - {x["_id"] for x in documents}:
        return False
    for document in documents:
        with suppress(RunError, ValueError):  # its worker will report a damaged file
            plan = read_rung_file(store.home.job_path(document["_id"])).get("plan")
            if plan and document["state"] != "running" and Rung(**plan) != Rung(**document["plan"]):
                return False
    return True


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


def _drop_outdated_decisions(store: Store, campaign_id: str) -> None:
    """A search that had ended may have been reopened since."""
    for end in decisions(store, campaign_id=campaign_id, rung=None):
        recorded = read_rung_file(store.home.job_path(end["_id"]))
        if "decision" in recorded and (recorded["decision"] or {}).get("reason") != end["reason"]:
            remove_decision(store, end["_id"])


def _read_folder(
    store: Store, spec: CampaignSpec, document: Document, imported: bool, say: Say
) -> bool:
    """Say whether it could be read."""
    path = store.home.job_path(document["_id"])
    if not path.is_dir():
        if document["steps"]:
            say(lost_advice(document))
        return True
    with lease_if_free(path) as lease:
        if lease is None:  # its worker keeps the documents up to date
            return True
        try:
            _follow_folder(store, spec, document, lease, imported, say)
        except (InputError, RunError) as error:
            reason = str(error).replace(str(lease.path), str(path))
            if document["state"] != "completed":  # whose results came from the whole files
                store.update_job(document["_id"], state="failed", error=reason)
            say(f"{document['_id']}: {reason}")
            return False
    return True


def _follow_folder(
    store: Store, campaign: CampaignSpec, document: Document, lease: Lease, imported: bool, say: Say
) -> None:
    require_valid_rung_file(campaign, lease.folder)
    folder, recorded = RungFolder(lease.path), read_rung_file(lease.path)
    rung = Rung.model_validate(recorded.get("plan") or document["plan"])
    if is_lost(store, document):
        if rung == Rung.model_validate(document["plan"]):
            say(lost_advice(document))
            return
        reset_rung(store, campaign, rung, document)  # `retry` has set it aside
    folder.require_checkpoint()
    folder.require_whole()
    spec, commit, error = rung.own_spec(campaign), folder.last_commit(), recorded.get("error")
    if document["state"] == "completed" and commit.step == rung.steps == document["steps"]:
        return
    finished = commit.step >= rung.steps and not error and not recorded.get("cut_short")
    if finished and not imported:
        finished = not prolonged(rung, spec.dynamics, folder.series(), spec.structure.atoms)
    unfinished = "failed" if error else "interrupted" if commit.step else "waiting"
    if finished or imported and commit.step:
        conclude(store, spec, rung, folder, "completed" if finished else unfinished)
        store.update_job(document["_id"], error=error)
    else:
        if commit.step:
            store_summary(store, spec, rung, folder, final=False)
        was_completed = document["state"] == "completed" or document.get("extended", False)
        store.update_job(
            document["_id"],
            state=unfinished,
            error=error,
            extended=recorded.get("extended", False) or was_completed,
            plan=rung.model_dump(),
            planned_steps=rung.steps,
            provenance=recorded.get("provenance", []),
            **counts(commit),
        )
    if commit.step or error:
        say(f"Read {document['_id']}")
