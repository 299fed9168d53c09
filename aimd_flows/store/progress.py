"""How far a campaign has come, from its rungs' documents alone."""

from collections import Counter, defaultdict
from datetime import UTC, datetime
from typing import Any, NamedTuple

from aimd_flows.engines.registry import theory_of
from aimd_flows.spec.rungs import wall_seconds
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.rows import STATES

PROGRESS_FIELDS = (
    *("campaign_id", "plan.parent", "state", "updated", "summary.too_short", "live"),
    *("steps", "planned_steps", "wall_time_s", "estimated_seconds_per_step"),
)


class Standing(NamedTuple):
    campaign: Document
    rungs: list[Document]

    @property
    def record(self) -> dict[str, Any]:
        engine = self.campaign["spec"]["engine"]["name"]
        names = {"campaign": self.campaign["name"], "engine": engine, "theory": theory_of(engine)}
        record = names | progress(self.rungs)
        halted = self.campaign.get("stopped") and record["state"] in ("waiting", "interrupted")
        return record | ({"state": "stopped"} if halted else {})


def standings(store: Store) -> list[Standing]:
    rungs = defaultdict(list)
    for rung in store.rungs({}, PROGRESS_FIELDS):
        rungs[rung["campaign_id"]].append(rung)
    return [Standing(campaign, rungs[campaign["_id"]]) for campaign in store.campaigns()]


def silent_seconds(rung: Document) -> float | None:
    """How long ago a running rung's worker last reported."""
    if rung["state"] != "running":
        return None
    return (datetime.now(UTC) - rung["updated"].replace(tzinfo=UTC)).total_seconds()


def steps_now(rung: Document) -> int:
    """Counting the steps that a running rung has taken since its checkpoint."""
    return max(rung["steps"], (rung["live"] or {}).get("step", 0))


def progress(rungs: list[Document]) -> dict[str, Any]:
    counts = Counter(rung["state"] for rung in rungs)
    if counts["completed"] == len(rungs):
        state = "completed"
    else:
        state = next((s for s in ("running", "failed", "interrupted") if counts[s]), "waiting")
    return {
        "state": state,
        "rungs": len(rungs),
        **{f"rungs_{name}": counts[name] for name in STATES},
        "rungs_too_short": sum(
            r["state"] == "completed" and r["summary"]["too_short"] for r in rungs
        ),
        "steps": sum(map(steps_now, rungs)),
        "planned_steps": sum(rung["planned_steps"] for rung in rungs),
        "time_left_s": _seconds_left(rungs, max(1, counts["running"])),
    }


def _seconds_left(rungs: list[Document], workers: int) -> float:
    """Each rung's estimated cost, scaled by how the estimates have fared so far."""
    estimated = measured = 0.0
    for rung in rungs:
        timed = rung["live"] or {"timed_steps": 0, "timed_s": 0.0}
        estimated += (rung["steps"] + timed["timed_steps"]) * rung["estimated_seconds_per_step"]
        measured += rung["wall_time_s"] + timed["timed_s"]
    scale = measured / estimated if estimated else 1.0
    costs = (
        (
            rung["_id"],
            rung_id(rung["campaign_id"], rung["plan"]["parent"] or ""),
            (rung["planned_steps"] - steps_now(rung)) * rung["estimated_seconds_per_step"] * scale,
        )
        for rung in rungs
    )
    return wall_seconds(costs, workers)
