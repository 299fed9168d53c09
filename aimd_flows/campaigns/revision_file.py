"""Carry out an `extend` or a `retry`, whole or not at all.

All that it will change is first written to `revision.json`, and from then on it counts. Every
later step is safe to repeat, so after a kill the next command finishes it.
"""

import shutil
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fireworks import LaunchPad

from aimd_flows.campaigns.rebuilding import catch_up, rebuild
from aimd_flows.campaigns.submit import resume
from aimd_flows.errors import RunError
from aimd_flows.spec.campaign import CampaignSpec, Record
from aimd_flows.spec.revision import only_length_differs
from aimd_flows.spec.rungs import Key, Rung
from aimd_flows.store.campaign_folder import keep_files, stored_form, write_campaign
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.home import CHECKPOINT, REVISION_FILE, Home, read_json, write_json
from aimd_flows.store.leases import Lease, leasing
from aimd_flows.store.rung_file import read_rung_file, update_rung_file
from aimd_flows.store.set_aside import free_place
from aimd_flows.studies.ladder.results.decisions import remove_decision
from aimd_flows.studies.ladder.results.documents import fields_to_reset
from aimd_flows.studies.ladder.runs.registering import register


class Changes(Record):
    request: str  # tells a repeated command from a new one
    retrying: bool
    spec: CampaignSpec
    source: dict[str, Any] | None
    plans: list[Rung]  # of the rungs that change
    reopened: list[Key]  # the last rungs of searches
    seconds_per_step: dict[str, float]


@dataclass
class Revision:
    """What was done. The counts are of rungs, unless their names say otherwise."""

    name: str
    added: int = 0
    lengthened: int = 0
    replanned: int = 0  # which had not begun
    restarted: int = 0
    retried: int = 0  # from their checkpoints
    searches: int = 0  # which had ended, and go on
    lost: int = 0  # whose folders were deleted
    studies_added: list[str] = field(default_factory=list)
    studies_changed: list[str] = field(default_factory=list)
    study_errors: list[str] = field(default_factory=list)  # of those that are still failed
    jobs_queued: int = 0  # of studies: new ones, and finished ones that are to run on
    jobs_retried: int = 0
    new_settings: bool = False
    repeated: bool = False  # it only finished the same command, which had been cut short

    def summary(self) -> str:
        """Empty if nothing was done."""
        counts = {
            "rung(s) added": self.added,
            "rung(s) lengthened": self.lengthened,
            "waiting rung(s) planned anew": self.replanned,
            "failed rung(s) set aside, to start anew": self.restarted,
            "failed rung(s) to go on from their checkpoints": self.retried,
            "rung(s) without a folder to run anew": self.lost,
            "search(es) reopened": self.searches,
            "job(s) queued": self.jobs_queued,
            "failed job(s) to try again": self.jobs_retried,
        }
        parts = [f"study {name} added" for name in self.studies_added]
        parts += [f"study {name} changed" for name in self.studies_changed]
        return ", ".join(parts + [f"{count} {what}" for what, count in counts.items() if count])


def unfinished_revisions(home: Home) -> list[str]:
    """The ids of the campaigns that have one."""
    return [name for name in home.campaign_ids() if _path(home, name).exists()]


def apply_changes(
    store: Store, launchpad: LaunchPad, changes: Changes, held: ExitStack
) -> Revision:
    """The caller holds the campaigns' lock. `held` has any leases, and is closed."""
    spec = changes.spec
    keep_files(store.home.campaign_folder(spec.id), spec.model_dump())
    content = changes.model_dump(exclude={"spec"}) | {"spec": stored_form(spec)["spec"]}
    write_json(_path(store.home, spec.id), content)
    return _carry_out(store, launchpad, changes, held)


def finish_revision(
    store: Store, launchpad: LaunchPad, campaign_id: str, say: Callable[[str], None]
) -> str | None:
    """If one was cut short, finish it and give its request. The caller holds the lock."""
    if not (path := _path(store.home, campaign_id)).exists():
        return None
    try:
        changes = Changes.model_validate(read_json(path))
    except ValueError:
        raise RunError(f"{path} is damaged. Delete it, and check the rungs' lengths.") from None
    if store.find_campaign(campaign_id):
        catch_up(store, launchpad, campaign_id, lambda _: None)
    else:
        rebuild(store, launchpad, campaign_id, say)
    with ExitStack() as held:
        _carry_out(store, launchpad, changes, held)
    command = "retry" if changes.retrying else "extend"
    say(f"An `{command}` of {changes.spec.name} had been cut short, and is now complete.")
    return changes.request


def _carry_out(store: Store, launchpad: LaunchPad, changes: Changes, held: ExitStack) -> Revision:
    spec, done = changes.spec, Revision(changes.spec.name, searches=len(changes.reopened))
    leases = {
        key: held.enter_context(leasing(store.home.job_path(rung_id(spec.id, key))))
        for key in {*changes.reopened, *(plan.key for plan in changes.plans)}
    }
    before = {x["plan"]["key"]: x for x in store.rungs({"campaign_id": spec.id})}
    write_campaign(store.home.campaign_folder(spec.id), spec, source=changes.source)
    updates = {}
    for plan in changes.plans:
        document = before[plan.key]
        updates[document["_id"]] = _change(store, changes, document, plan, leases[plan.key], done)
    for key in changes.reopened:
        # A worker may have decided anew since a kill, and that decision stands.
        if not (read_rung_file(leases[key].path).get("decision") or {}).get("rung"):
            update_rung_file(leases[key].path, decision=None)
            remove_decision(store, rung_id(spec.id, key))
    store.replace_spec(spec)
    store.update_rungs(updates)
    register(store, spec, changes.seconds_per_step)
    after = store.rungs({"campaign_id": spec.id}, ["state"])
    done.added = len(after) - len(before)
    if changes.retrying:
        done.retried = sum(rung["state"] == "failed" for rung in after)
    held.close()
    resume(store, launchpad, spec.id, failed_too=changes.retrying)
    _path(store.home, spec.id).unlink()
    return done


def _change(
    store: Store, changes: Changes, document: Document, plan: Rung, lease: Lease, done: Revision
) -> Document:
    """Change a rung's folder, and give the fields of its document that must follow."""
    recorded = Rung.model_validate(read_rung_file(lease.path).get("plan") or document["plan"])
    begun, failed = (lease.folder / CHECKPOINT).exists(), document["state"] == "failed"
    if begun and only_length_differs(recorded, plan) or failed and not changes.retrying:
        if plan.steps <= document["steps"] and not failed:
            return {}  # it has run that far since a kill
        done.lengthened += 1
        return _lengthen(document, plan, lease)
    if failed:
        if recorded != plan and any(lease.folder.iterdir()):
            shutil.move(lease.folder, free_place(store.home, changes.spec.id, plan.key))
            lease.folder.mkdir()
        done.restarted += 1
    elif begun:
        return {}  # since a kill, and so it keeps its settings
    else:
        done.replanned += 1
    update_rung_file(lease.path, plan=plan.model_dump())
    return fields_to_reset(store, changes.spec, plan, document)


def _lengthen(document: Document, plan: Rung, lease: Lease) -> Document:
    record: Document = {"plan": plan.model_dump()}
    if document["state"] == "completed":
        record["extended"] = True
    update_rung_file(lease.path, **record)
    state = "failed" if document["state"] == "failed" else "interrupted"
    return record | {"planned_steps": plan.steps, "state": state}


def _path(home: Home, campaign_id: str) -> Path:
    return home.campaign_folder(campaign_id) / REVISION_FILE
