"""Keep a batch queue fed with jobs until a campaign has nothing left to run."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

from aimd_flows.errors import RunError
from aimd_flows.execution.monitor import Monitor
from aimd_flows.execution.recovery import MOST_TRIES
from aimd_flows.execution.scheduler import Queue
from aimd_flows.store.documents import Document
from aimd_flows.store.home import replacing

_POLL_SECONDS = 5.0
_MOST_IDLE_ROUNDS = MOST_TRIES + 2  # of jobs that get nothing done; a deadly job fails first
_REFUSAL_PAUSE_SECONDS = 50.0
# A scheduler may be down for maintenance, or the user's share may be full.
_REFUSAL_PATIENCE_SECONDS = 6 * 3600


def feed(
    monitor: Monitor,
    queue: Queue,
    most_jobs: int,
    workers: int,
    show: Callable[[list[Document]], None],
) -> None:
    """Jobs are found by their name, so this may be ended and started again at any time."""
    for folder in (queue.folder, queue.logs):
        monitor.store.home.folder(folder.name)
    with replacing(queue.uri_file, mode=0o600) as file:
        file.write(monitor.connection.uri.encode())
    progress, idle_rounds, accepted, refused_at = None, 0, False, None
    for status in filter(None, monitor.rounds(_POLL_SECONDS)):
        show(status.jobs)
        if status.progress != progress:
            progress, idle_rounds = status.progress, 0
        wanted = min(most_jobs, math.ceil((status.ready + status.running) / workers))
        if not status.ready:
            continue
        try:
            if queued := queue.count():
                accepted = True
            else:
                idle_rounds += 1
            if idle_rounds > _MOST_IDLE_ROUNDS:
                break
            for _ in range(min(wanted - queued, status.ready)):
                monitor.say(f"Submitted job {queue.submit()} ({queue.name}).")
                accepted = True
            refused_at = None
        except RunError as error:
            if not (accepted or status.running):  # most likely a mistake in the options
                raise
            if refused_at is None:
                monitor.say(f"{error} Trying again.")
                refused_at = time.monotonic()
            if time.monotonic() - refused_at > _REFUSAL_PATIENCE_SECONDS:
                raise
            idle_rounds = 0
            time.sleep(_REFUSAL_PAUSE_SECONDS)
    if idle_rounds > _MOST_IDLE_ROUNDS:
        raise RunError(f"Jobs keep ending with nothing done. Their output is in {queue.logs}.")
    with suppress(RunError):
        if queue.count() == 0:  # a job that has yet to start needs it
            queue.uri_file.unlink(missing_ok=True)
