"""How far a campaign has come, from its rungs' documents alone."""

from collections import Counter, defaultdict
from collections.abc import Container
from datetime import UTC, datetime
from typing import Any, NamedTuple

from aimd_flows.engines.registry import theory_of
from aimd_flows.spec.rungs import wall_seconds
from aimd_flows.store.documents import SUPERSEDED, Document, Store, rung_id

STATES = ("waiting", "running", "interrupted", "completed", "failed")
PROGRESS_FIELDS = (
    *("campaign_id", "plan.parent", "state", "updated", "summary.too_short", "live"),
    *("steps", "planned_steps", "wall_time_s", "estimated_seconds_per_step"),
)


class Standing(NamedTuple):
    campaign: Document
    rungs: list[Document]
    searches_ended: int

    @property
    def searching(self) -> bool:
        """Whether a search has yet to end, and so will add rungs."""
        spec = self.campaign["spec"]
        searches = spec["replicas"] * sum(bool(ladder["search"]) for ladder in spec["ladders"])
        return self.searches_ended < searches

    @property
    def record(self) -> dict[str, Any]:
        engine = self.campaign["spec"]["engine"]["name"]
        names = {"campaign": self.campaign["name"], "engine": engine, "theory": theory_of(engine)}
        record = names | progress(self.rungs) | {"searching": self.searching}
        if self.searching and record["state"] == "completed":
            record["state"] = "waiting"  # for the search to choose its next rung
        halted = self.campaign.get("stopped") and record["state"] in ("waiting", "interrupted")
        return record | ({"state": "stopped"} if halted else {})


def standings(store: Store) -> list[Standing]:
    rungs = defaultdict(list)
    for rung in store.jobs({"state": {"$ne": SUPERSEDED}}, PROGRESS_FIELDS):
        rungs[rung["campaign_id"]].append(rung)
    ended = _searches_ended(store, {})
    return [Standing(x, rungs[x["_id"]], ended[x["_id"]]) for x in store.campaigns()]


def standing_of(store: Store, campaign: Document, rungs: list[Document]) -> Standing:
    ended = _searches_ended(store, {"campaign_id": campaign["_id"]})
    return Standing(campaign, rungs, ended[campaign["_id"]])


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


def silent_seconds(rung: Document) -> float | None:
    """How long ago a running rung's worker last reported."""
    if rung["state"] != "running":
        return None
    return (datetime.now(UTC) - rung["updated"].replace(tzinfo=UTC)).total_seconds()


def steps_now(rung: Document) -> int:
    """Counting the steps that a running rung has taken since its checkpoint."""
    return max(rung["steps"], (rung["live"] or {}).get("step", 0))


def progress(rungs: list[Document]) -> dict[str, Any]:
    counts, blocked = Counter(rung["state"] for rung in rungs), blocked_by(rungs)
    if counts["completed"] == len(rungs):
        state = "completed"
    else:
        state = next((s for s in ("running", "failed", "interrupted") if counts[s]), "waiting")
    return {
        "state": state,
        "rungs": len(rungs),
        **{f"rungs_{name}": counts[name] for name in STATES},
        "rungs_blocked": len(blocked),
        "rungs_too_short": sum(
            r["state"] == "completed" and r.get("summary", {}).get("too_short", False)
            for r in rungs
        ),
        "steps": sum(map(steps_now, rungs)),
        "planned_steps": sum(rung["planned_steps"] for rung in rungs),
        "time_left_s": _seconds_left(rungs, blocked, max(1, counts["running"])),
    }


def _seconds_left(rungs: list[Document], blocked: Container[str], workers: int) -> float:
    """The estimated cost of the rungs that can run, scaled by how the estimates have fared."""
    estimated = measured = 0.0
    for rung in rungs:
        timed = rung["live"] or {"timed_steps": 0, "timed_s": 0.0}
        estimated += (rung["steps"] + timed["timed_steps"]) * rung["estimated_seconds_per_step"]
        measured += rung["wall_time_s"] + timed["timed_s"]
    scale = measured / estimated if estimated else 1.0
    costs = (
        (
            rung["_id"],
            _parent_id(rung),
            (rung["planned_steps"] - steps_now(rung)) * rung["estimated_seconds_per_step"] * scale,
        )
        for rung in rungs
        if rung["state"] != "failed" and rung["_id"] not in blocked
    )
    return wall_seconds(costs, workers)
