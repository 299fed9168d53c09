"""What workers and queues need to know of a job, and the two modules that can tell them.

Ladders keep their rungs in a form of their own, so they have their own driver. Every other kind
of study shares the second. Each is imported by name, when a job needs it.
"""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Protocol, cast

from aimd_flows.store.documents import JOBS, RUNGS, Store, collection_of

_MODULES = {RUNGS: "aimd_flows.studies.ladder.driver", JOBS: "aimd_flows.studies.driver"}


class Driver(Protocol):
    def run(self, store: Store, identifier: str, should_stop: Callable[[], bool]) -> bool:
        """Run a job to its end and plan what follows. Say whether that may have added work.

        It must be safe to repeat after a kill at any moment.
        """

    def prerequisites(self, store: Store, campaign_id: str) -> dict[str, list[str]]:
        """The id of each job, with those that must finish before it starts."""

    def saved_steps(self, folder: Path) -> int:
        """A count that grows whenever the job saves some work."""

    def note_failure(self, folder: Path, reason: str) -> None:
        """Record it in the job's folder, from which the database can be rebuilt."""


def driver_of(identifier: str) -> Driver:
    return driver_for(collection_of(identifier))


def driver_for(collection: str) -> Driver:
    return cast(Driver, import_module(_MODULES[collection]))
