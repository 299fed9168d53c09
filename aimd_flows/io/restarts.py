"""Which frames make up a run that was restarted, in one file or in several."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aimd_flows.errors import InputError
from aimd_flows.io.reading import Frame, Notes


@dataclass(slots=True)
class FrameIndex:
    """Where a frame is, and what its clock says."""

    piece: int
    number: int  # within the piece
    step: int | None
    time_fs: float | None
    new_clock: bool = False  # so that it does not tell how long ago the frame before was


def _lead(entry: FrameIndex, other: FrameIndex) -> float | None:
    """Positive if `entry` is later by either measure. None if they share no measure."""
    pairs = ((entry.step, other.step), (entry.time_fs, other.time_fs))
    return max((a - b for a, b in pairs if a is not None and b is not None), default=None)


def _same(frame: Frame, other: Frame) -> bool:
    one, two = frame.build(), other.build()
    return np.array_equal(one.positions, two.positions) and np.allclose(one.cell, two.cell)


class Restarts:
    """A clock that goes back shows a return to a checkpoint, and the later frames count.

    One that goes back to its beginning has been set anew, unless the atoms have gone back too.
    """

    def __init__(self, paths: list[Path]) -> None:
        self._paths = paths
        self._all: list[FrameIndex] = []
        self._kept: list[FrameIndex] = []
        self._origin = 0  # where the present clock begins in `_kept`
        self._first: Frame | None = None  # the frame there
        self._previous: Frame | None = None
        self._reversals = 0  # within a file
        self._resets: list[FrameIndex] = []

    def add(self, piece: int, number: int, frame: Frame) -> None:
        entry = FrameIndex(piece, number, frame.step, frame.time_fs)
        if self._kept:
            lead = _lead(entry, self._kept[-1])
            if number == 0 or (lead is not None and lead <= 0):
                self._join(entry, frame, lead)
        if len(self._kept) == self._origin:
            self._first = frame
        self._all.append(entry)
        self._kept.append(entry)
        self._previous = frame

    def _join(self, entry: FrameIndex, frame: Frame, lead: float | None) -> None:
        assert self._previous and self._first
        kept = self._kept
        if _same(frame, self._previous):
            entry.new_clock = kept.pop().new_clock or lead != 0
            self._origin = len(kept) if lead != 0 else self._origin
            return
        if lead is None or lead > 0:
            return
        self._reversals += entry.number > 0
        if not self._is_at_beginning(entry):
            while (lead := _lead(entry, kept[-1])) is not None and lead <= 0:
                if kept[-1].number == 0 and kept[-1].piece != entry.piece and lead < 0:
                    raise InputError(
                        f"{self._paths[entry.piece]} begins before {self._paths[kept[-1].piece]}, "
                        "by their own clocks. Give the pieces in order, as `ls -v` lists them."
                    )
                kept.pop()
        elif kept[self._origin].piece == entry.piece and _same(frame, self._first):
            entry.new_clock = kept[self._origin].new_clock
            del kept[self._origin :]
        else:
            entry.new_clock, self._origin = True, len(kept)
            self._resets.append(entry)

    def _is_at_beginning(self, entry: FrameIndex) -> bool:
        """A job may write its first frame at step 0, or one interval later."""
        first, *second = self._kept[self._origin : self._origin + 2]
        if (_lead(entry, first) or 0) <= 0:
            return True
        from_zero = not first.step and not first.time_fs
        return from_zero and len(self._kept) > self._origin + 2 and _lead(entry, second[0]) == 0

    def kept_frames(self, notes: Notes) -> list[FrameIndex]:
        """The frames that count."""
        if self._reversals > max(2, len(self._all) / 4):
            notes.add("assumed", "the frames' steps and times are in no order, so all are kept.")
            return [FrameIndex(entry.piece, entry.number, None, None) for entry in self._all]
        if repeats := len(self._all) - len(self._kept):
            notes.add(
                "skipped", f"{repeats} frame(s) that a restart repeats. The later ones count."
            )
            if repeats > len(self._kept):
                notes.add("warning", "Restarts replace most frames. Check that this is one run.")
        for entry in self._resets:
            sentence = "where its clock starts anew, the run goes on after the usual interval."
            notes.add("assumed", sentence, self._paths[entry.piece])
        return self._kept
