"""One job's files: the items that it has committed, and job.json, which says how many count.

Anything that JSON, NumPy or ASE's `Atoms` can hold may be stored, and comes back as it went in,
but that a tuple returns as a list.
"""

import json
import os
from dataclasses import asdict, dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

from ase.io import jsonio

from aimd_flows.errors import RunError
from aimd_flows.store.home import ITEMS, JOB_FILE, read_json, replacing, write_json


def encode(value: Any) -> str:
    return json.dumps(value, cls=jsonio.MyEncoder)


def decode(text: str) -> Any:
    return json.loads(text, object_hook=jsonio.object_hook)


@dataclass(frozen=True)
class JobState:
    """What job.json holds."""

    items: int = 0
    valid_bytes: int = 0  # of the items' file
    random_state: dict[str, Any] | None = None
    carried: str = "null"  # encoded; what the next item starts from
    seconds: float = 0.0  # of one core
    finished: dict[str, float] = field(default_factory=dict)  # by length: the seconds until then
    error: str | None = None
    provenance: dict[str, Any] = field(default_factory=dict)


class JobFolder:
    """Anyone may read. Writing goes through a lease's path."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def state(self) -> JobState:
        try:
            content = read_json(self.path / JOB_FILE)
        except FileNotFoundError:
            return JobState()
        del content["schema"]
        return JobState(**content)

    def update(self, **changes: Any) -> JobState:
        state = replace(self.state(), **changes)
        write_json(self.path / JOB_FILE, asdict(state))
        return state

    def items(self) -> list[Any]:
        if not (state := self.state()).items:
            return []
        self._require_whole(state)
        with (self.path / ITEMS).open() as file:
            return [decode(line) for line in islice(file, state.items)]

    def begin(self, provenance: dict[str, Any]) -> JobState:
        """Before any item, so that items with no job.json are known to have lost it."""
        if (self.path / ITEMS).exists() and not (self.path / JOB_FILE).exists():
            raise RunError(
                f"{self.path / JOB_FILE} is missing. Restore it from a backup, or delete the "
                "job's folder to run the job anew."
            )
        return self.update(error=None, provenance=provenance)

    def note_failure(self, reason: str) -> None:
        if (self.path / JOB_FILE).exists() or not (self.path / ITEMS).exists():
            self.update(error=reason)

    def commit(self, item: str, **changes: Any) -> JobState:
        """Append an encoded item. It counts from the moment that job.json is replaced."""
        state = self.state()
        self._require_whole(state)
        with (self.path / ITEMS).open("ab") as file:
            file.truncate(state.valid_bytes)  # a kill may have left one that never counted
            file.write(line := item.encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
        size = state.valid_bytes + len(line)
        return self.update(items=state.items + 1, valid_bytes=size, **changes)

    def finish(self, length: int, result: Any, seconds: float) -> JobState:
        """Each length keeps its own result, so that a replayed plan sees what it saw before."""
        with replacing(self._result_path(length)) as file:
            file.write(encode(result).encode())
        finished = self.state().finished | {str(length): seconds}
        return self.update(finished=finished, seconds=seconds)

    def result(self, length: int) -> Any:
        path = self._result_path(length)
        try:
            return decode(path.read_text())
        except FileNotFoundError, ValueError:
            raise RunError(
                f"{path} is missing or damaged. Restore it from a backup, or delete its folder to "
                "run the job anew."
            ) from None

    def _result_path(self, length: int) -> Path:
        return self.path / f"result-{length}.json"

    def _require_whole(self, state: JobState) -> None:
        path = self.path / ITEMS
        if (path.stat().st_size if path.exists() else 0) < state.valid_bytes:
            raise RunError(
                f"{path} is shorter than {JOB_FILE} says, so items are missing. Restore it from "
                "a backup, or delete the job's folder to run the job anew."
            )
