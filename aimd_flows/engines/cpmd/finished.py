"""Runs that were made without us, as the segments that a rung's folder stores."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.data import chemical_symbols

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.engines.cpmd import outputs, physics, pseudopotentials, pulay, samples
from aimd_flows.engines.cpmd.input_reader import MDInput, departures, is_md_input, read_md_input
from aimd_flows.engines.cpmd.inputs import Inputs
from aimd_flows.engines.cpmd.layout import Layout
from aimd_flows.engines.cpmd.md_files import MDFiles, series_rows, stamped
from aimd_flows.engines.cpmd.offline import DYNAMICS_INPUT, Stage
from aimd_flows.engines.cpmd.samples import Sample
from aimd_flows.engines.cpmd.settings import Settings
from aimd_flows.engines.cpmd.soundness import Soundness
from aimd_flows.engines.protocol import Checkpoint, Segment
from aimd_flows.errors import InputError

_ROWS_AT_A_TIME = 20_000
_ATOM_FRAMES_AT_A_TIME = 100_000
_GAPS = "Steps are missing from ENERGIES"
_STALE_PROPAGATOR = (
    "In NPT, CPMD 4.3 does not update the free-energy functional's propagator as atoms and cell "
    "move, so pressures may be wrong by several GPa"
)
_VIRIAL_ONLY = (
    "CPMD's isotropic barostat leaves out the kinetic pressure, so the pressure settles NkT/V "
    "above the input's PRESSURE"
)
_UNCHECKED_BAROSTAT = (
    "CPMD 4.3's isotropic barostat leaves out the kinetic pressure, and this is version {}. The "
    "enthalpy takes the run's own mean pressure"
)


@dataclass(frozen=True)
class FinishedRun:
    files: MDFiles
    columns: dict[str, np.ndarray]
    timestep_fs: float
    first_step: int  # CPMD's step numbers are shifted by this
    levels: list[Eigenvalues]
    notes: list[str]
    soundness: Soundness
    atoms: Atoms  # stands in for the last frame if there is none

    @property
    def last_step(self) -> int:
        return self.first_step + int(self.files.steps[-1])

    @property
    def versions(self) -> dict[str, str]:
        return {"cpmd": self.soundness.version}

    def segments(self) -> Iterator[Segment]:
        """In pieces of bounded size. Their checkpoints are good only once the last is stored."""
        last = self.atoms
        frames, unconverged = self.files.frames(), self.soundness.unconverged_steps
        while piece := list(islice(frames, max(1, _ATOM_FRAMES_AT_A_TIME // len(last)))):
            for step, frame in piece:
                if step in unconverged:  # so that no potential is fitted to them
                    frame.calc.results.pop("forces", None)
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
            f"The inputs {', '.join(path.name for path in found)} differ in system, model, "
            "timestep, thermostat or state point. Name with --input the one that made the steps to "
            "be averaged, and leave out the earlier ones with --equilibration."
        )
    return next(iter(found.items()))


def read_own_run(folder: Path, md: MDInput) -> FinishedRun:
    """A folder that a person set up. Its steps are numbered from 1, wherever CPMD began."""
    files = MDFiles(folder, md.atoms, Layout(md.atoms, as_given=True))
    first_step = 1 - int(files.steps[0])
    soundness = Soundness(files, first_step)
    columns = files.series(_degrees_of_freedom(files, md, soundness), md.centre_moves)
    if md.pressure_GPa is not None and not files.has_cells:
        raise InputError(f"{folder}: the cell was variable, and its CELL file is missing or empty.")
    if md.pressure_GPa is None and files.has_cells:
        raise InputError(
            f"{folder}: the input's cell is fixed, and there is a CELL file. Name the NPT run's "
            "input with --input, or move CELL away."
        )
    notes = files.notes + md.notes + soundness.contradictions(md) + soundness.notes(md.method)
    if np.any(np.diff(files.steps) > 1):
        notes.append(_GAPS)
    columns["pulay_GPa"] = np.full(len(files.steps), np.nan)  # it applies, and is not known
    if md.pressure_GPa is None and md.cutoff_Ry and np.isfinite(columns["pressure_GPa"]).any():
        notes += pulay.estimate_notes(md.atoms, _pseudopotentials(folder, md), abs(md.cutoff_Ry))
    if md.method == "free-energy":
        columns["entropy_term_eV"] = columns["pulay_GPa"]
        if md.pressure_GPa is not None:
            notes.append(_STALE_PROPAGATOR)
    if md.isotropic_npt:
        columns["applied_pressure_GPa"], note = _applied_pressure(md, columns, soundness.version)
        notes.append(note)
    return FinishedRun(files, columns, md.timestep_fs, first_step, [], notes, soundness, md.atoms)


def _pseudopotentials(folder: Path, md: MDInput) -> dict[str, str]:
    """The text of those that are in the folder or the library, by element."""
    texts = {}
    for name in md.pseudopotentials:
        places = (
            place / Path(name).name for place in (folder, pseudopotentials.library()) if place
        )
        if path := next(filter(Path.is_file, places), None):
            text = path.read_text(errors="replace")
            number = pseudopotentials.header_number(text, "Z")
            if number and number in md.atoms.numbers:
                texts[chemical_symbols[number]] = text
    return texts


def _degrees_of_freedom(files: MDFiles, md: MDInput, soundness: Soundness) -> int | None:
    """As printed, or by the input, or else from a frame's velocities and its temperature."""
    if printed := soundness.printed(r"DEGREES OF FREEDOM FOR SYSTEM: +(\d+)"):
        return int(printed)
    if md.degrees_of_freedom:
        return md.degrees_of_freedom
    for step, frame in files.frames():
        if (temperature_K := files.energies[np.searchsorted(files.steps, step), 1]) > 0:
            return round(2 * frame.get_kinetic_energy() / (units.kB * temperature_K))
    return None


def _applied_pressure(
    md: MDInput, columns: dict[str, np.ndarray], version: str
) -> tuple[np.ndarray, str]:
    """What an isotropic barostat held the whole pressure to, and a note on it."""
    measured = columns["pressure_GPa"][np.isfinite(columns["pressure_GPa"])]
    if measured.size and not physics.barostat_is_known(version):
        steady = np.full(len(columns["pressure_GPa"]), measured.mean())
        return steady, _UNCHECKED_BAROSTAT.format(version)
    temperature_K, volume_A3 = columns["temperature_K"].mean(), columns["volume_A3"]
    kinetic = physics.kinetic_pressure_GPa(len(md.atoms), temperature_K, volume_A3)
    return (md.pressure_GPa or 0.0) + kinetic, _VIRIAL_ONLY


def read_stage(root: Path, stage: Stage, settings: Settings, template: Atoms) -> FinishedRun | None:
    """A stage of a folder that `cpmd-inputs` wrote, or None if it has not begun."""
    folder = root / stage.folder
    if not (folder / "ENERGIES").is_file() or not (folder / "ENERGIES").stat().st_size:
        return None
    # The script has put the cell that the stage really had into its inputs.
    volume = read_md_input(folder / DYNAMICS_INPUT).atoms.cell.volume
    atoms = template.copy()
    atoms.set_cell(atoms.cell * np.cbrt(volume / atoms.cell.volume), scale_atoms=True)
    inputs = Inputs.first(settings, atoms, stage.conditions)
    files = MDFiles(folder, atoms, Layout(atoms))
    columns = files.series()
    for name, value in samples.unsampled_columns(inputs).items():
        columns[name] = np.full(len(files.steps), value)
    levels, notes = [], [_GAPS] if len(files.steps) < files.steps[-1] else []
    steps = stage.first_step + files.steps
    for row in np.flatnonzero(steps % stage.conditions.levels_interval_steps == 0):
        refined, printed, high = (
            outputs.finished_output(folder / f"{task}-{steps[row]}.out")
            for task in ("refine", "levels", "pulay")
        )
        if refined and printed and (sample := Sample(refined, printed, high)).converged(inputs):
            found, extra = sample.results(inputs, int(steps[row]))
            levels.append(found)
            notes += sample.notes(inputs)
            for name, value in extra.items():
                columns[name][row] = value
        elif row < len(steps) - 1:
            notes.append(samples.NOT_CONVERGED)
    soundness = Soundness(files, stage.first_step, "md-*.out")
    notes += soundness.notes(settings.method) + samples.missing_pulay_notes(inputs, root)
    text = (folder / DYNAMICS_INPUT).read_text(errors="replace")
    notes += departures(text, stage.conditions.ensemble, stage.conditions.temperature_K)
    notes += physics.offset_notes(settings, stage.conditions, soundness.version)
    timestep_fs = stage.conditions.timestep_fs
    return FinishedRun(
        files, columns, timestep_fs, stage.first_step, levels, notes, soundness, atoms
    )
