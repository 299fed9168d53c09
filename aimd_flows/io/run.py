"""The frames of one run, from its pieces.

A first pass reads only the clocks, since a later frame may replace an earlier one. The second
parses the frames that count and were chosen, one at a time.
"""

import pickle
from collections.abc import Iterator
from itertools import groupby, islice
from tempfile import TemporaryFile
from typing import IO

from ase import Atoms

from aimd_flows.errors import InputError
from aimd_flows.io.clock import Timing, frame_times
from aimd_flows.io.files import Piece
from aimd_flows.io.reading import Frame, Notes
from aimd_flows.io.restarts import Restarts


def run_frames(pieces: list[Piece], timing: Timing, chosen: slice, notes: Notes) -> Iterator[Atoms]:
    restarts, starts, fault = Restarts([piece.path for piece in pieces]), [], None
    with TemporaryFile() as spool:  # of the pieces that are too costly to read twice
        try:
            for index, piece in enumerate(pieces):
                starts.append(spool.tell())
                notes.files.append({"path": str(piece.path), "format": piece.format, "frames": 0})
                for number, frame in enumerate(piece.frames()):
                    restarts.add(index, number, frame)
                    notes.files[-1]["frames"] += 1
                    if not piece.parses_lazily:
                        pickle.dump(frame.build(), spool)
        except InputError as error:
            fault = error
        entries = restarts.kept_frames(notes)
        if fault and (chosen.stop is None or chosen.stop > len(entries) or not entries):
            raise fault
        if not entries:
            return
        times = frame_times(entries, timing, chosen, notes)
        wanted = range(len(entries))[chosen]
        if left := len(entries) - len(wanted):
            notes.add("skipped", f"{left} frame(s) outside --frames.")
        for index, places in groupby(wanted, key=lambda place: entries[place].piece):
            piece, passed = pieces[index], 0
            frames = piece.frames() if piece.parses_lazily else _unpickled(spool, starts[index])
            for place in places:
                atoms = next(islice(frames, entries[place].number - passed, None)).build()
                passed = entries[place].number + 1
                if times is None:
                    atoms.info.pop("time_fs", None)
                else:
                    atoms.info["time_fs"] = float(times[place])
                yield atoms


def _unpickled(spool: IO[bytes], start: int) -> Iterator[Frame]:
    spool.seek(start)
    while True:
        yield Frame.of(pickle.load(spool))
