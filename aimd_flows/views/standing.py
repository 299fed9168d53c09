"""Where a campaign stands: what holds it up, and the commands that carry it on."""

import shlex
from datetime import UTC, datetime
from typing import Any

from aimd_flows.store.documents import Document, Store
from aimd_flows.store.progress import Standing, silent_seconds
from aimd_flows.views.formats import duration

#: A worker that has said nothing for this long has probably been killed.
SILENCE_SECONDS = 120
_IDLE_SECONDS = 30  # longer than the pause between one job and the next
_IMPORTED = "It was imported. Carry it on where it ran, and import it again."


def campaign_summary(store: Store, standing: Standing) -> dict[str, Any]:
    """What `status --json` gives, and more."""
    spec, record = standing.campaign["spec"], standing.record
    silent_s = max(filter(None, map(silent_seconds, standing.jobs)), default=None)
    return record | {
        "id": standing.campaign["_id"],
        "description": spec["description"],
        "elements": spec["structure"]["elements"],
        "atoms": spec["structure"]["atoms"],
        "silent_s": silent_s,
        "advice": _campaign_advice(store, standing, record["state"], silent_s),
    }


def command(verb: str, campaign: Document) -> str:
    """By its id where its name would be taken for an option, or would end the backticks."""
    name = campaign["name"]
    if name.startswith("-") or "`" in name:
        name = campaign["_id"]
    return f"aimd-flows {verb} {shlex.quote(name)}"


def retry_advice(campaign: Document, retry: str) -> str:
    if "origin" in campaign:
        return _IMPORTED
    return f"To try again, run `{retry}` and then `{command('work', campaign)}`."


def interrupted_advice(campaign: Document, who: str, error: str | None) -> str:
    why = f" ({error.rstrip('.')})" if error else ""
    return f"{who} was interrupted{why}. {_resume(campaign)}"


def silence_advice(campaign: Document, silent_s: float | None) -> str | None:
    if silent_s is None or silent_s <= SILENCE_SECONDS:
        return None
    return (
        f"Its worker has not reported for {duration(silent_s)}, and may have been killed. "
        f"{_resume(campaign)}"
    )


def _campaign_advice(
    store: Store, standing: Standing, state: str, silent_s: float | None
) -> str | None:
    campaign = standing.campaign
    if state == "stopped":
        return f"It was stopped. {_resume(campaign)}"
    interrupted = [job["_id"] for job in standing.jobs if job["state"] == "interrupted"]
    if interrupted and state in ("interrupted", "failed"):
        job = store.job(interrupted[0])
        who = f"Rung {job['plan']['key']}"
        if "study" in job:
            who = f"Job {job['plan']['name']} of {job['study']}"
        return interrupted_advice(campaign, who, job["error"])
    if state == "waiting" and _is_idle(standing.jobs):
        noun, work = "job" if standing.studies else "rung", command("work", campaign)
        return f"No {noun} is running. Unless it waits in a queue, run `{work}`."
    return silence_advice(campaign, silent_s)


def _is_idle(jobs: list[Document]) -> bool:
    if not any(job["steps"] for job in jobs):
        return True
    latest = max(job["updated"] for job in jobs).replace(tzinfo=UTC)
    return (datetime.now(UTC) - latest).total_seconds() > _IDLE_SECONDS


def _resume(campaign: Document) -> str:
    if "origin" in campaign:
        return _IMPORTED
    return f"To resume from the last checkpoint, run `{command('work', campaign)}`."
