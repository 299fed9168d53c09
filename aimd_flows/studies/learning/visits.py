"""What a study's jobs leave for a frozen surrogate to learn: frames that they visited."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from aimd_flows.errors import RunError, TransientError
from aimd_flows.spec.model import is_frozen
from aimd_flows.store.home import read_json, write_json
from aimd_flows.store.job_folder import decode, encode
from aimd_flows.studies.protocol import Job
from aimd_flows.studies.running_job import RunningJob

if TYPE_CHECKING:
    from aimd_flows.engines.surrogate.guard import Visit

#: In the result of a job that did not get to its end: whether it left the trusted region.
LEFT = "left_trusted_region"
_FILE = "visited.json"


def run_guarded(running: RunningJob, job: Job) -> Any:
    """A job's result. One that a frozen surrogate cuts short has ended too, and has not failed."""
    if not is_frozen(job.engine):
        return job.function(running, **job.inputs)
    from aimd_flows.engines.surrogate.frozen import FrozenEngine  # slow to import
    from aimd_flows.engines.surrogate.guard import LeftTrustedRegion

    engine, untrusted = running.engine, None
    assert isinstance(engine, FrozenEngine)
    try:
        result = job.function(running, **job.inputs)
    except LeftTrustedRegion as left:
        result, untrusted = {LEFT: True, "reason": str(left)}, left.visit
    except RunError as error:
        if not engine.settings.pilot or isinstance(error, TransientError):
            raise
        result = {LEFT: False, "reason": str(error)}
    found = {"untrusted": untrusted, "highest": engine.guard.highest}
    if any(found.values()):
        visits = {name: x for name, x in (found | {"typical": engine.guard.typical}).items() if x}
        write_json(running.folder / _FILE, {"visits": encode(visits)})
    return result


def visits_of(folder: Path) -> dict[str, Visit]:
    """Of a job that has ended, by "untrusted", "highest" and "typical". It may have none."""
    from aimd_flows.engines.surrogate.guard import Visit

    if not (folder / _FILE).exists():
        return {}
    return {name: Visit(*x) for name, x in decode(read_json(folder / _FILE)["visits"]).items()}
