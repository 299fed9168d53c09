"""Where a campaign or a rung stands: what holds it up, and the commands that carry it on."""

import re
import shlex
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from aimd_flows.store.documents import Document, Store
from aimd_flows.store.progress import Standing, blocked_by, silent_seconds
from aimd_flows.studies.ladder.results import listing
from aimd_flows.views.formats import duration

#: A worker that has said nothing for this long has probably been killed.
SILENCE_SECONDS = 120
_IDLE_SECONDS = 30  # longer than the pause between one rung and the next
_MOST_BLOCKED_NAMED = 4
_IMPORTED = "It was imported. Carry it on where it ran, and import it again."
_UNSTABLE = re.compile(r"Non-numeric|Lost atoms|Out of range atoms|simulation unstable|blew up")
_RETRY_IN_GENERAL = re.compile(r"`aimd-flows retry NAME --set dynamics\.timestep=…`")
# For the errors of older versions, which quote LAMMPS and no more.
_WHY_UNSTABLE = (
    "The dynamics blew up. The usual causes are a timestep that is too long for this temperature "
    "or pressure, and atoms that overlap."
)


def campaign_summary(store: Store, standing: Standing, most_failures: int = 0) -> dict[str, Any]:
    """What `status --json` gives, and more. With `most_failures` of 0, all are listed."""
    document, record = standing.campaign, standing.record
    spec, failures = document["spec"], []
    if record["rungs_failed"]:
        query = {"campaign_id": document["_id"], "state": "failed"}
        failed = store.rungs(query, ["plan", "error"], limit=most_failures)
        blocked = blocked_by(standing.rungs)
        failures = [_failure(document, rung, blocked) for rung in failed]
    silent_s = max(filter(None, map(silent_seconds, standing.rungs)), default=None)
    return record | {
        "id": document["_id"],
        "description": spec["description"],
        "elements": spec["structure"]["elements"],
        "atoms": spec["structure"]["atoms"],
        "searched": any(ladder["search"] for ladder in spec["ladders"]),
        "silent_s": silent_s,
        "failures": failures,
        "advice": _campaign_advice(store, standing, record["state"], silent_s),
    }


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
        found["advice"] = _interrupted(campaign, "It", rung["error"])
    else:
        found["advice"] = _silent(campaign, silent_seconds(rung))
    return found


def _failure(campaign: Document, rung: Document, blocked: Mapping[str, str]) -> dict[str, Any]:
    error = rung["error"] or "No reason was recorded."
    keys = [other.partition("/")[2] for other, cause in blocked.items() if cause == rung["_id"]]
    retry, reason = _command("retry", campaign), error
    if _UNSTABLE.search(error):
        spec = campaign["spec"]
        settings = [*spec.get("earlier", []), spec][rung["plan"].get("revision", 0)]
        retry += f" --set dynamics.timestep={settings['dynamics']['timestep_fs'] / 2:g}fs"
        if "timestep" not in error:
            reason = f"{_WHY_UNSTABLE} ({error})"
        reason = _RETRY_IN_GENERAL.sub(lambda _: f"`{retry}`", reason)
    reason = reason.replace("`aimd-flows retry NAME", f"`{_command('retry', campaign)}")
    advice = f"To try again, run `{retry}` and then `{_command('work', campaign)}`."
    return {
        "id": rung["_id"],
        "rung": rung["plan"]["key"],
        "error": rung["error"],
        "reason": reason,
        "rungs_blocked": len(keys),
        "blocks": _blocks(keys, searched=bool(rung["plan"]["role"])),
        "advice": _IMPORTED if "origin" in campaign else advice,
    }


def _campaign_advice(
    store: Store, standing: Standing, state: str, silent_s: float | None
) -> str | None:
    campaign = standing.campaign
    if state == "stopped":
        return f"It was stopped. {_resume(campaign)}"
    if state in ("interrupted", "failed"):
        query = {"campaign_id": campaign["_id"], "state": "interrupted"}
        for rung in store.rungs(query, ["plan.key", "error"], limit=1):
            return _interrupted(campaign, f"Rung {rung['plan']['key']}", rung["error"])
    if state == "waiting" and _is_idle(standing):
        return f"No rung is running. Unless a job is queued, run `{_command('work', campaign)}`."
    return _silent(campaign, silent_s)


def _is_idle(standing: Standing) -> bool:
    if not any(rung["steps"] for rung in standing.rungs):
        return True
    latest = max(rung["updated"] for rung in standing.rungs).replace(tzinfo=UTC)
    return (datetime.now(UTC) - latest).total_seconds() > _IDLE_SECONDS


def _interrupted(campaign: Document, who: str, error: str | None) -> str:
    why = f" ({error.rstrip('.')})" if error else ""
    return f"{who} was interrupted{why}. {_resume(campaign)}"


def _silent(campaign: Document, silent_s: float | None) -> str | None:
    if silent_s is None or silent_s <= SILENCE_SECONDS:
        return None
    return (
        f"Its worker has not reported for {duration(silent_s)}, and may have been killed. "
        f"{_resume(campaign)}"
    )


def _resume(campaign: Document) -> str:
    if "origin" in campaign:
        return _IMPORTED
    return f"To resume from the last checkpoint, run `{_command('work', campaign)}`."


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


def _command(verb: str, campaign: Document) -> str:
    """By its id where its name would be taken for an option, or would end the backticks."""
    name = campaign["name"]
    if name.startswith("-") or "`" in name:
        name = campaign["_id"]
    return f"aimd-flows {verb} {shlex.quote(name)}"
