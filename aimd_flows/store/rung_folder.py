"""One rung's files: three that only grow, and the checkpoint that says how much of them counts."""

import io
import json
import os
import shutil
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from itertools import count, islice
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from ase import Atoms

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.engines.protocol import Checkpoint, Segment
from aimd_flows.errors import RunError
from aimd_flows.store.home import (
    CHECKPOINT,
    LEVELS,
    SCHEMA_VERSION,
    SERIES,
    TRAJECTORY,
    readable,
    replacing,
)

_GROWING = (TRAJECTORY, SERIES, LEVELS)
_ASIDE, _EVALUATED = "set-aside", "evaluated"
_REMEDY = (
    "Restore it from a backup, or delete the rung's folder to run the rung anew. Then use "
    "`aimd-flows retry`."
)


@dataclass(frozen=True)
class Commit:
    """The checkpoint's header."""

    step: int = 0
    frames: int = 0
    wall_seconds: float = 0.0
    valid_bytes: dict[str, int] = field(default_factory=dict)
    notes: dict[str, dict[str, int]] = field(default_factory=dict)  # by text: count, last_step


class RungFolder:
    """Anyone may read. Writing goes through a lease's path."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def last_commit(self) -> Commit:
        if not (self.path / CHECKPOINT).exists():
            return Commit()
        return self._header(self._arrays(lambda name: name == "header"))

    def checkpoint(self, with_state: bool = True) -> Checkpoint:
        arrays = self._arrays(lambda name: with_state or not name.startswith("state."))
        atoms = Atoms(
            **{name: arrays[name] for name in ("numbers", "positions", "cell", "momenta")},
            masses=arrays.get("masses"),
            magmoms=arrays.get("initial_magmoms"),
            charges=arrays.get("initial_charges"),
            tags=arrays.get("tags"),
            pbc=True,
        )
        state = {name[6:]: value for name, value in arrays.items() if name.startswith("state.")}
        return Checkpoint(atoms, self._header(arrays).step, state, self.path)

    def has_steps(self) -> bool:
        """Committed or not."""
        return (self.path / CHECKPOINT).exists() or any(map(self._size, _GROWING))

    def discard_uncommitted(self, keep: bool = False) -> str | None:
        """Cut off whatever was appended after the last checkpoint.

        If there is no checkpoint, or with `keep`, the files are first saved in a new subfolder,
        whose name is given: they may hold more than a segment that was cut short.
        """
        self.require_whole()
        valid = self.last_commit().valid_bytes
        longer = [name for name in _GROWING if self._size(name) > valid.get(name, 0)]
        aside = self._set_aside(longer, valid) if longer and (keep or not valid) else None
        for name in _GROWING:
            with (self.path / name).open("ab") as file:
                if file.tell() > valid.get(name, 0):
                    file.truncate(valid.get(name, 0))
        return aside

    def require_checkpoint(self) -> None:
        """Unless the rung has not begun."""
        if self.has_steps() and not (self.path / CHECKPOINT).exists():
            raise RunError(
                f"{self.path / CHECKPOINT} is missing, so the saved steps cannot be continued. "
                f"They are left as they are. {_REMEDY}"
            )

    def require_whole(self) -> None:
        commit = self.last_commit()
        for name in _GROWING:
            self._require(name, self._size(name), commit)

    def commit(self, segment: Segment, wall_seconds: float) -> Commit:
        """Append a segment. It counts from the moment that the new checkpoint replaces the old."""
        before, end = self.last_commit(), segment.checkpoint
        self._require_as_committed(before)
        columns = self._columns() or list(dict.fromkeys(k for row in segment.series for k in row))
        additions = {
            TRAJECTORY: _extxyz(segment.frames),
            SERIES: _csv(segment.series, columns, header=not before.valid_bytes.get(SERIES)),
            LEVELS: "".join(json.dumps(levels_record(x)) + "\n" for x in segment.levels),
        }
        sizes = {
            name: self._append(name, text, before.valid_bytes.get(name, 0))
            for name, text in additions.items()
        }
        events = list(segment.notes)
        if unknown := sorted({name for row in segment.series for name in row} - set(columns)):
            events.append(f"Its series began without {', '.join(unknown)}, which is not saved")
        notes = dict(before.notes)
        for note in events:
            notes[note] = {"count": notes.get(note, {}).get("count", 0) + 1, "last_step": end.step}
        frames = before.frames + len(segment.frames)
        commit = Commit(end.step, frames, before.wall_seconds + wall_seconds, sizes, notes)
        arrays: dict[str, Any] = {
            "header": json.dumps({"schema": SCHEMA_VERSION} | asdict(commit)),
            "cell": end.atoms.cell.array,
            "momenta": end.atoms.get_momenta(),
            **end.atoms.arrays,
            **{f"state.{name}": value for name, value in end.state.items()},
        }
        with replacing(self.path / CHECKPOINT) as file:
            np.savez(file, **arrays)
        return commit

    def series(self) -> dict[str, np.ndarray]:
        lines = self._committed(SERIES)
        if not (header := next(lines, "").strip()):
            return {}
        columns = np.loadtxt(lines, delimiter=",", ndmin=2).T
        series = dict(zip(header.split(","), columns, strict=True))
        return series | {"step": series["step"].astype(int)}

    def levels(self) -> list[Eigenvalues]:
        return [levels_from(json.loads(line)) for line in self._committed(LEVELS)]

    def frames(self, after_step: int = 0) -> Iterator[Atoms]:
        from ase.io.extxyz import read_extxyz  # slow to import

        lines = self._committed(TRAJECTORY)
        for first in lines:
            text = first + "".join(islice(lines, int(first) + 1))
            frame = next(read_extxyz(io.StringIO(text)))
            if frame.info["step"] > after_step:
                yield frame

    def _append(self, name: str, text: str, size: int) -> int:
        """Gives the size that it should now have, so that a cut made meanwhile is found."""
        content = text.encode()
        with (self.path / name).open("ab") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        return size + len(content)

    def _columns(self) -> list[str]:
        header = next(self._committed(SERIES), "").strip()
        return header.split(",") if header else []

    def _require_as_committed(self, commit: Commit) -> None:
        self.require_checkpoint()
        for name in _GROWING:
            self._require(name, self._size(name), commit)
            if self._size(name) > commit.valid_bytes.get(name, 0):
                raise RunError(f"{self.path / name} was changed while the rung ran. {_REMEDY}")

    def _set_aside(self, names: list[str], valid: dict[str, int]) -> str:
        aside = next(x for n in count(1) if not (x := self.path / f"{_ASIDE}.{n}").exists())
        aside.mkdir()
        for name in names:
            if valid:
                with (self.path / name).open("rb") as old, replacing(aside / name) as new:
                    shutil.copyfileobj(old, new)
            else:
                (self.path / name).rename(aside / name)
        # The eigenvalues' frames will be made anew. Only a checkpoint needs an engine's files.
        for folder in list(self.path.glob(_EVALUATED if valid else "[!.]*")):
            if folder.is_dir() and folder.stem != _ASIDE:
                folder.rename(aside / folder.name)
        return aside.name

    def _committed(self, name: str) -> Iterator[str]:
        """The lines that count."""
        commit = self.last_commit()
        if not (left := commit.valid_bytes.get(name)):
            return
        self._require(name, self._size(name), commit)
        with (self.path / name).open("rb") as file:
            while left > 0 and (line := file.readline()):
                left -= len(line)
                yield line.decode()

    def _size(self, name: str) -> int:
        return (self.path / name).stat().st_size if (self.path / name).exists() else 0

    def _require(self, name: str, size: int, commit: Commit) -> None:
        if size < commit.valid_bytes.get(name, 0):
            raise RunError(
                f"{self.path / name} is shorter than its checkpoint says, so steps are missing. "
                + _REMEDY
            )

    def _arrays(self, wanted: Callable[[str], bool]) -> dict[str, np.ndarray]:
        path = self.path / CHECKPOINT
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                return {name: saved[name] for name in saved.files if wanted(name)}
        except FileNotFoundError, ValueError, EOFError, BadZipFile:
            raise RunError(f"{path} is missing or damaged. {_REMEDY}") from None

    def _header(self, arrays: dict[str, np.ndarray]) -> Commit:
        header = readable(json.loads(str(arrays["header"])), str(self.path / CHECKPOINT))
        del header["schema"]
        return Commit(**header)


def _extxyz(frames: list[Atoms]) -> str:
    from ase.io.extxyz import write_extxyz  # slow to import

    text = io.StringIO()
    write_extxyz(text, frames)
    return text.getvalue()


def _csv(rows: list[dict[str, float]], columns: list[str], header: bool) -> str:
    lines = [",".join(columns)] if header and rows else []
    lines += [",".join(f"{row.get(name, np.nan):.15g}" for name in columns) for row in rows]
    return "".join(f"{line}\n" for line in lines)


def levels_record(levels: Eigenvalues) -> dict[str, Any]:
    ratios = levels.participation
    record: dict[str, Any] = {
        "step": int(levels.step),
        "fermi_eV": float(levels.fermi_eV),
        "electrons": int(levels.electrons),
        "levels_eV": np.round(levels.levels_eV, 6).tolist(),
        "participation": None if ratios is None else np.round(ratios, 4).tolist(),
    }
    if levels.weights is not None:
        # Under another name, so that no reader that is unaware of weights finds a wrong gap.
        record["weighted_levels_eV"] = record.pop("levels_eV")
        # Filling needs every digit of a weight, and a mesh has only a few different ones.
        distinct, index = np.unique(levels.weights, return_inverse=True)
        record |= {"weights": distinct.tolist(), "weight_index": index.tolist()}
    return record


def levels_from(record: dict[str, Any]) -> Eigenvalues:
    arrays: dict[str, Any] = {
        key: np.array(x) if isinstance(x, list) else x for key, x in record.items()
    }
    if "weighted_levels_eV" in arrays:
        arrays["levels_eV"] = arrays["weighted_levels_eV"]
        arrays["weights"] = arrays["weights"][arrays["weight_index"]]
    else:
        arrays["weights"] = None
    return Eigenvalues(*(arrays[key] for key in Eigenvalues._fields))
