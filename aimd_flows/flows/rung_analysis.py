"""Analyse stored rungs again, here or as FireWorks tasks."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from aimd_flows.analysis.options import Options
from aimd_flows.engines.registry import DFT, engine_class, theory_of
from aimd_flows.errors import InputError
from aimd_flows.flows import levels
from aimd_flows.learning.settings import Settings
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.analyses import store_analysis
from aimd_flows.store.claims import claim_if_free
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.rung_file import update_rung_file
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.store.summary import store_summary


def chosen_rungs(store: Store, campaign: str, key: str | None) -> list[Document]:
    """The one that is named, or all that have taken steps."""
    found = store.campaign(campaign)
    rungs = [store.rung(rung_id(found["_id"], key))] if key else store.rungs({"campaign": campaign})
    if not (begun := [rung for rung in rungs if rung["steps"]]):
        raise InputError(f"{key or campaign} has taken no steps yet. Run it first.")
    return begun


def engine_for(store: Store, document: Document, block: Mapping[str, Any] | None) -> dict[str, Any]:
    """The settings for a rung's levels: those asked for, or else the campaign's own."""
    campaign = store.campaign(document["campaign"])
    if document["state"] == "running":
        raise InputError(f"--levels: {document['plan']['key']} is running. Wait, or name a --rung.")
    if block is not None:
        return levels.resolve_engine(
            block, RungFolder(store.folder_of(document)).checkpoint().atoms
        )
    own = Rung(**document["plan"]).own_spec(CampaignSpec(**campaign["spec"])).engine
    own = Settings(**own).fixed_teacher if "teacher" in own else own
    if "origin" in campaign and "scf_tolerance" not in own:
        raise InputError("--engine: this run was imported. Choose one, as in --engine pyscf.")
    if theory_of(own["name"]) != DFT:
        raise InputError("--engine: this run is classical. Choose one, as in --engine pyscf.")
    engine_class(own["name"]).installation()
    return own


def reanalyse(
    store: Store,
    identifier: str,
    options: Options,
    level_frames: int = 0,
    engine: dict[str, Any] | None = None,
    say: Callable[[str], None] = print,
) -> None:
    document = store.rung(identifier)
    spec = CampaignSpec.model_validate(store.campaign(document["campaign"])["spec"])
    rung, folder = Rung.model_validate(document["plan"]), RungFolder(store.folder_of(document))
    spec = rung.own_spec(spec)
    if engine:
        levels.evaluate_rung(folder, rung, engine, level_frames, say)
    store_analysis(store, spec, rung, folder, options)
    with claim_if_free(folder.path) as claim:
        if claim:  # so that they outlast an extension, or the database
            update_rung_file(claim.path, options=asdict(options))
    if document["state"] == "completed":  # the options may have moved a transition
        store_summary(store, spec, rung, folder, final=True)
