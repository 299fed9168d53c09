"""Put an imported run into a rung's folder, keeping all else that the folder holds."""

import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from aimd_flows.engines.protocol import Segment
from aimd_flows.errors import RunError
from aimd_flows.store.home import (
    CHECKPOINT,
    LEVELS,
    RUNG_FILE,
    SERIES,
    TRAJECTORY,
    sync_folder,
    write_json,
)
from aimd_flows.store.rung_file import read_rung_file
from aimd_flows.store.rung_folder import RungFolder

_REPLACED = (TRAJECTORY, SERIES, LEVELS, CHECKPOINT, RUNG_FILE)


def recover(path: Path) -> None:
    """After a kill in `replace_run`, leave one whole folder: the new one, or else the old."""
    if (old := _beside(path, "old")).exists():
        if (path / CHECKPOINT).exists():
            shutil.rmtree(old)
        else:
            old.rename(path)
    shutil.rmtree(_beside(path, "new"), ignore_errors=True)


def holdings(path: Path) -> dict[str, int]:
    """How much of each kind of result it has. Nothing is lost by replacing what is damaged."""
    folder = RungFolder(path)
    with suppress(RunError):
        commit, series = folder.last_commit(), folder.series()
        return {
            "steps": commit.step,
            "frames": commit.frames,
            "pressures": int(np.isfinite(series.get("pressure_GPa", [])).sum()),
            "sets of eigenvalues": len(folder.levels()),
        }
    return {}


def replace_run(path: Path, segments: Iterable[Segment], entries: dict[str, Any]) -> None:
    """`entries` go into rung.json. The old folder is whole until the new one has its place."""
    draft, old = RungFolder(_beside(path, "new")), _beside(path, "old")

    def replaced(folder: str, names: list[str]) -> tuple[str, ...]:
        return _REPLACED if Path(folder) == path else ()

    try:
        draft.path.mkdir()
        for segment in segments:
            draft.commit(segment, 0.0)
        write_json(draft.path / RUNG_FILE, read_rung_file(path) | entries)
        shutil.copytree(
            path, draft.path, True, replaced, copy_function=_link_or_copy, dirs_exist_ok=True
        )
        path.rename(old)
        draft.path.rename(path)
        sync_folder(path.parent)
    finally:
        recover(path)


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(f".{path.name}.{ending}")


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:  # not every file system has hard links
        shutil.copy2(source, target)
