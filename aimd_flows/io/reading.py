"""What every reader is given, and what it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

from ase import Atoms

PARTLY_OCCUPIED = "it has partly occupied sites. Give each site one whole atom."
UNCONVERGED = "unconverged"  # in the `info` of a frame whose forces cannot be trusted
FORCE_FIELD = "force_field"  # in the `info` of a frame whose results are a model's, not DFT's


class Frame(NamedTuple):
    """A frame's clock is read at once, and its atoms only if they are wanted."""

    build: Callable[[], Atoms]
    step: int | None = None
    time_fs: float | None = None

    @classmethod
    def of(cls, atoms: Atoms) -> Frame:
        step, time_fs = atoms.info.get("step"), atoms.info.get("time_fs")
        return cls(
            lambda: atoms,
            int(step) if isinstance(step, Integral) else None,
            float(time_fs) if isinstance(time_fs, Real) else None,
        )


@dataclass(frozen=True)
class Hints:
    """What the user says about a file."""

    format: str | None = None
    elements: Sequence[str] | None = None
    units: str | None = None  # a LAMMPS unit style
    has_cell: bool = False  # so that no file of cells is looked for
    for_structure: bool = False  # the hints come from a campaign's `structure` block
    unwrapped: bool = False  # of a file that has both kinds of position, take the unwrapped

    def option(self, name: str) -> str:
        return f"structure.{name}" if self.for_structure else f"--{name}"


class Notes:
    """What was read, skipped and assumed. A sentence is kept once, with the files it is true of."""

    def __init__(self) -> None:
        self.files: list[dict[str, Any]] = []
        self.time_unit_guessed = False  # LAMMPS's ps, with nothing in the file to confirm it
        self._sentences: dict[tuple[str, str], dict[Path | None, None]] = {}

    def add(self, kind: str, sentence: str, path: Path | None = None) -> None:
        self._sentences.setdefault((kind, sentence), {})[path] = None

    def of_kind(self, *kinds: str) -> list[str]:
        found = []
        for (kind, sentence), paths in self._sentences.items():
            if kind in kinds:
                first, *others = paths
                more = f" and {len(others)} more" if others else ""
                found.append(f"{first}{more}: {sentence}" if first else sentence)
        return found

    @property
    def warnings(self) -> list[str]:
        return self.of_kind("warning")

    def record(self) -> dict[str, Any]:
        return {
            "files": self.files,
            "skipped": self.of_kind("skipped"),
            "assumed": self.of_kind("assumed"),
        }

    def lines(self) -> list[str]:
        return described(self.record()) + [f"warning: {text}" for text in self.warnings]


def described(record: dict[str, Any]) -> list[str]:
    """A record of `Notes`, for a terminal."""
    files = record["files"]
    lines = [f"read: {x['path']} as {x['format']}, {x['frames']} frame(s)" for x in files]
    if len(lines) > 10:
        lines[5:] = [f"read: {len(files) - 5} more, {sum(x['frames'] for x in files[5:])} frames"]
    return lines + [f"{kind}: {text}" for kind in ("skipped", "assumed") for text in record[kind]]


@dataclass
class Reading:
    """One file, being read."""

    path: Path
    hints: Hints
    notes: Notes
    memo: dict[str, Any] = field(default_factory=dict)  # what holds from frame to frame

    def skipped(self, sentence: str) -> None:
        self.notes.add("skipped", sentence, self.path)

    def assumed(self, sentence: str) -> None:
        self.notes.add("assumed", sentence, self.path)

    def warn(self, sentence: str) -> None:
        self.notes.add("warning", sentence, self.path)

    def truncated(self, whole_frames: int) -> None:
        if not whole_frames:
            raise EOFError("it ends within its first frame")
        self.skipped(f"its last frame is cut short. The {whole_frames} whole one(s) are used.")

    def truncated_within(self, whole_frames: int) -> None:
        self.skipped(f"the frame after frame {whole_frames} is cut short, and the file goes on.")
