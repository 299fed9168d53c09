"""Why rungs failed, which others they block, and the commands that carry them on."""

import re
from collections.abc import Mapping
from typing import Any

from aimd_flows.store.documents import Document, Store
from aimd_flows.store.progress import Standing, blocked_by, silent_seconds
from aimd_flows.studies.ladder.results import listing
from aimd_flows.views.standing import command, interrupted_advice, retry_advice, silence_advice

_MOST_BLOCKED_NAMED = 4
_UNSTABLE = re.compile(r"Non-numeric|Lost atoms|Out of range atoms|simulation unstable|blew up")
_RETRY_IN_GENERAL = re.compile(r"`aimd-flows retry NAME --set dynamics\.timestep=…`")
# For the errors of older versions, which quote LAMMPS and no more.
_WHY_UNSTABLE = (
    "The dynamics blew up. The usual causes are a timestep that is too long for this temperature "
    "or pressure, and atoms that overlap."
)


def failures_of(store: Store, standing: Standing, most: int = 0) -> list[dict[str, Any]]:
    """With `most` of 0, all are listed."""
    if not any(rung["state"] == "failed" for rung in standing.rungs):
        return []
    query = {"campaign_id": standing.campaign["_id"], "state": "failed"}
    failed, blocked = store.rungs(query, ["plan", "error"], limit=most), blocked_by(standing.rungs)
    return [_failure(standing.campaign, rung, blocked) for rung in failed]


def rung_standing(store: Store, campaign: Document, rung: Document) -> dict[str, Any]:
    """Its own `failure`, the id of a failed rung that it is `blocked_by`, or else any `advice`."""
    own, blocked = {"campaign_id": campaign["_id"]}, {}
    if rung["state"] != "completed" and listing.count(store, own | {"state": "failed"}):
        blocked = blocked_by(store.rungs(own, ["campaign_id", "state", "plan.parent"]))
    found: dict[str, Any] = {"failure": None, "blocked_by": None, "advice": None}
    if rung["state"] == "failed":
        found["failure"] = _failure(campaign, rung, blocked)
    elif rung["_id"] in blocked:
        found["blocked_by"] = blocked[rung["_id"]]
    elif rung["state"] == "interrupted":
        found["advice"] = interrupted_advice(campaign, "It", rung["error"])
    else:
        found["advice"] = silence_advice(campaign, silent_seconds(rung))
    return found


def _failure(campaign: Document, rung: Document, blocked: Mapping[str, str]) -> dict[str, Any]:
    error = rung["error"] or "No reason was recorded."
    keys = [other.partition("/")[2] for other, cause in blocked.items() if cause == rung["_id"]]
    retry, reason = command("retry", campaign), error
    if _UNSTABLE.search(error):
        spec = campaign["spec"]
        settings = [*spec.get("earlier", []), spec][rung["plan"].get("revision", 0)]
        retry += f" --set dynamics.timestep={settings['dynamics']['timestep_fs'] / 2:g}fs"
        if "timestep" not in error:
            reason = f"{_WHY_UNSTABLE} ({error})"
        reason = _RETRY_IN_GENERAL.sub(lambda _: f"`{retry}`", reason)
    reason = reason.replace("`aimd-flows retry NAME", f"`{command('retry', campaign)}")
    return {
        "id": rung["_id"],
        "rung": rung["plan"]["key"],
        "error": rung["error"],
        "reason": reason,
        "rungs_blocked": len(keys),
        "blocks": _blocks(keys, searched=bool(rung["plan"]["role"])),
        "advice": retry_advice(campaign, retry),
    }


def _blocks(keys: list[str], searched: bool) -> str:
    parts = keys[:_MOST_BLOCKED_NAMED]
    if len(keys) > len(parts):
        parts.append(f"{len(keys) - len(parts)} more")
    if searched:
        parts.append("the rest of its search")
    if not parts:
        return "It blocks no other rung."
    *most, last = parts
    return f"It blocks {', '.join(most)} and {last}." if most else f"It blocks {last}."
