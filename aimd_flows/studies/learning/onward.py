"""Frames beyond the one at which a rung left the trusted region, so that one refit gets further."""

from typing import Any

from aimd_flows.engines.protocol import Checkpoint
from aimd_flows.engines.surrogate.guard import LeftTrustedRegion, Visit
from aimd_flows.errors import RunError, TransientError
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.mlip import labels
from aimd_flows.spec.rungs import ONE_STEP, Conditions
from aimd_flows.studies.learning.labelling import frozen_engine
from aimd_flows.studies.running_job import RunningJob

_STEPS = 1000
_LENIENCIES = (2.0, 3.0, 4.0)  # of successive runs, beyond what the first frame needs
_MOST_LENIENCY = 12.0  # further out, frames may be absurd


def frames_onward(job: RunningJob, visit: list[Any], conditions: dict[str, Any]) -> dict[str, Any]:
    """That frame, and the last of each of a few runs that carry on from it."""
    engine, visits, reasons = frozen_engine(job), [Visit(*visit)], [labels.UNTRUSTED]
    unchecked = {"levels_interval_steps": ONE_STEP.levels_interval_steps}
    stage = Conditions.model_validate(conditions | unchecked | {"frame_interval_steps": _STEPS})
    needed = visits[0].grade / engine.guard.trusted_grade
    for factor in _LENIENCIES:
        engine.guard.forget()
        engine.guard.leniency = min(_MOST_LENIENCY, factor * needed)
        atoms = visits[-1].atoms.copy()
        draw_velocities(atoms, stage.temperature_K, job.rng)
        try:
            start = Checkpoint(atoms)
            end = engine.advance(start, stage, _STEPS, job.folder, _ignore, job.should_stop)
            found, reason = Visit(end.checkpoint.atoms, stage.temperature_K, 0.0), labels.UNCERTAIN
        except LeftTrustedRegion as left:
            found, reason = left.visit, labels.UNTRUSTED
        except RunError as error:
            if isinstance(error, TransientError):
                raise
            break
        job.stop_if_asked()
        if engine.guard.highest is None:  # its very start is too far out
            break
        visits.append(found)
        reasons.append(reason)
    engine.guard.forget()
    return {"visits": visits, "reasons": reasons}


def _ignore(row: dict[str, float]) -> None:
    pass
