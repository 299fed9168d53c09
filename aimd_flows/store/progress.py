"""How far a campaign has come, from its rungs' documents alone."""

from collections import Counter
from typing import Any

from aimd_flows.spec.rungs import wall_seconds
from aimd_flows.store.documents import Document, rung_id
from aimd_flows.store.rows import STATES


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
