"""Keep worker processes going until some campaigns have nothing left to run, or time is up."""

import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from socket import gethostname
from threading import Timer

from aimd_flows.engines.protocol import Resources
from aimd_flows.errors import RunError
from aimd_flows.execution import machine
from aimd_flows.execution.monitor import Monitor, Status
from aimd_flows.execution.recovery import MOST_TRIES
from aimd_flows.execution.worker import grace_seconds
from aimd_flows.store.connection import URI_FILE_VARIABLE, URI_VARIABLE, DatabaseError, given_uri
from aimd_flows.store.documents import Document
from aimd_flows.store.home import HOME_VARIABLE

_POLL_SECONDS = 0.5
_MOST_DEATHS_PER_WORKER = MOST_TRIES + 2  # with no progress; a job that kills workers fails first
_MARGIN_SHARE, _LONGEST_MARGIN_SECONDS = 0.25, 300.0


@dataclass(frozen=True)
class Allocation:
    workers: int
    resources: Resources  # of each
    wall_seconds: float = math.inf
    idle_seconds: float = math.inf
    began: float = field(default_factory=time.monotonic)  # when the wall time starts


def work(monitor: Monitor, allocation: Allocation, show: Callable[[list[Document]], None]) -> bool:
    """Say whether it went on until nothing was left. However it ends, no worker outlives it."""
    pool = _WorkerPool(monitor, allocation)
    try:
        for status in monitor.rounds(_POLL_SECONDS):
            if status:
                show(status.jobs)
            if not pool.carry_on(status):
                return False
        return True
    finally:
        pool.dismiss()
        with suppress(DatabaseError, OSError):
            monitor.recover()


class _WorkerPool:
    def __init__(self, monitor: Monitor, allocation: Allocation) -> None:
        self._monitor, self._allocation = monitor, allocation
        self._processes: list[subprocess.Popen] = []
        self._log = monitor.store.home.folder("logs") / f"workers-{gethostname()}.log"
        self._grace = grace_seconds(monitor.store, monitor.homes)
        self._deaths, self._progress, self._busy_at = 0, (0, 0), time.monotonic()
        margin = min(_MARGIN_SHARE * allocation.wall_seconds, _LONGEST_MARGIN_SECONDS)
        left = allocation.wall_seconds - (time.monotonic() - allocation.began)
        self._last_call = time.monotonic() + left - margin
        self._end = self._last_call + margin / 2
        # On a timer, since a round can be held up by the database.
        self._timer = Timer(min(left - margin, 1e9), self._call_time)
        self._timer.daemon = True
        self._timer.start()

    def carry_on(self, status: Status | None) -> bool:
        """Replace the workers that have died, unless the allocation is over."""
        ended = [process for process in self._processes if process.poll() is not None]
        self._processes = [process for process in self._processes if process not in ended]
        if time.monotonic() > self._last_call:
            return bool(self._processes) and time.monotonic() < self._end
        if status is None:
            return True
        if status.progress != self._progress:
            self._deaths, self._progress = 0, status.progress
        self._deaths += len(ended)
        if self._deaths >= _MOST_DEATHS_PER_WORKER * self._allocation.workers:
            raise RunError(
                f"Workers keep dying, the last with status {ended[-1].returncode} (-9 often means "
                f"too little memory). Their output is in {self._log}."
            )
        if status.ready or any(map(self._is_ours, status.jobs)):
            self._busy_at = time.monotonic()
        if status.ready or status.running:
            with suppress(OSError):  # as on a full disk
                while len(self._processes) < self._allocation.workers:
                    self._processes.append(self._spawn())
        return time.monotonic() - self._busy_at < self._allocation.idle_seconds

    def dismiss(self) -> None:
        """Let each finish its step and save a checkpoint, unless Ctrl-C comes again."""
        self._timer.cancel()
        deadline = time.monotonic() + self._grace + 1
        try:
            for process in self._processes:
                if process.stdin:
                    process.stdin.close()
            while time.monotonic() < deadline and any(p.poll() is None for p in self._processes):
                time.sleep(0.05)
        finally:
            for process in self._processes:
                process.kill()
                process.wait()

    def _call_time(self) -> None:
        for process in self._processes:
            process.send_signal(signal.SIGUSR1)

    def _is_ours(self, job: Document) -> bool:
        if job["state"] != "running" or job["worker"]["host"] != gethostname():
            return False
        return any(process.pid == job["worker"]["pid"] for process in self._processes)

    def _spawn(self) -> subprocess.Popen:
        program = [sys.executable, "-P", "-u", "-m", "aimd_flows.execution.worker"]
        with self._log.open("ab") as log:
            return subprocess.Popen(
                [*program, *self._monitor.homes],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=self._environment(),
            )

    def _environment(self) -> dict[str, str]:
        environment = os.environ | machine.worker_environment(self._allocation.resources)
        environment[HOME_VARIABLE] = str(self._monitor.store.home.path)
        environment[machine.MODULES_VARIABLE] = os.pathsep.join(machine.module_folders())
        connection = self._monitor.connection
        if not connection.embedded and connection.uri != given_uri():
            environment.pop(URI_FILE_VARIABLE, None)
            environment[URI_VARIABLE] = connection.uri
        return environment
