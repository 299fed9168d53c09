"""What the main outputs in a folder say of its dynamics: the settings, the SCF and the ending."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from aimd_flows.engines.cpmd import outputs
from aimd_flows.engines.cpmd.md_files import energy_columns

_STARTED = "PROGRAM CPMD STARTED"
_SEARCHED_BYTES = 500_000
_HEAD_LINES = 100_000  # with a few tables of all the atoms
_EARLY_EXIT = ("SOFT EXIT REQUEST", "JOB LIMIT TIME EXCEEDED")
# A little over half of the last digits that are printed of the temperature and the energy.
_SAME_K = 0.051
_SAME_HA = 6e-6


@dataclass
class RunLog:
    """The output of one run of the program."""

    path: Path
    head: list[str] = field(default_factory=list)  # the lines before its first step
    states: list[tuple[float, float]] = field(default_factory=list)  # each step's K and hartree
    unconverged: set[int] = field(default_factory=set)  # places in `states`, or one past the last
    complaint: str = ""  # the first, in CPMD's words
    stopped_early: bool = False  # by EXIT or the time limit, in good order
    stop: str = ""  # the error with which it ended, if that is printed here
    ended: bool = False

    def take(self, line: str) -> None:
        if step := outputs.step_line(line):
            _, temperature_K, energy_Ha, _ = energy_columns(step[1])
            self.states.append((temperature_K, energy_Ha))
            return
        if not self.states and len(self.head) < _HEAD_LINES:
            self.head.append(line)
        if outputs.is_unconverged(line):
            self.unconverged.add(len(self.states))
            self.complaint = self.complaint or " ".join(line.strip("! \n").split())
        self.stopped_early |= any(mark in line for mark in _EARLY_EXIT)
        if "PROGRAM STOPS IN" in line:
            self.stop = "stopped in " + " ".join(line.partition(" IN ")[2].split())
        self.ended |= "PROGRAM CPMD ENDED" in line

    def printed(self, pattern: str) -> str | None:
        found = re.search(pattern, "".join(self.head))
        return found[1] if found else None

    def rows_in(self, energies: np.ndarray) -> np.ndarray:
        """Each step's row in the table of ENERGIES, or -1 if it was run again or is of another run.

        Step numbers may begin again at any restart, so steps are known by their values.
        """
        rows = np.full(len(self.states), -1)
        order = np.argsort(energies[:, 2], kind="stable")
        ordered, expected = energies[order, 2], 0
        for place, (temperature_K, energy_Ha) in enumerate(self.states):
            low, high = np.searchsorted(ordered, [energy_Ha - _SAME_HA, energy_Ha + _SAME_HA])
            near = order[low:high]
            near = near[np.abs(energies[near, 1] - temperature_K) < _SAME_K]
            if near.size:
                rows[place] = near[np.abs(near - expected).argmin()]
                expected = rows[place] + 1
        # In a long run a step can match by chance, but not together with its neighbour.
        follows = np.diff(rows) == 1
        follows &= rows[:-1] >= 0
        if len(rows) > 1 and len(energies) > 1:
            rows[~(np.append(follows, False) | np.append(False, follows))] = -1
        return rows


def logs_in(folder: Path, pattern: str) -> Iterator[RunLog]:
    """Whatever the files are called. One file may hold several runs."""
    for path in sorted(filter(Path.is_file, folder.glob(pattern))):
        with path.open("rb") as file:
            if _STARTED.encode() not in file.read(_SEARCHED_BYTES):
                continue
        logs: list[RunLog] = []
        with path.open(errors="replace") as lines:
            for line in lines:
                if _STARTED in line:
                    logs.append(RunLog(path))
                if logs:
                    logs[-1].take(line)
        yield from logs
