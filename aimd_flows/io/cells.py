"""Cells that a program writes to a file of their own, by step."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms, units

from aimd_flows.errors import InputError
from aimd_flows.io.reading import Frame, Hints, Notes, Reading
from aimd_flows.io.text import COMPRESSORS, bare_name, columns, is_blank, open_text


class CellFile:
    """CP2K's .cell, in Å, or cp.x's .cel, in bohr."""

    def __init__(self, path: Path, notes: Notes) -> None:
        self.path = path
        self._cells: dict[int, list[np.ndarray]] = defaultdict(list)
        self._used: dict[Path, Counter[int]] = {}
        try:
            with open_text(Reading(path, Hints(), notes)) as file:
                lines = [x for x in file if not is_blank(x) and not x.lstrip().startswith("#")]
            for step, cell in _cp2k(lines) if len(lines[0].split()) > 2 else _cp(lines):
                self._cells[step].append(cell)
            every = np.concatenate(list(self._cells.values()))
        except (OSError, ValueError, IndexError) as error:
            raise InputError(
                f"{path} is not a file of cells from CP2K or cp.x ({error}). Give --cell."
            ) from None
        self._fixed = every[0] if (every == every[0]).all() and len(every) > 1 else None

    def fitted_to(self, frames: Iterator[Frame], reading: Reading) -> Iterator[Frame]:
        """A step that a restart repeats takes its cells in turn."""
        used: Counter[int] = Counter()
        self._used[reading.path] = used
        pieces = list(self._used)
        earlier = sum((self._used[x] for x in pieces[: pieces.index(reading.path)]), Counter())
        reading.assumed(f"its cells are those of {self.path}.")
        lacking = 0
        for frame in frames:
            if frame.step in self._cells:
                cells = self._cells[frame.step]
                cell = cells[min(earlier[frame.step] + used[frame.step], len(cells) - 1)]
                used[frame.step] += 1
            elif self._fixed is not None:
                cell = self._fixed
            else:
                lacking += 1
                continue
            yield frame._replace(build=partial(_in_cell, frame, cell))
        if lacking and not used:
            raise InputError(f"{self.path} has none of its steps. Give the right --cell.")
        if lacking:
            reading.skipped(f"{lacking} frame(s) whose steps are not in {self.path}.")


def _in_cell(frame: Frame, cell: np.ndarray) -> Atoms:
    return in_cell(frame.build(), cell)


def in_cell(atoms: Atoms, cell: np.ndarray) -> Atoms:
    atoms.cell, atoms.pbc = cell, True
    return atoms


def _cp2k(lines: list[str]) -> Iterator[tuple[int, np.ndarray]]:
    """Step, time, three vectors and the volume, which shows that the row is whole."""
    for words in map(str.split, lines):
        if len(words) == 12:
            yield int(words[0]), np.array(words[2:11], dtype=float).reshape(3, 3)


def _cp(lines: list[str]) -> Iterator[tuple[int, np.ndarray]]:
    """A step, and a matrix whose columns are the vectors."""
    if len(lines[-1].rstrip()) < len(lines[-2].rstrip()) and not lines[-1].endswith("\n"):
        lines = lines[:-1]
    for first in range(0, len(lines) - 3, 4):
        yield int(lines[first].split()[0]), columns(lines[first + 1 : first + 4], 3).T * units.Bohr


def beside(reading: Reading, name: str) -> Path | None:
    paths = (reading.path.with_name(name + suffix) for suffix in ("", *COMPRESSORS))
    return next((path for path in paths if path.is_file()), None)


def cells_beside(reading: Reading, name: str) -> CellFile | None:
    path = None if reading.hints.has_cell else beside(reading, name)
    return CellFile(path, reading.notes) if path else None


def cp2k_cells_beside(reading: Reading) -> CellFile | None:
    """CP2K writes NAME-1.cell beside NAME-pos-1.xyz."""
    found = re.fullmatch(r"(.*)-pos-(\d+)\.\w+", bare_name(reading.path))
    return cells_beside(reading, f"{found[1]}-{found[2]}.cell") if found else None
