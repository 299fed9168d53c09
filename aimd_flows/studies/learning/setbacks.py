"""Where a ladder left a potential's trusted region, and the jobs that learn it.

A potential has at most one setback, whose file never changes. So the plan can be replayed.
"""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from aimd_flows.errors import RunError
from aimd_flows.spec.rungs import Conditions
from aimd_flows.store.home import read_json, write_json
from aimd_flows.store.job_folder import decode, encode
from aimd_flows.studies.protocol import Plan, Study

if TYPE_CHECKING:
    from aimd_flows.engines.surrogate.guard import Visit

_MOST_SETBACKS = 12  # under one revision of the settings


def setback_path(study_folder: Path, digest: str) -> Path:
    return study_folder / f"left-{digest}.json"


def note_setback(
    path: Path, rung: str, revision: int, visit: Visit, conditions: Conditions
) -> None:
    """The first one stands."""
    if not path.exists():
        content = {"visit": encode(visit), "conditions": conditions.model_dump()}
        write_json(path, {"rung": rung, "revision": revision} | content)


def learn_from_setbacks(study: Study, folder: Path, revision: int) -> Plan:
    """Brings the study's engine to a potential that no rung has left. Returns those that left.

    Args:
        revision: How often the campaign's settings have changed.
    """
    rungs: list[str] = []
    counts: Counter[int] = Counter()
    while (path := setback_path(folder, (engine := study.engine)["digest"])).exists():
        from aimd_flows.studies.learning.onward import frames_onward  # slow to import
        from aimd_flows.studies.learning.study import fitted, labelled

        setback = read_json(path)
        rungs.append(setback["rung"])
        counts[setback["revision"]] += 1
        if engine["budget_s"] <= 0:
            raise RunError(
                f"In {rungs[-1]} the potential left its trusted region, and the DFT budget is "
                "spent. Raise it with `aimd-flows retry NAME --set learn.budget=…`."
            )
        if counts[revision] > _MOST_SETBACKS:
            raise RunError(
                f"The ladders left the trusted region {len(rungs)} times, in spite of new labels, "
                f"lastly in {rungs[-1]}. Shorten the timestep, or list a `learn` study that "
                "covers that state."
            )
        name = f"setback{len(rungs)}"
        inputs = {"visit": decode(setback["visit"]), "conditions": setback["conditions"]}
        frames = yield study.job(f"{name}-frames", frames_onward, engine=engine, **inputs)
        jobs, spent = yield from labelled(study, name, engine, frames)
        engine = yield from fitted(study, f"{name}-fit", engine, jobs, final=True)
        study.engine = engine | {"budget_s": engine["budget_s"] - spent["seconds"]}
    return rungs
