"""A folder's MD files as series rows and frames, in the form that every engine gives."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from aimd_flows.engines.cpmd.layout import Layout
from aimd_flows.engines.cpmd.records import RecordFile
from aimd_flows.engines.protocol import clock
from aimd_flows.errors import InputError

KBAR = 0.1 * units.GPa
# By the number of columns after the step: where EKINC, TEMPP, EKS and the conserved energy stand.
# -1 is for a column that is absent.
_COLUMNS = {5: [-1, 0, 1, 2], 7: [0, 1, 2, 4], 8: [0, 2, 3, 5]}
_UNUSED = 2  # the last columns: the displacement and the CPU time
_SAME_STATE = np.array([0.05, 2e-6])  # K and hartree
_STEPS_COMPARED = 6


class MDFiles:
    """`atoms` gives the species and masses and, unless there is a CELL file, the cell.

    `layout` turns results back to those atoms' order and axes.
    """

    def __init__(self, folder: Path, atoms: Atoms, layout: Layout) -> None:
        self.folder, self._atoms, self._layout = folder, atoms, layout
        energies = RecordFile(folder / "ENERGIES", 1)
        if not energies.epochs:
            raise InputError(f"{folder}: there is no ENERGIES file with a whole step in it.")
        self._shifts = _epoch_shifts(energies)
        self.steps, offsets = energies.by_step(self._shifts)
        self.energies = _energy_table(energies, offsets)
        self.notes: list[str] = []  # on what had to be inferred
        if repeated := energies.count - len(self.steps):
            self.notes.append(f"{repeated} steps were run again, and the later ones count")
        self._stress_steps, self._stresses = self._tensors(folder / "STRESS")
        self._cell_steps, self._cells = self._tensors(folder / "CELL")
        self.has_cells = bool(len(self._cells))
        with np.errstate(all="ignore"):
            if not (np.abs(np.linalg.det(self._cells)) > 0).all():
                raise InputError(f"{folder / 'CELL'} holds a flat cell. Cut the file before it.")
        self._trajectory = RecordFile(folder / "FTRAJECTORY", len(atoms))
        plain = RecordFile(folder / "TRAJECTORY", len(atoms))
        if plain.count > self._trajectory.count + 1:
            self._trajectory = plain  # forces were asked for in only part of the run
        self._note_if_partial(self._trajectory)
        if self._trajectory.overflowed:
            self.notes.append("Frames from step 10,000,000 have no step number, and are left out")

    def _note_if_partial(self, file: RecordFile) -> None:
        if 0 < len(file.epochs) < len(self._shifts):
            self.notes.append(
                f"{file.path.name} holds fewer runs than ENERGIES, and is taken to be of the last"
            )

    def _tensors(self, path: Path) -> tuple[np.ndarray, np.ndarray]:
        file = RecordFile(path, 3, headed=True)
        self._note_if_partial(file)
        steps, offsets = file.by_step(self._shifts)
        tensors = np.empty((len(steps), 3, 3))
        for tensor, rows in zip(tensors, file.read(offsets), strict=True):
            if rows.shape[1] < 3 or not np.isfinite(rows).all():
                raise InputError(
                    f"{path} holds a record that is no tensor. Cut the file before it."
                )
            tensor[:] = rows[:, :3]
        return steps, tensors

    def cells(self, steps: np.ndarray) -> np.ndarray:
        """In bohr. A cell moves slowly, so it is interpolated; outside CELL's range it is NaN."""
        if not self.has_cells:
            return np.broadcast_to(self._layout.cell(self._atoms), (len(steps), 3, 3))
        parts = self._cells.reshape(-1, 9).T
        cells = [np.interp(steps, self._cell_steps, part, np.nan, np.nan) for part in parts]
        return np.transpose(cells).reshape(-1, 3, 3)

    def series(
        self, degrees_of_freedom: int | None = None, centre_moves: bool = False
    ) -> dict[str, np.ndarray]:
        """A column for each quantity, with NaN where CPMD did not sample it."""
        count = len(self._atoms)
        fictitious, temperature_K, potential, conserved = self.energies.T
        kT = units.kB * temperature_K
        with np.errstate(invalid="ignore"):
            volume = np.abs(np.linalg.det(self.cells(self.steps))) * units.Bohr**3
        pressure = np.full(len(self.steps), np.nan)
        _, rows, sampled = np.intersect1d(self.steps, self._stress_steps, return_indices=True)
        pressure[rows] = KBAR * np.trace(self._stresses[sampled], axis1=1, axis2=2) / 3
        # The other engines count the centre of mass in the kinetic term, even if it is at rest.
        centre = 0.0 if centre_moves else kT / volume
        return {
            "temperature_K": temperature_K,
            "pressure_GPa": (pressure + centre) / units.GPa,
            "volume_A3": volume,
            "density_g_cm3": self._atoms.get_masses().sum() / units.mol * 1e24 / volume,
            "potential_energy_eV": potential * units.Hartree,
            "kinetic_energy_eV": (degrees_of_freedom or 3 * count - 3) * kT / 2,
            "conserved_energy_eV": conserved * units.Hartree,
            "fictitious_kinetic_eV": fictitious * units.Hartree,
        }

    @property
    def frame_count(self) -> int:
        return int(self._usable_frames()[-1].sum())

    def _usable_frames(self) -> tuple[np.ndarray, ...]:
        """The records' steps, offsets and cells, and which of them have an energy and a cell."""
        steps, offsets = self._trajectory.by_step(self._shifts)
        cells = self.cells(steps)
        usable = np.isin(steps, self.steps) & np.isfinite(cells).all(axis=(1, 2))
        return steps, offsets, cells, usable

    def frames(self, every: int = 1, first_step: int = 0) -> Iterator[tuple[int, Atoms]]:
        """(step, frame) where `first_step` + step is a multiple of `every`, one at a time."""
        steps, offsets, cells, keep = self._usable_frames()
        keep &= (first_step + steps) % every == 0
        records = self._trajectory.read(offsets[keep])
        for step, cell, record in zip(steps[keep], cells[keep], records, strict=True):
            yield int(step), self._frame(step, cell, record)

    def _frame(self, step: int, cell: np.ndarray, record: np.ndarray) -> Atoms:
        atoms = self._layout.atoms(cell, record[:, :3], record[:, 3:6])
        energy = self.energies[np.searchsorted(self.steps, step), 2] * units.Hartree
        results = {"energy": energy, "free_energy": energy}
        if record.shape[1] == 9:
            results["forces"] = (
                self._layout.vectors_back(record[:, 6:]) * units.Hartree / units.Bohr
            )
        index = np.searchsorted(self._stress_steps, step)
        if index < len(self._stress_steps) and self._stress_steps[index] == step:
            kinetic = atoms.get_momenta().T @ atoms.get_velocities() / atoms.cell.volume
            stress = kinetic - KBAR * self._layout.tensor_back(self._stresses[index])
            results["stress"] = full_3x3_to_voigt_6_stress(stress)
        atoms.calc = SinglePointCalculator(atoms, **results)
        return atoms


def series_rows(
    steps: np.ndarray, columns: Mapping[str, Any], first_step: int, timestep_fs: float
) -> Iterator[dict[str, float]]:
    """A row for each of CPMD's steps. A column may be one number for all."""
    for row, step in enumerate((first_step + steps).tolist()):
        values = {name: float(x[row] if np.ndim(x) else x) for name, x in columns.items()}
        yield clock(step, timestep_fs) | values


def stamped(frame: Atoms, step: int, timestep_fs: float) -> Atoms:
    frame.info = clock(step, timestep_fs)
    return frame


def energy_columns(numbers: np.ndarray) -> np.ndarray:
    """EKINC, TEMPP, EKS and the conserved energy from one line of ENERGIES, less its step."""
    columns = np.append(numbers, 0.0)[_COLUMNS[len(numbers)]]
    # Born-Oppenheimer dynamics at a fixed volume prints zero for EHAM, and conserves ECLASSIC.
    columns[3] = columns[3] or numbers[_COLUMNS[len(numbers)][3] - 1]
    return columns


def _energy_table(file: RecordFile, offsets: np.ndarray | list[int]) -> np.ndarray:
    table = np.empty((len(offsets), 4))
    columns = None
    for index, (row, (numbers,)) in enumerate(zip(table, file.read(offsets, _UNUSED), strict=True)):
        if len(numbers) != (columns := columns or len(numbers)):
            raise InputError(
                f"{file.path} changes to another kind of dynamics after {index} steps. In a copy "
                "of the folder, keep only one kind's lines, and CELL only if its cell was variable."
            )
        if len(numbers) not in _COLUMNS:
            raise InputError(
                f"{file.path} has {len(numbers) + 1} columns, and plain Car-Parrinello or "
                "Born-Oppenheimer dynamics writes 6, 8 or 9. Other kinds of run cannot be read."
            )
        row[:] = energy_columns(numbers)
    return table


def _epoch_shifts(energies: RecordFile) -> list[int]:
    """The step after which each epoch began.

    That is the end of the one before, unless its first steps repeat earlier ones: then it began
    from an older RESTART, or from the very start, and replaces what followed.
    """
    shifts: list[int] = []
    steps, states = np.zeros(0, int), np.zeros((0, 2))
    for epoch in energies.epochs if len(energies.epochs) > 1 else []:
        own = _energy_table(energies, epoch.offsets)[:, 1:3]  # temperature and energy
        starts = np.flatnonzero(_same(states, own[0]))
        repeats = [steps[row] for row in starts if _repeats(states[row:], own)]
        shifts.append(int(repeats[0] - 1 if repeats else steps.max(initial=0)))
        kept = steps <= shifts[-1]
        steps = np.concatenate([steps[kept], np.add(epoch.steps, shifts[-1])])
        states = np.concatenate([states[kept], own])
    return shifts or [0]


def _same(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (np.abs(a - b) < _SAME_STATE).all(axis=1)


def _repeats(earlier: np.ndarray, later: np.ndarray) -> bool:
    """One step can match by chance: in NVE the temperature fixes the energy."""
    count = min(len(earlier), len(later), _STEPS_COMPARED)
    return count > 1 and bool(_same(earlier[:count], later[:count]).all())
