"""Bring a rung's documents up to what its folder holds."""

from typing import Any

from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Store, rung_id
from aimd_flows.store.rung_file import read_rung_file, update_rung_file
from aimd_flows.store.rung_folder import Commit, RungFolder
from aimd_flows.studies.ladder.results.analyses import store_first_analysis
from aimd_flows.studies.ladder.results.summary import store_summary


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
        **counts(folder.last_commit()),
    )


def counts(commit: Commit) -> dict[str, Any]:
    return {"steps": commit.step, "frames": commit.frames, "wall_time_s": commit.wall_seconds}
