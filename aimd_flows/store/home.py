"""The data folder, and safe writing into it."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from aimd_flows.errors import InputError, RunError

HOME_VARIABLE = "AIMD_FLOWS_HOME"
# Of every document, JSON file and checkpoint.
SCHEMA_VERSION = 1

# In a rung's folder.
TRAJECTORY, SERIES, LEVELS = "trajectory.extxyz", "series.csv", "levels.jsonl"
CHECKPOINT, RUNG_FILE = "checkpoint.npz", "rung.json"


@dataclass(frozen=True)
class Home:
    path: Path

    @classmethod
    def locate(cls, given: str | Path | None = None) -> "Home":
        chosen = given or os.environ.get(HOME_VARIABLE) or "~/.aimd-flows"
        return cls(Path(chosen).expanduser().resolve())

    def folder(self, *parts: str, mode: int = 0o777) -> Path:
        """A folder under the home, made if need be."""
        path = self.path.joinpath(*parts)
        try:
            path.mkdir(mode, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"home: cannot make {path} ({error.strerror}). "
                f"Give a folder that you can write to, with --home or {HOME_VARIABLE}."
            ) from None
        return path

    def campaign_file(self, campaign_id: str) -> Path:
        return self.path / "campaigns" / campaign_id / "campaign.json"

    def rung_path(self, rung_id: str) -> Path:
        return self.path / "campaigns" / rung_id


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """Write a file so that a crash at any moment leaves either the old one or the new one.

    Two processes must not write the same path at once.
    """
    draft = path.with_name(f".{path.name}.new")
    with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps({"schema": SCHEMA_VERSION, **content}, indent=1).encode() + b"\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        return readable(json.loads(path.read_bytes()), str(path))
    except json.JSONDecodeError:
        raise RunError(f"{path} is damaged. Restore it from a backup.") from None


def readable(document: dict[str, Any], what: str) -> dict[str, Any]:
    if document.get("schema") != SCHEMA_VERSION:
        raise InputError(
            f"{what} has format {document.get('schema')}, and this version of aimd-flows reads "
            f"format {SCHEMA_VERSION}. Use the version that wrote it, or a later one."
        )
    return document
