"""The data folder, and safe writing into it."""

import json
import os
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.text_files import typed_path

HOME_VARIABLE = "AIMD_FLOWS_HOME"
# Of every document, JSON file and checkpoint.
SCHEMA_VERSION = 1

CAMPAIGN_FILE = "campaign.json"
# In a rung's folder.
TRAJECTORY, SERIES, LEVELS = "trajectory.extxyz", "series.csv", "levels.jsonl"
CHECKPOINT, RUNG_FILE = "checkpoint.npz", "rung.json"


@dataclass(frozen=True)
class Home:
    path: Path

    @classmethod
    def locate(cls, given: str | Path | None = None) -> "Home":
        chosen = given or os.environ.get(HOME_VARIABLE) or "~/.aimd-flows"
        return cls(typed_path(chosen).resolve())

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
        return self.path / "campaigns" / campaign_id / CAMPAIGN_FILE

    def campaign_ids(self) -> list[str]:
        found = (path.parent.name for path in self.path.glob(f"campaigns/*/{CAMPAIGN_FILE}"))
        return sorted(name for name in found if not name.startswith("."))

    def spec(self, campaign_id: str) -> CampaignSpec:
        path = self.campaign_file(campaign_id)
        if (spec := read_spec(path)).id != campaign_id:
            raise InputError(f"{path.parent} has been renamed. Call it {spec.id} again.")
        return spec

    def rung_path(self, rung_id: str) -> Path:
        return self.path / "campaigns" / rung_id


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """Write a file so that a crash at any moment leaves either the old one or the new one."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.new")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def seconds_since_touched(path: Path, folder: Path) -> float:
    """By the clock of the file system that holds `folder`, on which all hosts agree."""
    return time.time() + _clock_lead(folder, int(time.monotonic() // 60)) - path.lstat().st_mtime


@lru_cache(maxsize=64)
def _clock_lead(folder: Path, minute: int) -> float:
    with suppress(OSError):
        (folder / ".clock").touch()
        return (folder / ".clock").stat().st_mtime - time.time()
    return 0.0


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps({"schema": SCHEMA_VERSION, **content}, indent=1).encode() + b"\n")


def read_json(path: Path) -> dict[str, Any]:
    with suppress(json.JSONDecodeError, UnicodeDecodeError):
        if isinstance(content := json.loads(path.read_bytes()), dict):
            return readable(content, str(path))
    raise RunError(f"{path} is damaged. Restore it from a backup.")


def read_spec(path: Path) -> CampaignSpec:
    content = read_json(path)
    try:
        return CampaignSpec.model_validate(content.get("spec"))
    except ValueError:
        raise RunError(f"{path} is damaged. Restore it from a backup.") from None


def readable(document: dict[str, Any], what: str) -> dict[str, Any]:
    if (schema := document.get("schema")) != SCHEMA_VERSION:
        newer = isinstance(schema, int) and schema > SCHEMA_VERSION
        fix = "A newer version wrote it: upgrade aimd-flows." if newer else "It is not ours."
        raise InputError(
            f"{what} has format {schema}, and this version of aimd-flows reads format "
            f"{SCHEMA_VERSION}. {fix}"
        )
    return document
