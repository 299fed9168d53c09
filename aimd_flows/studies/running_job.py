"""What a job's function is handed: its random numbers, its engine, and a way to save its work."""

import time
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from aimd_flows.engines.protocol import Engine, Resources
from aimd_flows.engines.registry import engine_class
from aimd_flows.errors import Interrupted, RunError
from aimd_flows.store.job_folder import JobFolder, JobState, decode, encode
from aimd_flows.studies.protocol import Job

_LARGEST_SEED = 900_000_000  # that LAMMPS takes


class RunningJob:
    """A job in a worker's hands. After a kill its function is called again from the top.

    Attributes:
        length: How many items it is to have.
        items: Those that have been committed, in this call or in earlier ones.
        rng: A NumPy generator, seeded for this job, in the state that the last commit left.
            Draw from it only for an item, or a resumed job would draw other numbers.
        seed: A positive integer for whatever has a generator of its own, such as a thermostat. It
            follows from the campaign's seed and the names of the study and the job, so it is the
            same in every call. Its numbers are independent of those of `rng`.
        folder: For any files of the job's own.
    """

    def __init__(
        self,
        job: Job,
        folder: JobFolder,
        resources: Resources,
        should_stop: Callable[[], bool],
        on_commit: Callable[[JobState], None],
    ) -> None:
        self._job, self._folder, self._resources = job, folder, resources
        self._on_commit, self.should_stop = on_commit, should_stop
        state = folder.state()
        self.length, self.items = job.length, folder.items()[: job.length]
        self._carried, self._saved_items = decode(state.carried), state.items
        self.rng = np.random.default_rng(job.seed)
        self.seed = int(self.rng.spawn(1)[0].integers(1, _LARGEST_SEED))
        if state.random_state:
            self.rng.bit_generator.state = state.random_state
        self._earlier_s, self._began = state.seconds, time.monotonic()

    @property
    def folder(self) -> Path:
        return self._folder.path

    @property
    def carried(self) -> Any:
        """What the last commit handed on, such as the atoms of an unfinished run, or None."""
        if self._saved_items > self.length and self._carried is not None:
            raise RunError(
                f"{self._job.name} has run to {self._saved_items} items, and what it carried after "
                f"{self.length} is not kept. Ask for at least {self._saved_items}, or delete its "
                "folder to run it anew."
            )
        return self._carried

    @property
    def seconds(self) -> float:
        """Of one core, in this call and until the last commit of each earlier one."""
        return self._earlier_s + (time.monotonic() - self._began) * self._resources.threads

    @cached_property
    def engine(self) -> Engine:
        return self.engine_of(self._job.engine)

    def engine_of(self, settings: dict[str, Any]) -> Engine:
        """Another engine, such as a surrogate's reference, with this worker's resources."""
        return engine_class(settings["name"])(settings, self._resources)

    def calculator(self, atoms: Atoms) -> BaseCalculator:
        """The engine as an ASE calculator, for structures of these elements."""
        return self.engine.calculator(atoms, self.folder)

    def remaining(self) -> Iterator[int]:
        """The numbers, from 0, of the items still to commit. It ends the job if asked to stop."""
        while (number := len(self.items)) < self.length:
            self.stop_if_asked()
            yield number
            if len(self.items) == number:
                raise RuntimeError(f"Item {number} of {self._job.name} was not committed.")

    def stop_if_asked(self) -> None:
        """Hand the job back, to go on later from its last commit, if its worker is to stop."""
        if self.should_stop():
            raise Interrupted(f"Stopped after {len(self.items)} items.")

    def commit(self, item: Any, carry: Any = None) -> None:
        """Save an item with the random state, and `carry` for the next item to start from."""
        if len(self.items) >= self.length:
            raise RuntimeError(
                f"{self._job.name} has all of its {self.length} items. Commit one for each of "
                "`job.remaining()`, or a resumed job would count some twice."
            )
        text, carried = encode(item), encode(carry)
        random_state = dict(self.rng.bit_generator.state)
        state = self._folder.commit(
            text, random_state=random_state, carried=carried, seconds=self.seconds
        )
        # As they would be read back, so that a resumed job sees just the same.
        self.items.append(decode(text))
        self._carried = decode(carried)
        self._on_commit(state)

    def items_of(self, other: Job) -> list[Any]:
        """Those of a finished job of this study that is among the inputs."""
        folder = JobFolder(self.folder.resolve().with_name(other.key))
        if str(other.length) not in folder.state().finished:
            raise RunError(
                f"{other.name} has not finished. If its folder was deleted, `retry` runs it anew. "
                "Otherwise the plan must yield a job before giving it to another."
            )
        return folder.items()[: other.length]
