"""Bring the documents of a campaign's studies and jobs up to what their plans now ask for."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from aimd_flows.errors import Interrupted, RunError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.model import model_label
from aimd_flows.store.documents import SUPERSEDED, Document, Store, job_id, now
from aimd_flows.store.home import SCHEMA_VERSION, STUDIES
from aimd_flows.store.leases import lease_if_free
from aimd_flows.store.studies import COMPLETED, FAILED, UNFINISHED, save_study
from aimd_flows.studies.protocol import Job, Shown, Summary, plain
from aimd_flows.studies.replay import Progress, Replay, replay_studies
from aimd_flows.studies.study_folder import keep_results, kept_results

_RUNG_WAIT_SECONDS = 2.0


def advance(store: Store, campaign_id: str, should_stop: Callable[[], bool] = bool) -> None:
    """Safe to repeat. All that it stores follows from the folders, so it also rebuilds."""
    while not try_to_advance(store, campaign_id, should_stop):
        if should_stop():
            raise Interrupted("Stopped while waiting for a rung to stop.")
        time.sleep(_RUNG_WAIT_SECONDS)


def try_to_advance(store: Store, campaign_id: str, should_stop: Callable[[], bool]) -> bool:
    """False if a rung that is running on an outdated potential has yet to stop."""
    home = store.home_of(campaign_id)
    if not home.spec(campaign_id, with_contents=False).studies:
        return True
    folder = home.folder("campaigns", campaign_id, STUDIES)
    with _planning_alone(folder, should_stop):
        campaign = home.spec(campaign_id)  # an `extend` may have changed it meanwhile
        replays = replay_studies(campaign, folder, keep=True)
        for place, (name, replay) in enumerate(replays.items()):
            (folder / name).mkdir(exist_ok=True)
            _store_jobs(store, campaign, place, replay)
            own = {"campaign": campaign.name, "campaign_id": campaign_id, "order": place}
            fields = _study_fields(replay.progress)
            if replay.installed:
                keep_results(folder / name, fields if fields["state"] == COMPLETED else None)
            elif kept := kept_results(folder / name):
                fields = {key: kept.get(key, value) for key, value in fields.items()}
            save_study(store, f"{campaign_id}/{name}", own | fields)
        if (learning := campaign.ladders_study) is None:
            return True
        from aimd_flows.studies.ladder.runs.redoing import follow_potential  # slow to import

        unfenced = Store(store.database, home)  # a job's own store writes to no rung
        return follow_potential(unfenced, campaign, replays[learning.name].ladders_engine)


@contextmanager
def _planning_alone(folder: Path, should_stop: Callable[[], bool]) -> Iterator[None]:
    """Or a slow planner could store an older state over a newer one."""
    while True:
        with lease_if_free(folder / ".planning") as lease:
            if lease:
                yield
                return
        if should_stop():
            raise Interrupted("Stopped while waiting to plan.")
        time.sleep(0.01 + time.monotonic() % 0.03)  # so that two do not keep meeting


def _store_jobs(store: Store, campaign: CampaignSpec, place: int, replay: Replay) -> None:
    study, jobs = replay.progress.name, store.database.jobs
    found = jobs.find({"campaign_id": campaign.id, "study": study})
    known = {document["plan"]["key"]: document for document in found}
    latest = {job.name: key for key, job in replay.jobs.items()}
    for number, (key, job) in enumerate(replay.jobs.items()):
        saved, document = replay.states[key], known.pop(key, None)
        fields: Document = {"planned_steps": job.length}
        if key not in replay.pending:
            state = COMPLETED if latest[job.name] == key else SUPERSEDED
            fields |= {"state": state, "error": None, "steps": job.length}
            fields["wall_time_s"] = saved.seconds
        elif document is None or document["state"] in (COMPLETED, SUPERSEDED):
            fields |= {"state": FAILED if saved.error else "waiting", "error": saved.error}
            fields |= {"steps": min(saved.items, job.length), "wall_time_s": saved.seconds}
        if document is None:
            new = _new_job(campaign, study, job) | {"order": place + number / (number + 1)}
            identifier = job_id(campaign.id, study, key)
            jobs.update_one({"_id": identifier}, {"$setOnInsert": new | fields}, upsert=True)
        else:
            _update_unless_running(store, document, fields)
    if replay.is_whole:
        for document in known.values():
            _update_unless_running(store, document, {"state": SUPERSEDED})
            if document["state"] == "running" and not document.get("outdated"):
                jobs.update_one({"_id": document["_id"]}, {"$set": {"outdated": True}})


def _update_unless_running(store: Store, document: Document, fields: Document) -> None:
    """A job's own worker plans again when it is done."""
    if document["state"] != "running" and any(document[key] != x for key, x in fields.items()):
        unchanged = {"_id": document["_id"], "state": document["state"]}
        store.database.jobs.update_one(unchanged, {"$set": fields | {"updated": now()}})


def _new_job(campaign: CampaignSpec, study: str, job: Job) -> Document:
    return {
        "schema": SCHEMA_VERSION,
        "campaign": campaign.name,
        "campaign_id": campaign.id,
        "study": study,
        "plan": {"key": job.key, "name": job.name, "parent": None},
        "engine": job.engine["name"],
        "estimated_seconds_per_step": job.seconds_per_item,
        "worker": None,
        "live": None,
        "updated": now(),
    }


def _provisional(shown: Shown) -> Document:
    """In a summary's form, with no values. What cannot be stored must not stop the study."""
    try:
        return Summary({}, figures=list(shown.figures), tables=list(shown.tables)).stored()
    except (RunError, TypeError, ValueError) as error:
        return {"warnings": [f"Its provisional figures and tables cannot be shown. {error}"]}


def _study_fields(progress: Progress) -> Document:
    summary = progress.summary or _provisional(progress.shown)
    return {
        "kind": progress.kind,
        "name": progress.name,
        "state": FAILED if progress.error else COMPLETED if progress.summary else UNFINISHED,
        "error": progress.error,
        "model": model_label(progress.engine),
        "warnings": list(dict.fromkeys([*progress.warnings, *summary.get("warnings", ())])),
        "values": plain(summary.get("values", {})),
        "figures": plain(summary.get("figures", [])),
        "tables": plain(summary.get("tables", [])),
        "methods": summary.get("methods", ""),
        "parts": [_study_fields(part) for part in progress.parts],
    }
