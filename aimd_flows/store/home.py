"""The data folder, and safe writing into it."""

import errno
import json
import os
import secrets
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from filelock import BaseFileLock, FileLock

from aimd_flows.errors import InputError, RunError
from aimd_flows.spec import engine_files
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.text_files import typed_path

HOME_VARIABLE = "AIMD_FLOWS_HOME"
# Of every document, JSON file and checkpoint,
SCHEMA_VERSION = 1
# but for a campaign that refers to its engine's files by digest, or that has studies.
CAMPAIGN_SCHEMA = 2
FULL_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT)
_FULL_DISK_BYTES = 1_000_000

# In a campaign's folder.
CAMPAIGN_FILE, FILES, FAILED = "campaign.json", "files", "failed"
REVISION_FILE = "revision.json"
STUDIES = "studies"  # with a folder for each study, and in that one for each job
LEARNING = "learning"  # a surrogate's labels and potentials
# In a job's folder.
JOB_FILE, ITEMS = "job.json", "items.jsonl"
# In a rung's folder.
TRAJECTORY, SERIES, LEVELS = "trajectory.extxyz", "series.csv", "levels.jsonl"
CHECKPOINT, RUNG_FILE = "checkpoint.npz", "rung.json"


@dataclass(frozen=True)
class Home:
    path: Path

    @classmethod
    def locate(cls, given: str | Path | None = None) -> Home:
        chosen = given or os.environ.get(HOME_VARIABLE) or "~/.aimd-flows"
        return cls(typed_path(chosen).resolve())

    def folder(self, *parts: str, mode: int = 0o777) -> Path:
        """A folder under the home, made if need be."""
        path = self.path.joinpath(*parts)
        try:
            path.mkdir(mode, parents=True, exist_ok=True)
        except OSError as error:
            if error.errno in FULL_DISK_ERRORS:
                raise
            raise InputError(
                f"home: cannot make {path} ({error.strerror}). "
                f"Give a folder that you can write to, with --home or {HOME_VARIABLE}."
            ) from None
        return path

    def campaigns_lock(self) -> BaseFileLock:
        """Held to add, change or remove a campaign."""
        return FileLock(self.folder("campaigns") / ".submit.lock")

    def campaign_folder(self, campaign_id: str) -> Path:
        return self._inside(campaign_id)

    def campaign_file(self, campaign_id: str) -> Path:
        return self.campaign_folder(campaign_id) / CAMPAIGN_FILE

    def campaign_ids(self) -> list[str]:
        found = (path.parent.name for path in self.path.glob(f"campaigns/*/{CAMPAIGN_FILE}"))
        return sorted(name for name in found if not name.startswith("."))

    def spec(self, campaign_id: str, with_contents: bool = True) -> CampaignSpec:
        path = self.campaign_file(campaign_id)
        if (spec := read_spec(path, with_contents)).id != campaign_id:
            raise InputError(f"{path.parent} has been renamed. Call it {spec.id} again.")
        return spec

    def job_path(self, identifier: str) -> Path:
        return self._inside(identifier)

    def _inside(self, identifier: str) -> Path:
        """Ids also come from databases and fireworks, which others may have written."""
        if any(part in ("", ".", "..") for part in identifier.split("/")):
            raise InputError(f"{identifier!r} names no campaign or rung.")
        return self.path / "campaigns" / identifier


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
    except BaseException as error:
        if isinstance(error, OSError) and error.errno in FULL_DISK_ERRORS:
            error.filename = str(path)  # a failed write names no file
        draft.unlink(missing_ok=True)
        raise
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Until its folder is flushed, a power cut can undo a rename, or lose a new file."""
    with suppress(PermissionError):  # one may write to a folder that one cannot read
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
                raise
        finally:
            os.close(descriptor)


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


def read_json(path: Path, newest: int = SCHEMA_VERSION) -> dict[str, Any]:
    with suppress(json.JSONDecodeError, UnicodeDecodeError):
        if isinstance(content := json.loads(path.read_bytes()), dict):
            return readable(content, str(path), newest)
    raise RunError(f"{path} is damaged. Restore it from a backup.")


def read_campaign(path: Path) -> dict[str, Any]:
    return read_json(path, CAMPAIGN_SCHEMA)


def read_spec(path: Path, with_contents: bool = True) -> CampaignSpec:
    """From a campaign.json. It needs the contents of its engine's files to run."""
    content = read_campaign(path)
    try:
        spec = CampaignSpec.model_validate(content.get("spec"))
        return (
            CampaignSpec(**files_read_in(spec.model_dump(), path.parent)) if with_contents else spec
        )
    except ValueError, TypeError, AttributeError:
        raise RunError(
            f"{path} is damaged. Restore it from a backup, or upgrade aimd-flows if a newer "
            "version wrote it."
        ) from None


def files_read_in(spec: Mapping[str, Any], campaign_folder: Path) -> dict[str, Any]:
    """A dumped spec with the text of each file in place of its reference."""

    def text_of(value: str) -> str:
        if not engine_files.is_reference(value):
            return value
        path = campaign_folder / FILES / engine_files.digest(value)
        with suppress(FileNotFoundError):
            text = path.read_bytes().decode(errors="surrogateescape")
            if engine_files.digest(text) == path.name:
                return text
        raise RunError(
            f"{path}, a file of the campaign's engine, is missing or damaged. Restore it from a "
            "backup, or repeat the `run` command that began the campaign."
        )

    return engine_files.with_files(spec, text_of)


def readable(document: dict[str, Any], what: str, newest: int = SCHEMA_VERSION) -> dict[str, Any]:
    if (schema := document.get("schema")) not in range(1, newest + 1):
        newer = isinstance(schema, int) and schema > newest
        fix = "A newer version wrote it: upgrade aimd-flows." if newer else "It is not ours."
        raise InputError(
            f"{what} has format {schema}, and this version of aimd-flows reads up to format "
            f"{newest}. {fix}"
        )
    return document


def is_full(folder: Path) -> bool:
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return shutil.disk_usage(existing).free < _FULL_DISK_BYTES


def full_disk_advice(path: Path | str | None) -> str:
    disk = f"The disk that holds {path}" if path else "The disk"
    return (
        f"{disk} is full, or your quota is. Free some space, for instance with "
        "`aimd-flows remove NAME`."
    )
