"""Hold the rungs back while their potential is learned, and redo those that ran on another.

Every step is safe to repeat, and the rungs are let go only by the last.
"""

import base64
import secrets
import shutil
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from aimd_flows.errors import RunError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.revision import replanned
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.home import RUNG_FILE
from aimd_flows.store.leases import lease_if_free
from aimd_flows.store.rung_file import read_rung_file, update_rung_file
from aimd_flows.store.set_aside import free_place
from aimd_flows.studies.ladder.results.decisions import remove_decision
from aimd_flows.studies.ladder.results.documents import reset_rung
from aimd_flows.studies.ladder.runs.frozen_potential import FrozenPotential


def follow_potential(store: Store, spec: CampaignSpec, engine: Mapping[str, Any] | None) -> bool:
    """For the holder of the planning lease. False if a rung that is running must stop first.

    Args:
        engine: The settings that rungs are to run on, or None while they are being learned.
    """
    folder, digest = store.home.campaign_folder(spec.id), engine["digest"] if engine else None
    potential = FrozenPotential(spec, folder)
    if engine and digest:
        (text,) = engine["files"].values()
        potential.keep(digest, base64.b64decode(text))
        others = {"campaign_id": spec.id, "potential": {"$nin": [None, digest]}}
        if (
            potential.digest() == digest
            and store.rungs_edition(spec.id)
            and not store.rungs(others, [], limit=1)
        ):
            return True
    store.hold_rungs(spec.id)  # first, so that a rung which is turned away gets a new firework
    potential.record(None)
    if digest is None:
        return True
    if not _set_aside_others(store, spec, folder, digest):
        return False
    potential.record(digest)
    store.release_rungs(spec.id, digest, secrets.token_hex(6))
    return True


def _set_aside_others(store: Store, spec: CampaignSpec, folder: Path, digest: str) -> bool:
    documents = {x["plan"]["key"]: x for x in store.rungs({"campaign_id": spec.id})}
    ran_on = {key: x.get("potential") for key, x in documents.items()}
    for path in folder.glob(f"*/{RUNG_FILE}"):  # the database may lag, or know of none of this
        with suppress(RunError):  # its worker will report a damaged file
            if (recorded := read_rung_file(path.parent).get("potential")) not in (None, digest):
                ran_on[path.parent.name] = recorded
    outdated = {key for key, own in ran_on.items() if own not in (None, digest)}
    searches = {_search(documents[key]) for key in outdated & documents.keys()} - {None}
    keys = sorted(outdated - documents.keys())
    # Last to first, so that after a kill a search's first rung still marks the rest as outdated.
    keys += [k for k, x in reversed(documents.items()) if k in outdated or _search(x) in searches]
    with ExitStack() as held:
        if not all(held.enter_context(lease_if_free(folder / key)) for key in keys):
            return False
        for key in keys:
            remove_decision(store, rung_id(spec.id, key))
            if (folder / key / RUNG_FILE).exists():
                shutil.move(folder / key, free_place(store.home, spec.id, key))
            if key in documents:
                _plan_anew(store, spec, documents[key], folder / key)
    return True


def _search(document: Document) -> tuple[str, int] | None:
    plan = document["plan"]
    return (plan["ladder"], plan["replica"]) if plan["role"] else None


def _plan_anew(store: Store, spec: CampaignSpec, document: Document, folder: Path) -> None:
    rung = Rung.model_validate(document["plan"])
    if rung.role and rung.index > 1:  # its search may now take another way
        store.remove_rung(document["_id"])
        with suppress(OSError):
            folder.rmdir()
        return
    rung = replanned(spec, spec, rung)
    folder.mkdir(exist_ok=True)
    update_rung_file(folder, plan=rung.model_dump())
    reset_rung(store, spec, rung, document)
