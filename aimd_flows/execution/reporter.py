"""A running job's reports, from a thread of their own so that no outage holds up the dynamics."""

import logging
import time
from collections.abc import Callable
from threading import Event, Lock, Thread
from typing import Any, Self

from aimd_flows.errors import Superseded
from aimd_flows.store.connection import DatabaseError
from aimd_flows.store.documents import Store
from aimd_flows.store.leases import heartbeat_seconds

_LIVE_SECONDS, _STOP_SECONDS = 1.0, 3.0
_RUN_TIME_PER_REPORT_TIME, _LONGEST_PAUSE_SECONDS = 100, 10.0
# A summary reads the whole series, so it is made more rarely as that grows.
_RUN_TIME_PER_SUMMARY_TIME = 200
_LAST_WORD_SECONDS = 2.0


class Reporter:
    """`halted` is set once the campaign is stopped, or the job is another's."""

    def __init__(self, store: Store, identifier: str, summarise: Callable[[], None]) -> None:
        self._store, self._id, self._summarise = store, identifier, summarise
        self._fields: dict[str, Any] = {}
        self._lock, self._ending, self.halted = Lock(), Event(), Event()
        self._unsummarised = False
        self._due = {"beat": 0.0, "stop": 0.0, "summary": 0.0}
        self._thread = Thread(target=self._run, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        """After a clean end nothing of it is still under way."""
        self._ending.set()
        self._thread.join(_LAST_WORD_SECONDS if failure else None)

    def tell(self, saved: bool = False, **fields: Any) -> None:
        """`saved` says that there is a new checkpoint to summarise."""
        with self._lock:
            self._fields |= fields
            self._unsummarised |= saved

    def _run(self) -> None:
        pause = _LIVE_SECONDS
        while not self._ending.wait(min(pause, heartbeat_seconds())):
            try:
                took = self._send()
                pause = min(
                    max(_LIVE_SECONDS, _RUN_TIME_PER_REPORT_TIME * took), _LONGEST_PAUSE_SECONDS
                )
                self._look_around()
            except Superseded:
                self.halted.set()
                return
            except DatabaseError, OSError:
                continue
            except Exception:  # the final summary will meet it again, and fail the job
                logging.exception("No report on %s", self._id)

    def _send(self) -> float:
        began = time.monotonic()
        with self._lock:
            fields, self._fields = self._fields, {}
        if fields or began > self._due["beat"]:
            try:
                self._store.update_job(self._id, **fields)
            except DatabaseError:
                with self._lock:
                    self._fields = fields | self._fields
                raise
            self._due["beat"] = began + heartbeat_seconds()
        return time.monotonic() - began

    def _look_around(self) -> None:
        if time.monotonic() > self._due["stop"]:
            self._due["stop"] = time.monotonic() + _STOP_SECONDS
            if self._store.stopped([self._id.partition("/")[0]]):
                self.halted.set()
        if self._unsummarised and time.monotonic() > self._due["summary"]:
            self._unsummarised, began = False, time.thread_time()
            self._summarise()
            cost = time.thread_time() - began
            self._due["summary"] = time.monotonic() + _RUN_TIME_PER_SUMMARY_TIME * cost
