"""Eigenvalues computed afterwards on a rung's frames, kept by the settings that made them."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.store.home import read_json, write_json
from aimd_flows.store.rung_folder import levels_from, levels_record
from aimd_flows.studies.ladder.results.provenance import LATEST_EVALUATION


class Evaluation(NamedTuple):
    engine: dict[str, Any]
    levels: list[Eigenvalues]
    last_step: int | None  # that the rung had then, if it was recorded


class Evaluated:
    def __init__(self, rung_folder: Path, engine: dict[str, Any]) -> None:
        self.engine = engine
        digest = hashlib.sha256(json.dumps(engine, sort_keys=True).encode()).hexdigest()[:12]
        self._latest = rung_folder / LATEST_EVALUATION
        self.path = self._latest.with_name(digest)

    @classmethod
    def latest(cls, rung_folder: Path) -> Evaluation | None:
        """The last one that ran to its end."""
        if not (path := rung_folder / LATEST_EVALUATION).exists():
            return None
        found = read_json(path)
        kept = cls(rung_folder, found["engine"])
        levels = [levels_from(read_json(kept._file(step))) for step in found["steps"]]
        return Evaluation(kept.engine, levels, found.get("last_step"))

    @staticmethod
    def set_aside(rung_folder: Path) -> None:
        """Go back to the run's own eigenvalues. Those computed are kept, to be asked for again."""
        (rung_folder / LATEST_EVALUATION).unlink(missing_ok=True)

    def has(self, step: int) -> bool:
        return self._file(step).exists()

    def add(self, levels: Eigenvalues) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        write_json(self._file(levels.step), levels_record(levels))

    def finish(self, steps: list[int], last_step: int) -> None:
        latest = {"engine": self.engine, "steps": steps, "last_step": last_step}
        write_json(self._latest, latest)

    def _file(self, step: int) -> Path:
        return self.path / f"{step}.json"
