"""Frames from people's files, a CPMD folder, or a rung's folder."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.engines.cpmd.finished import find_md_input, read_own_run
from aimd_flows.engines.cpmd.md_files import stamped
from aimd_flows.errors import InputError, RunError
from aimd_flows.io import Frame, Hints, Notes, Piece, open_file
from aimd_flows.io.cells import CellFile, in_cell
from aimd_flows.io.clock import Timing
from aimd_flows.io.run import run_frames
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.home import CAMPAIGN_FILE, CHECKPOINT, TRAJECTORY, read_spec
from aimd_flows.store.rung_file import read_rung_file
from aimd_flows.store.rung_folder import RungFolder


@dataclass(frozen=True)
class FrameSource:
    """Several paths are the pieces of one run, in order."""

    paths: list[Path]
    chosen: tuple[int, int | None, int] = (0, None, 1)  # start, stop and step, over all frames
    cell: np.ndarray | Path | None = None  # or a file of cells
    timing: Timing = Timing()
    hints: Hints = Hints()
    md_input: Path | None = None
    notes: Notes = field(default_factory=Notes)  # complete once the frames have been read

    @property
    def unwrapped(self) -> bool:
        """CPMD and our own engines never fold positions. A new run may begin from folded ones."""
        return len(self.paths) == 1 and self.paths[0].is_dir()

    def frames(self) -> Iterator[Atoms]:
        cells = CellFile(self.cell, self.notes) if isinstance(self.cell, Path) else None
        pieces = [self._piece(path, cells) for path in self.paths]
        frames = run_frames(pieces, self.timing, slice(*self.chosen), self.notes)
        if not isinstance(self.cell, np.ndarray):
            return frames
        self.notes.add("assumed", "every frame has the cell of --cell.")
        return (self._in_given_cell(frame, self.cell) for frame in frames)

    def engine(self) -> dict[str, Any] | None:
        """The settings that made the frames, if they are a rung's or a CPMD folder's."""
        path = self.paths[0].resolve()
        folder = path.parent if path.name == TRAJECTORY else path
        if (folder / CHECKPOINT).is_file():
            try:
                rung = Rung(**read_rung_file(folder)["plan"])
                return rung.own_spec(read_spec(folder.parent / CAMPAIGN_FILE)).engine
            except OSError, KeyError, InputError, RunError:  # the folder was copied alone
                return None
        if not path.is_dir():
            return None
        md = find_md_input(path, self.md_input)[1]
        return {
            "name": "cpmd",
            "method": md.method,
            "xc": md.functional,
            "cutoff_Ry": md.cutoff_Ry,
            "pseudopotentials": md.pseudopotentials,
        } | md.model

    def _in_given_cell(self, frame: Atoms, cell: np.ndarray) -> Atoms:
        if frame.cell.any() and np.abs(frame.cell.array - cell).max() > 0.01:
            self.notes.add("warning", "--cell replaces the frames' own cell, which is another.")
        return in_cell(frame, cell)

    def _piece(self, path: Path, cells: CellFile | None) -> Piece:
        if (path / CHECKPOINT).is_file():
            return Piece(path, "rung", lambda: map(Frame.of, RungFolder(path).frames()))
        if (path / CAMPAIGN_FILE).is_file():
            raise InputError(f"{path} holds a whole campaign. `import` it, then use --campaign.")
        if path.is_dir():
            return Piece(path, "cpmd", lambda: self._cpmd_frames(path))
        if path.name in ("TRAJECTORY", "FTRAJECTORY") and not self.hints.format:
            raise InputError(f"{path} names no species or cell. Give its folder instead.")
        return open_file(path, self.hints, self.notes, cells)

    def _cpmd_frames(self, folder: Path) -> Iterator[Frame]:
        run = read_own_run(folder, find_md_input(folder, self.md_input)[1])
        for sentence in run.notes:
            self.notes.add("warning", f"{sentence}.", folder)
        for step, frame in run.files.frames():
            yield Frame.of(stamped(frame, step, run.timestep_fs))
