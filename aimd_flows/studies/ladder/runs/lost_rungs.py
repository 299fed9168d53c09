"""Rungs whose steps the database counts, but whose folders have been deleted."""

from collections.abc import Callable

from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.leases import lease_if_free
from aimd_flows.store.rung_file import read_rung_file, update_rung_file
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.store.set_aside import save_documents
from aimd_flows.studies.ladder.results.decisions import decisions
from aimd_flows.studies.ladder.results.documents import reset_rung


def is_lost(store: Store, document: Document) -> bool:
    path = store.home.job_path(document["_id"])
    # A link may lead to a disk that is not mounted just now.
    return bool(document["steps"]) and not path.is_symlink() and not RungFolder(path).has_steps()


def lost_rungs(store: Store, campaign_id: str) -> list[Document]:
    found = store.rungs({"campaign_id": campaign_id, "state": {"$ne": "running"}}, ["steps"])
    return [store.rung(document["_id"]) for document in found if is_lost(store, document)]


def lost_advice(document: Document) -> str:
    return (
        f"{document['_id']}: its folder has been deleted, and its averages are kept. Put it back, "
        "or run the rung anew with `aimd-flows retry`."
    )


def restart_lost(store: Store, campaign_id: str, say: Callable[[str], None]) -> int:
    """Let them wait to run anew, and give their number. Their old results are set aside."""
    restarted, lost = 0, lost_rungs(store, campaign_id)
    if not lost:
        return 0
    spec = store.home.spec(campaign_id, with_contents=False)
    for document in lost:
        identifier = document["_id"]
        with lease_if_free(store.home.job_path(identifier)) as lease:
            if lease is None or not is_lost(store, document):
                continue
            kept = save_documents(store, identifier)
            plan = read_rung_file(lease.path).get("plan") or document["plan"]
            # Verdicts wait for a rung that they had counted.
            awaited = document["state"] == "completed" or document.get("extended", False)
            update_rung_file(lease.path, plan=plan, error=None, extended=awaited)
            for decision in decisions(store, _id=identifier):  # which stands, as its children do
                own = {k: x for k, x in decision.items() if k not in ("_id", "schema", "made")}
                update_rung_file(lease.path, decision=own)
            reset_rung(store, spec, Rung.model_validate(plan), document, extended=awaited)
        say(f"{identifier}: its folder has been deleted, so it runs anew. Old results: {kept}")
        restarted += 1
    return restarted
