"""Runs that were made without us, as the segments that a rung's folder stores."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from math import isclose
from pathlib import Path

import numpy as np
from ase import Atoms

from aimd_flows.analysis.levels import Levels
from aimd_flows.engines.cpmd import outputs, physics, samples
from aimd_flows.engines.cpmd.by_hand import DYNAMICS_INPUT, Leg
from aimd_flows.engines.cpmd.input_reader import MDInput, is_md_input, read_md_input
from aimd_flows.engines.cpmd.inputs import Inputs
from aimd_flows.engines.cpmd.layout import Layout
from aimd_flows.engines.cpmd.md_files import MDFiles, series_rows, stamped
from aimd_flows.engines.cpmd.samples import Sample
from aimd_flows.engines.cpmd.settings import Settings
from aimd_flows.engines.protocol import Checkpoint, Segment
from aimd_flows.errors import InputError

_ROWS_AT_A_TIME = 20_000
_ATOM_FRAMES_AT_A_TIME = 100_000
_HEAD_OF_OUTPUT_BYTES = 500_000
_GAPS = "Steps are missing from ENERGIES"
_STEERED = "The input anneals or ramps the temperature, so the means are of no one state"
_RESTARTED_CELL = "The cell came from a RESTART. Densities hold only if it is the input's CELL"
_OTHER_SETTINGS = (
    "An output in the folder has another timestep or target temperature than the input, so times "
    "and targets hold for only part of the run"
)
_STALE_PROPAGATOR = (
    "In NPT, CPMD 4.3 does not update the free-energy functional's propagator as atoms and cell "
    "move, so pressures may be wrong by several GPa"
)
_VIRIAL_ONLY = (
    "CPMD's isotropic barostat leaves out the kinetic pressure, so the pressure settles NkT/V "
    "above the input's PRESSURE"
)


@dataclass(frozen=True)
class FinishedRun:
    files: MDFiles
    columns: dict[str, np.ndarray]
    timestep_fs: float
    first_step: int  # CPMD's step numbers are shifted by this
    levels: list[Levels]
    notes: list[str]
    versions: dict[str, str]
    atoms: Atoms  # stands in for the last frame if there is none

    @property
    def last_step(self) -> int:
        return self.first_step + int(self.files.steps[-1])

    def segments(self) -> Iterator[Segment]:
        """In pieces of bounded size. Their checkpoints are good only once the last is stored."""
        last = self.atoms
        frames = self.files.frames()
        while piece := list(islice(frames, max(1, _ATOM_FRAMES_AT_A_TIME // len(last)))):
            timed = [stamped(frame, self.first_step + n, self.timestep_fs) for n, frame in piece]
            last = timed[-1].copy()
            yield Segment(Checkpoint(last, self.last_step), timed, [], [])
        end = Checkpoint(last, self.last_step)
        rows = series_rows(self.files.steps, self.columns, self.first_step, self.timestep_fs)
        while some := list(islice(rows, _ROWS_AT_A_TIME)):
            yield Segment(end, [], some, [])
        yield Segment(end, [], [], self.levels, self.notes, self.versions)


def find_md_input(folder: Path, named: Path | None) -> tuple[Path, MDInput]:
    """The input that describes a folder's dynamics. If there are several, they must agree."""
    if named is not None:
        path = named if named.is_file() else folder / named
        if not is_md_input(path):
            raise InputError(f"--input: {named} is not a CPMD input with MOLECULAR DYNAMICS in it.")
        return path, read_md_input(path)
    found = {path: read_md_input(path) for path in sorted(folder.iterdir()) if is_md_input(path)}
    if not found:
        raise InputError(
            f"{folder} holds no CPMD input with MOLECULAR DYNAMICS in it, which is needed for the "
            "species, cell and timestep. Name it with --input."
        )
    if len({md.conditions for md in found.values()}) > 1:
        raise InputError(
            f"The inputs {', '.join(path.name for path in found)} differ in system, timestep or "
            "state point. Name with --input the one that made the steps to be averaged, and leave "
            "out the earlier ones with --equilibration."
        )
    return next(iter(found.items()))


def read_own_run(folder: Path, md: MDInput) -> FinishedRun:
    """A folder that a person set up. Its steps are numbered from 1, wherever CPMD began."""
    files = MDFiles(folder, md.atoms, Layout(md.atoms, as_given=True))
    heads = list(_heads_of_outputs(folder))
    head = heads[0] if heads else ""
    freedom = re.search(r"DEGREES OF FREEDOM FOR SYSTEM: +(\d+)", head)
    columns = files.series(int(freedom[1]) if freedom else None)
    if md.pressure_GPa is not None and not files.has_cells:
        raise InputError(f"{folder}: the cell was variable, and its CELL file is missing or empty.")
    if md.pressure_GPa is None and files.has_cells:
        raise InputError(
            f"{folder}: the input's cell is fixed, and there is a CELL file. Name the NPT run's "
            "input with --input, or move CELL away."
        )
    doubts = {
        _GAPS: np.any(np.diff(files.steps) > 1),
        _STEERED: md.steered,
        _RESTARTED_CELL: md.restarts_cell and md.pressure_GPa is None,
        _OTHER_SETTINGS: not all(_agrees(head, md) for head in heads),
    }
    notes = files.notes + [note for note, applies in doubts.items() if applies]
    columns["pulay_GPa"] = np.full(len(files.steps), np.nan)  # it applies, and is not known
    if md.method == "free-energy":
        columns["entropy_term_eV"] = columns["pulay_GPa"]
        notes += [_STALE_PROPAGATOR] * md.isotropic_npt
    if md.isotropic_npt:
        kinetic = physics.kinetic_pressure_GPa(
            len(md.atoms), columns["temperature_K"].mean(), columns["volume_A3"]
        )
        columns["applied_pressure_GPa"] = (md.pressure_GPa or 0.0) + kinetic
        notes.append(_VIRIAL_ONLY)
    first_step, versions = 1 - int(files.steps[0]), {"cpmd": outputs.version(head)}
    return FinishedRun(files, columns, md.timestep_fs, first_step, [], notes, versions, md.atoms)


def read_leg(root: Path, leg: Leg, settings: Settings, outline: Atoms) -> FinishedRun | None:
    """A leg of a folder that `cpmd-inputs` wrote, or None if it has not begun."""
    folder = root / leg.folder
    if not (folder / "ENERGIES").is_file() or not (folder / "ENERGIES").stat().st_size:
        return None
    # The script has put the cell that the leg really had into its inputs.
    volume = read_md_input(folder / DYNAMICS_INPUT).atoms.cell.volume
    atoms = outline.copy()
    atoms.set_cell(atoms.cell * np.cbrt(volume / atoms.cell.volume), scale_atoms=True)
    inputs = Inputs.first(settings, atoms, leg.conditions)
    files = MDFiles(folder, atoms, Layout(atoms))
    columns = files.series()
    for name, value in samples.unsampled_columns(inputs).items():
        columns[name] = np.full(len(files.steps), value)
    levels, notes = [], [_GAPS] if len(files.steps) < files.steps[-1] else []
    steps = leg.first_step + files.steps
    for row in np.flatnonzero(steps % leg.conditions.levels_interval_steps == 0):
        refined, printed, pulay = (
            outputs.finished_output(folder / f"{task}-{steps[row]}.out")
            for task in ("refine", "levels", "pulay")
        )
        if refined and printed and (sample := Sample(refined, printed, pulay)).converged(inputs):
            found, extra = sample.results(inputs, int(steps[row]))
            levels.append(found)
            for name, value in extra.items():
                columns[name][row] = value
        elif row < len(steps) - 1:
            notes.append(samples.NOT_CONVERGED)
    versions = {"cpmd": outputs.version(next(_heads_of_outputs(folder), ""))}
    timestep_fs = leg.conditions.timestep_fs
    return FinishedRun(files, columns, timestep_fs, leg.first_step, levels, notes, versions, atoms)


def _heads_of_outputs(folder: Path) -> Iterator[str]:
    """The beginning of each output of the dynamics, whatever it is called."""
    marks = ("PROGRAM CPMD STARTED", "MOLECULAR DYNAMICS", "DEGREES OF FREEDOM FOR SYSTEM")
    for path in sorted(filter(Path.is_file, folder.iterdir())):
        with path.open("rb") as file:
            head = file.read(_HEAD_OF_OUTPUT_BYTES).decode(errors="replace")
        if all(mark in head for mark in marks):
            yield head


def _agrees(output: str, md: MDInput) -> bool:
    asked = {
        r"TIME STEP FOR IONS: +(\S+)": md.timestep_fs / physics.FS_PER_AU,
        r"ION DYNAMICS:(?:.*\n){1,3} +TARGET TEMP.*: +(\S+)": md.temperature_K or 0.0,
    }
    printed = ((re.search(pattern, output), value) for pattern, value in asked.items())
    try:
        return all(isclose(float(found[1]), x, rel_tol=1e-3) for found, x in printed if found)
    except ValueError:  # stars, or a damaged line
        return False
