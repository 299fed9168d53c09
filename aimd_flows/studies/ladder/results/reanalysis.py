"""Analyse stored rungs again, here or as FireWorks tasks."""

from collections.abc import Callable, Mapping
from typing import Any

from aimd_flows.analysis.options import Options
from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.leases import lease_if_free, leasing
from aimd_flows.store.rung_file import update_rung_file
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.studies.ladder.results.analyses import (
    analyse_rung,
    analysis_record,
    save_while_running,
)
from aimd_flows.studies.ladder.results.eigenvalues import engine_like, evaluate_rung
from aimd_flows.studies.ladder.results.evaluated import Evaluated
from aimd_flows.studies.ladder.results.summary import store_summary


def chosen_rungs(store: Store, campaign: str, key: str | None) -> list[Document]:
    """The one that is named, or all that have taken steps."""
    found = store.campaign(campaign)
    store.require_own(found["_id"])
    own = {"campaign_id": found["_id"]}
    rungs = [store.rung(rung_id(found["_id"], key))] if key else store.rungs(own)
    if not (begun := [rung for rung in rungs if rung["steps"]]):
        raise InputError(f"{key or campaign} has taken no steps yet. Run it first.")
    return begun


def engine_for(
    store: Store,
    document: Document,
    block: Mapping[str, Any] | None,
    say: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """The settings for a rung's eigenvalues: its own model, but for what `block` changes."""
    if document["state"] == "running":
        raise InputError(f"--levels: {document['plan']['key']} is running. Wait, or name a --rung.")
    spec, _ = _planned(store, document)
    atoms = RungFolder(store.folder_of(document)).checkpoint(with_state=False).atoms
    return engine_like(spec.engine, block, atoms, say)


def use_own_levels(store: Store, document: Document) -> None:
    """Later analyses of the rung leave out what `analyze --levels` has computed."""
    with leasing(store.folder_of(document)) as lease:
        Evaluated.set_aside(lease.path)


def reanalyse(
    store: Store,
    identifier: str,
    options: Options,
    level_frames: int = 0,
    engine: dict[str, Any] | None = None,
    say: Callable[[str], None] = print,
) -> None:
    """An analysis that the rung has outrun meanwhile never replaces its final one."""
    document = store.rung(identifier)
    spec, rung = _planned(store, document)
    folder = RungFolder(store.folder_of(document))
    if engine:
        evaluate_rung(folder, rung, engine, level_frames, say)
    steps = folder.last_commit().step
    # No lease is held meanwhile, since a worker that came for the rung would not wait so long.
    report = analyse_rung(spec, rung, folder, options)
    found = analysis_record(report, options, steps)
    with lease_if_free(folder.path) as lease:
        if lease is None and document["state"] == "running":
            saved = save_while_running(store, document, found, report.curves)
        else:
            saved = _save_at_rest(store, document, folder, found, report.curves)
    if not saved:
        raise InputError(f"{rung.key} has run on meanwhile, and keeps its analysis. Try again.")
    if document["state"] == "completed":  # the options may have moved a transition
        store_summary(store, spec, rung, folder, final=True)


def _save_at_rest(
    store: Store, before: Document, folder: RungFolder, found: Document, curves: Document
) -> bool:
    with leasing(folder.path) as lease:
        after = store.rung(before["_id"])
        moved = after.get("turn") != before.get("turn") or after["state"] != before["state"]
        if moved or folder.last_commit().step != found["steps"]:
            return False
        store.save_analysis(before["_id"], found, curves)
        # So that they outlast an extension, or the database.
        update_rung_file(lease.path, options=found["options"])
    return True


def _planned(store: Store, document: Document) -> tuple[CampaignSpec, Rung]:
    rung = Rung.model_validate(document["plan"])
    campaign = CampaignSpec.model_validate(store.campaign(document["campaign"])["spec"])
    return rung.own_spec(campaign), rung
