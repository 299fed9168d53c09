"""How far a campaign has come, from the documents of its jobs and studies alone."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable
from datetime import UTC, datetime
from typing import Any, NamedTuple

from aimd_flows.engines.registry import theory_of
from aimd_flows.spec.rungs import wall_seconds
from aimd_flows.store.documents import RUNGS, SUPERSEDED, Document, Store, collection_of, rung_id
from aimd_flows.store.studies import with_states

STATES = ("waiting", "running", "interrupted", "completed", "failed")
PROGRESS_FIELDS = (
    *("campaign_id", "study", "plan.name", "plan.parent", "state", "updated", "live"),
    *("steps", "planned_steps", "wall_time_s", "estimated_seconds_per_step", "summary.too_short"),
)
_STUDY_FIELDS = ("campaign_id", "name", "kind", "state", "error", "model")


class Standing(NamedTuple):
    campaign: Document
    rungs: list[Document]
    searches_ended: int
    study_jobs: list[Document]  # but those that are superseded
    studies: list[Document]  # without their summaries

    @property
    def jobs(self) -> list[Document]:
        return self.rungs + self.study_jobs

    @property
    def searching(self) -> bool:
        """Whether a search has yet to end, and so will add rungs."""
        spec = self.campaign["spec"]
        searches = spec["replicas"] * sum(bool(ladder["search"]) for ladder in spec["ladders"])
        return self.searches_ended < searches

    @property
    def record(self) -> dict[str, Any]:
        """One object of `status --json`."""
        spec, states = self.campaign["spec"], Counter(study["state"] for study in self.studies)
        engines = _engines_used(spec)
        record: dict[str, Any] = {
            "campaign": self.campaign["name"],
            "engine": " and ".join(engines),
        }
        record["theory"] = " and ".join(dict.fromkeys(map(theory_of, engines)))
        record |= progress(self.jobs) | {
            "searching": self.searching,
            "studies": len(spec.get("studies", ())),
            "studies_completed": states["completed"],
            "studies_failed": states["failed"],
        }
        more_to_plan = self.searching or record["studies_completed"] < record["studies"]
        if states["failed"] and record["state"] != "running":  # a plan can fail between jobs
            record["state"] = "failed"
        elif more_to_plan and record["state"] == "completed":
            record["state"] = "waiting"
        if self.campaign.get("stopped") and record["state"] in ("waiting", "interrupted"):
            record["state"] = "stopped"
        return record


def _engines_used(spec: Document) -> list[str]:
    """The campaign's own is not among them if every study has another."""
    used = [spec["engine"]] if spec["ladders"] else []
    for study in spec.get("studies", ()):
        if study["engine"] or not study["source"]:
            used.append(study["engine"] or spec["engine"])
    return list(dict.fromkeys(engine["name"] for engine in used))


def standings(store: Store) -> list[Standing]:
    campaigns = store.campaigns()
    rungs = _by_campaign(store.rungs({"state": {"$ne": SUPERSEDED}}, PROGRESS_FIELDS))
    jobs, studies = map(_by_campaign, _jobs_and_studies(store, campaigns))
    ended = _searches_ended(store, {})
    by_id = {campaign["_id"]: campaign for campaign in campaigns}
    return [Standing(x, rungs[i], ended[i], jobs[i], studies[i]) for i, x in by_id.items()]


def standing_of(store: Store, campaign: Document, rungs: list[Document]) -> Standing:
    """`rungs` are all of the campaign's, with at least `PROGRESS_FIELDS`."""
    ended = _searches_ended(store, {"campaign_id": campaign["_id"]})
    return Standing(campaign, rungs, ended[campaign["_id"]], *_jobs_and_studies(store, [campaign]))


def _jobs_and_studies(
    store: Store, campaigns: list[Document]
) -> tuple[list[Document], list[Document]]:
    ids = [campaign["_id"] for campaign in campaigns if campaign["spec"].get("studies")]
    if not ids:
        return [], []
    own = {"campaign_id": {"$in": ids}}
    current = own | {"state": {"$ne": SUPERSEDED}}
    jobs = list(store.database.jobs.find(current, [*PROGRESS_FIELDS, "error"]).sort("order"))
    studies = store.database.studies.find(own, _STUDY_FIELDS).sort("order")
    return jobs, with_states(studies, jobs)


def _by_campaign(documents: Iterable[Document]) -> dict[str, list[Document]]:
    grouped = defaultdict(list)
    for document in documents:
        grouped[document["campaign_id"]].append(document)
    return grouped


def _searches_ended(store: Store, query: Document) -> Counter[str]:
    """By campaign id. A search's last decision names no rung."""
    found = store.database.decisions.find(query | {"rung": None}, ["campaign_id"])
    return Counter(decision["campaign_id"] for decision in found)


def blocked_by(rungs: list[Document]) -> dict[str, str]:
    """The ids of the rungs that cannot start, each with that of the failed rung it comes from."""
    causes = {rung["_id"]: rung["_id"] for rung in rungs if rung["state"] == "failed"}
    if not causes:
        return {}
    for rung in rungs:  # parents come first
        if rung["state"] in ("waiting", "interrupted") and _parent_id(rung) in causes:
            causes[rung["_id"]] = causes[_parent_id(rung)]
    return {blocked: cause for blocked, cause in causes.items() if blocked != cause}


def _parent_id(rung: Document) -> str:
    return rung_id(rung["campaign_id"], rung["plan"]["parent"] or "")


def silent_seconds(job: Document) -> float | None:
    """How long ago a running job's worker last reported."""
    if job["state"] != "running":
        return None
    return (datetime.now(UTC) - job["updated"].replace(tzinfo=UTC)).total_seconds()


def steps_now(job: Document) -> int:
    """Counting the steps that a running job has taken since its checkpoint."""
    return max(job["steps"], (job["live"] or {}).get("step", 0))


def progress(jobs: list[Document]) -> dict[str, Any]:
    """Rungs count as jobs too. The steps of any other job are its items."""
    rungs = [job for job in jobs if collection_of(job["_id"]) == RUNGS]
    counts, rung_counts = (Counter(job["state"] for job in own) for own in (jobs, rungs))
    blocked = blocked_by(rungs)
    if counts["completed"] == len(jobs):
        state = "completed"
    else:
        state = next((s for s in ("running", "failed", "interrupted") if counts[s]), "waiting")
    return {
        "state": state,
        "rungs": len(rungs),
        **{f"rungs_{name}": rung_counts[name] for name in STATES},
        "rungs_blocked": len(blocked),
        "rungs_too_short": sum(
            r["state"] == "completed" and r.get("summary", {}).get("too_short", False)
            for r in rungs
        ),
        "steps": sum(map(steps_now, jobs)),
        "planned_steps": sum(job["planned_steps"] for job in jobs),
        "time_left_s": _seconds_left(jobs, blocked, max(1, counts["running"])),
        "jobs": len(jobs),
        **{f"jobs_{name}": counts[name] for name in STATES},
    }


def _seconds_left(jobs: list[Document], blocked: Container[str], workers: int) -> float:
    """The estimated cost of the jobs that can run, scaled by how the estimates have fared."""
    estimated = measured = 0.0
    for job in jobs:
        if not job["estimated_seconds_per_step"]:
            continue
        timed = job["live"] or {"timed_steps": 0, "timed_s": 0.0}
        estimated += (job["steps"] + timed["timed_steps"]) * job["estimated_seconds_per_step"]
        measured += job["wall_time_s"] + timed["timed_s"]
    scale = measured / estimated if estimated else 1.0
    costs = (
        (
            job["_id"],
            _parent_id(job),
            (job["planned_steps"] - steps_now(job)) * job["estimated_seconds_per_step"] * scale,
        )
        for job in jobs
        if job["state"] != "failed" and job["_id"] not in blocked
    )
    return wall_seconds(costs, workers)
