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
    fields = ["campaign_id", "study", "plan.name", "state", "error"]
    return with_states(studies, store.database.jobs.find(own, fields).sort("order"))


def with_states(studies: Iterable[Document], jobs: Iterable[Document]) -> list[Document]:
    """Each unfinished study, and each such part, with the state and the error of its jobs."""
    own = defaultdict(list)
    for job in jobs:
        own[job["campaign_id"], job["study"]].append(job)
    return [_with_state(study, own[study["campaign_id"], study["name"]]) for study in studies]


def study_record(study: Document) -> dict[str, Any]:
    """One object of `aimd-flows results`, with the study's parts nested in it."""
    record = {key: study[key] for key in ("kind", "name", "state", "warnings", "error", "model")}
    record |= {key: value for key, value in study["values"].items() if key not in record}
    if study["parts"]:
        record["parts"] = [study_record(part) for part in study["parts"]]
    return record


def _with_state(study: Document, jobs: list[Document], prefix: str = "") -> Document:
    """The names of a part's jobs begin with `prefix`."""
    if study["state"] == COMPLETED:
        return study
    jobs = [job for job in jobs if job["plan"]["name"].startswith(prefix)]
    parts = [_with_state(x, jobs, f"{prefix}{x['name']}.") for x in study.get("parts", ())]
    if study["state"] == FAILED:
        return study | {"parts": parts}
    states = {job["state"] for job in jobs}
    state = next((x for x in ("running", FAILED, "interrupted") if x in states), "waiting")
    error = next((job["error"] for job in jobs if job["state"] == FAILED), None)
    return study | {"state": state, "error": None if prefix else error, "parts": parts}
