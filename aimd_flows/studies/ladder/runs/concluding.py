"""A rung's end: whether it must run longer, and bringing its documents up to its folder."""

from typing import Any

from aimd_flows.spec.campaign import CampaignSpec, DynamicsSpec
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.rung_file import read_rung_file, update_rung_file
from aimd_flows.store.rung_folder import Commit, RungFolder
from aimd_flows.studies.ladder.results.analyses import store_first_analysis
from aimd_flows.studies.ladder.results.averages import (
    Series,
    production_averages,
    short_of_target,
    until,
)
from aimd_flows.studies.ladder.results.summary import store_summary

_GROWTH = 1.25


def prolonged(rung: Rung, dynamics: DynamicsSpec, series: Series, atoms: int) -> Rung | None:
    """For a rung at the end of its plan: a longer plan, or None if it is done.

    Errors are looked at only at a few fixed lengths. Stopping at the first step at which one
    happened to dip would bias it low.
    """
    if not dynamics.target_errors or rung.production_steps >= dynamics.max_production_steps:
        return None
    averages = production_averages(until(series, rung.steps), rung, atoms)
    if not short_of_target(averages, dynamics.target_errors):
        return None
    steps = min(int(_GROWTH * rung.production_steps) + 1, dynamics.max_production_steps)
    return rung.model_copy(update={"production_steps": steps})


def conclude(
    store: Store, spec: CampaignSpec, rung: Rung, folder: RungFolder, state: str = "completed"
) -> None:
    """Analyse and summarise it. The state is set last, so that a kill leaves it to do again."""
    folder.require_whole()
    store_first_analysis(store, spec, rung, folder)
    store_summary(store, spec, rung, folder, final=True)
    if read_rung_file(folder.path).get("extended"):
        update_rung_file(folder.path, extended=False)
    store.update_job(
        rung_id(spec.id, rung.key),
        state=state,
        live=None,
        extended=False,
        plan=rung.model_dump(),
        planned_steps=rung.steps,
        provenance=read_rung_file(folder.path).get("provenance", []),
        potential=read_rung_file(folder.path).get("potential"),
        **counts(folder.last_commit()),
    )


def counts(commit: Commit) -> dict[str, Any]:
    return {"steps": commit.step, "frames": commit.frames, "wall_time_s": commit.wall_seconds}


def is_stored(document: Document, commit: Commit) -> bool:
    """Whether the document was made from this checkpoint.

    Two runs of one rung have the same steps, and their wall times tell them apart.
    """
    return all(document[name] == value for name, value in counts(commit).items())
