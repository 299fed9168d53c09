"""Make the documents of rungs again from their folders."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import Rung, first_rungs
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.leases import Lease, lease_if_free
from aimd_flows.store.rung_file import read_rung_file
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.studies.ladder.results.decisions import decisions, remove_decision
from aimd_flows.studies.ladder.results.documents import reset_rung
from aimd_flows.studies.ladder.results.summary import store_summary
from aimd_flows.studies.ladder.runs.concluding import conclude, counts, is_stored, prolonged
from aimd_flows.studies.ladder.runs.lost_rungs import is_lost, lost_advice
from aimd_flows.text_files import Say


def has_every_plan(store: Store, spec: CampaignSpec) -> bool:
    documents = store.rungs({"campaign_id": spec.id}, ["plan", "state"])
    if {rung_id(spec.id, rung.key) for rung in first_rungs(spec)} - {x["_id"] for x in documents}:
        return False
    for document in documents:
        with suppress(RunError, ValueError):  # its worker will report a damaged file
            plan = read_rung_file(store.home.job_path(document["_id"])).get("plan")
            if plan and document["state"] != "running" and Rung(**plan) != Rung(**document["plan"]):
                return False
    return True


def drop_outdated_decisions(store: Store, campaign_id: str) -> None:
    """A search that had ended may have been reopened since."""
    for end in decisions(store, campaign_id=campaign_id, rung=None):
        recorded = read_rung_file(store.home.job_path(end["_id"]))
        if "decision" in recorded and (recorded["decision"] or {}).get("reason") != end["reason"]:
            remove_decision(store, end["_id"])


def read_rung_folder(
    store: Store,
    spec: CampaignSpec,
    document: Document,
    imported: bool,
    require_valid: Callable[[CampaignSpec, Path], None],
    say: Say,
) -> bool:
    """Say whether it could be read. `require_valid` refuses a folder that is not to be trusted."""
    path = store.home.job_path(document["_id"])
    if not path.is_dir():
        if document["steps"]:
            say(lost_advice(document))
        return True
    with lease_if_free(path) as lease:
        if lease is None:  # its worker keeps the documents up to date
            return True
        try:
            require_valid(spec, lease.folder)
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
    if (
        document["state"] == "completed"
        and commit.step == rung.steps
        and is_stored(document, commit)
    ):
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
            potential=recorded.get("potential"),
            **counts(commit),
        )
    if commit.step or error:
        say(f"Read {document['_id']}")
