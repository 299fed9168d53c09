"""The loop of whoever tends campaigns: recover, see what is left, and outlast any outage."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from fireworks import LaunchPad

from aimd_flows.errors import InputError, RunError
from aimd_flows.execution.launchpad import fireworks_of, workflows_of
from aimd_flows.execution.recovery import TAKEN, recover
from aimd_flows.store.connection import Connection, DatabaseError, is_outage, lacks_room, revive
from aimd_flows.store.documents import SUPERSEDED, Document, Store
from aimd_flows.store.home import Home, full_disk_advice
from aimd_flows.store.progress import PROGRESS_FIELDS

# Watching thousands of jobs must not take a core from the workers.
_PAUSE_PER_CPU_TIME, _LONGEST_PAUSE_SECONDS = 50, 10.0


class Status(NamedTuple):
    jobs: list[Document]  # with what a display of progress needs
    ready: int
    running: int

    @property
    def progress(self) -> tuple[int, int]:
        """It changes whenever a step is saved, or a job ends."""
        ended = sum(job["state"] in ("completed", "failed") for job in self.jobs)
        return sum(job["steps"] for job in self.jobs), ended


class Monitor:
    def __init__(
        self,
        connection: Connection,
        store: Store,
        launchpad: LaunchPad,
        homes: Mapping[str, Home],
        say: Callable[[str], None],
    ) -> None:
        self.connection, self.store, self.launchpad = connection, store, launchpad
        self.homes, self.say = homes, say

    def rounds(self, pause_seconds: float) -> Iterator[Status | None]:
        """Until nothing is left that could run. None stands for a round in an outage."""
        trouble, quiet_rounds = None, 0
        while True:
            began, status = time.process_time(), None
            try:
                self.recover()
                status = self.status()
                # FireWorks passes through states in which, for a moment, no work shows.
                quiet_rounds = 0 if self._work_remains() else quiet_rounds + 1
            except (DatabaseError, OSError) as error:
                trouble, status = self._note(error, trouble), None
            else:
                if trouble:
                    self.say("Carrying on.")
                trouble = None
                if quiet_rounds == 1:
                    continue
            yield status
            if status and quiet_rounds:
                return
            cost = _PAUSE_PER_CPU_TIME * (time.process_time() - began)
            time.sleep(max(pause_seconds, min(cost, _LONGEST_PAUSE_SECONDS)))

    def recover(self) -> None:
        recover(self.store, self.launchpad, self.homes)

    def status(self) -> Status:
        own = {"campaign_id": {"$in": list(self.homes)}}
        jobs = self.store.jobs(
            own | {"state": {"$ne": SUPERSEDED}}, [*PROGRESS_FIELDS, "plan.key", "worker", "error"]
        )
        going = fireworks_of(self._going())
        ready, running = (
            self.launchpad.fireworks.count_documents(going | {"state": state})
            for state in ("READY", "RUNNING")
        )
        return Status(jobs, ready, running)

    def _going(self) -> set[str]:
        return self.homes.keys() - self.store.stopped(self.homes)

    def _work_remains(self) -> bool:
        fireworks, own = self.launchpad.fireworks, {"campaign_id": {"$in": list(self.homes)}}
        failed = [job["_id"] for job in self.store.jobs(own | {"state": "failed"}, [])]
        in_hand = {"state": {"$in": ["READY", *TAKEN]}, "name": {"$nin": failed}}
        return bool(
            fireworks.find_one(fireworks_of(self._going()) | in_hand)
            or fireworks.find_one(fireworks_of(self.homes) | {"state": "RUNNING"})
            or self.launchpad.workflows.count_documents(workflows_of(self.homes) | {"locked": True})
        )

    def _note(self, error: Exception, said: str | None) -> str:
        if lacks_room(error, self.store.home.path):
            trouble = f"{full_disk_advice(self.store.home.path)} Waiting."
        elif isinstance(error, OSError):
            trouble = f"The run folders cannot be used ({error.strerror}). Waiting."
        elif is_outage(error):
            trouble = "The database does not answer. Running jobs go on. Waiting for it."
        else:
            raise error
        if trouble != said:
            with suppress(OSError):
                self.say(trouble)
        with suppress(InputError, RunError, OSError):
            revive(self.connection, self.store.home)
        return trouble
