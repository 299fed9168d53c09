"""CPMD's ENERGIES, TRAJECTORY, STRESS and CELL files as records by step, without loading them.

Restarts leave three kinds of mark. A run that went back to its last RESTART repeats steps, and the
later ones count. A run without RESTART ACCUMULATORS counts from 1 again, and so begins a new
*epoch*. A run that was killed leaves half a record, which is dropped.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise
from pathlib import Path
from typing import IO

import numpy as np

from aimd_flows.engines.cpmd.columns import fields, number
from aimd_flows.errors import InputError

_HEADING = re.compile(rb"Step: *(\d{1,12})(?!\d)")
_STEP = re.compile(rb"\d{1,12}")
_OVERFLOWED_STEP = b"*******"
# A line of ENERGIES: with diagonalisation, at a fixed volume, and with a variable cell. In the
# second the temperature touches the number before it from 10,000 K.
_WIDTHS = (
    (11, 8, 14, 14, 14, 9),
    (10, 12, 9, 18, 18, 18, 15, 9),
    (10, 12, 12, 10, 18, 18, 18, 15, 9),
)


@dataclass
class Epoch:
    steps: list[int] = field(default_factory=list)
    offsets: list[int] = field(default_factory=list)  # where each record's numbers begin


class RecordFile:
    """Records of `rows` lines: each line led by the step, or all under a heading that names it."""

    def __init__(self, path: Path, rows: int, headed: bool = False) -> None:
        self.path, self._rows, self._headed = path, rows, headed
        self.epochs: list[Epoch] = []
        self.overflowed = False  # some steps have more digits than their column
        if not path.is_file():
            return
        with path.open("rb") as file:
            for step, offset in self._scan(file):
                if step == 1 or not self.epochs:
                    self.epochs.append(Epoch())
                epoch = self.epochs[-1]
                while epoch.steps and epoch.steps[-1] >= step:
                    del epoch.steps[-1], epoch.offsets[-1]
                epoch.steps.append(step)
                epoch.offsets.append(offset)

    @property
    def count(self) -> int:
        return sum(len(epoch.steps) for epoch in self.epochs)

    def _scan(self, file: IO[bytes]) -> Iterator[tuple[int, int]]:
        """The step and offset of each whole record."""
        step, start, seen, offset, width = None, 0, 0, 0, 0
        for line, following in pairwise(chain(file, [b""])):
            here, offset = offset, offset + len(line)
            if self._headed and (heading := _HEADING.search(line)):
                step, start, seen = int(heading[1]), offset, 0
                continue
            # Lines have a fixed width, so any other is a mark, or was cut and then appended to.
            words, length = line.split(None, 1), len(line.rstrip())
            if words and not self._headed and not _STEP.fullmatch(words[0]):
                self.overflowed |= words[0] == _OVERFLOWED_STEP
                words = [field.encode() for field in _fields(line)]
            numeric = words and (self._headed or _STEP.fullmatch(words[0])) and line.endswith(b"\n")
            if numeric and (not width or length == len(following.rstrip())):
                width = length  # it changes with the kind of dynamics
            if not numeric or length != width:
                step = None
                continue
            if not self._headed and (step != int(words[0]) or seen == self._rows):
                step, start, seen = int(words[0]), here, 0
            seen += 1
            if step is not None and seen == self._rows:
                yield step, start

    def read(self, offsets: Sequence[int] | np.ndarray, unused: int = 0) -> Iterator[np.ndarray]:
        """Each record's numbers, one row for each line, without the step.

        The last `unused` columns may have overflowed, and are then NaN.
        """
        if not len(offsets):
            return
        with self.path.open("rb") as file:
            for offset in offsets:
                file.seek(offset)
                lines = [file.readline() for _ in range(self._rows)]
                try:
                    numbers = _numbers(lines)
                    sound = bool(np.isfinite(numbers[:, : numbers.shape[1] - unused]).all())
                except ValueError:
                    sound = False
                if not sound:
                    shown = lines[0].decode(errors="replace").strip()[:70]
                    raise InputError(
                        f"{self.path}: the record at {shown!r} holds something that is not a "
                        "number, as when a run has blown up. Cut the file before it."
                    )
                yield numbers if self._headed else numbers[:, 1:]

    def by_step(self, shifts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Steps and offsets through all epochs, given the step after which each one began.

        A file with fewer epochs is taken to have been asked for in the last runs only.
        """
        if len(self.epochs) > len(shifts):
            raise InputError(
                f"{self.path} starts from step 1 {len(self.epochs)} times and ENERGIES "
                f"{len(shifts)}, so they cannot be matched. Put each run in a folder of its own."
            )
        steps, offsets = np.zeros(0, int), np.zeros(0, int)
        for epoch, shift in zip(self.epochs, shifts[len(shifts) - len(self.epochs) :], strict=True):
            kept = steps <= shift
            steps = np.concatenate([steps[kept], np.add(epoch.steps, shift)])
            offsets = np.concatenate([offsets[kept], epoch.offsets])
        return steps, offsets


def _fields(line: bytes) -> list[str]:
    return fields(line.decode(errors="replace"), _WIDTHS)


def _numbers(lines: list[bytes]) -> np.ndarray:
    if len(lines) > 1:  # only ENERGIES has fields that touch, and this is faster
        return np.array([line.split() for line in lines], dtype=float)
    return np.array([[number(field) for field in _fields(lines[0])]])
