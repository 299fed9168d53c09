"""The `studies` collection: where each study stands, and its summary once it has one."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from aimd_flows.store.documents import Document, Store, now
from aimd_flows.store.home import SCHEMA_VERSION, readable

COMPLETED, FAILED, UNFINISHED = "completed", "failed", "unfinished"
#: What only a page needs.
FOR_PAGES = ("figures", "tables")


def save_study(store: Store, identifier: str, content: Mapping[str, Any]) -> None:
    document = {"schema": SCHEMA_VERSION, "updated": now(), **content}
    store.database.studies.replace_one({"_id": identifier}, document, upsert=True)


def study_documents(
    store: Store, campaign_ids: Iterable[str], without: Iterable[str] = ()
) -> list[Document]:
    """In the order of each campaign's file. An unfinished study takes its state from its jobs."""
    own = {"campaign_id": {"$in": list(campaign_ids)}}
    found = store.database.studies.find(own, dict.fromkeys(without, 0) or None)
    studies = [readable(x, f"Study {x['_id']}") for x in found.sort(["campaign", "order"])]
    if all(study["state"] != UNFINISHED for study in studies):
        return studies
    jobs = defaultdict(list)
    for job in store.database.jobs.find(own, ["campaign_id", "study", "state", "error"]):
        jobs[job["campaign_id"], job["study"]].append(job)
    return [_with_state(study, jobs[study["campaign_id"], study["name"]]) for study in studies]


def study_record(study: Document) -> dict[str, Any]:
    """One object of `aimd-flows results`, with the study's parts nested in it."""
    record = {key: study[key] for key in ("kind", "name", "state", "warnings", "error", "model")}
    record |= {key: value for key, value in study["values"].items() if key not in record}
    if study["parts"]:
        record["parts"] = [study_record(part) for part in study["parts"]]
    return record


def _with_state(study: Document, jobs: list[Document]) -> Document:
    if study["state"] != UNFINISHED:
        return study
    states = {job["state"] for job in jobs}
    state = next((x for x in ("running", FAILED, "interrupted") if x in states), "waiting")
    error = next((job["error"] for job in jobs if job["state"] == FAILED), None)
    parts = [_with_state(part, jobs) | {"error": part["error"]} for part in study["parts"]]
    return study | {"state": state, "error": error, "parts": parts}
