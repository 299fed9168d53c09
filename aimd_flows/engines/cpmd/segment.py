"""One run of CPMD's dynamics, from a checkpoint to the next.

It works in a folder of its own and only reads the checkpoint's RESTART, so a kill at any moment
leaves that one good.
"""

import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from math import isclose
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
from ase import Atoms

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.engines.cpmd import outputs, physics, program, samples
from aimd_flows.engines.cpmd.input_reader import departures
from aimd_flows.engines.cpmd.inputs import Inputs
from aimd_flows.engines.cpmd.layout import Layout
from aimd_flows.engines.cpmd.md_files import MDFiles, series_rows, stamped
from aimd_flows.engines.cpmd.settings import Settings
from aimd_flows.engines.cpmd.state import State
from aimd_flows.engines.cpmd.watch import Watch
from aimd_flows.engines.protocol import Checkpoint, Segment
from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.rungs import Conditions

_FOLDER = "cpmd"
_LAST_SEGMENT = "last-segment"
_NEW_REFERENCE = "The volume moved far from the reference cell, and a new one was started"
_FEW_STATES = (
    f"The highest state in the dynamics held over {samples.NEGLIGIBLE_OCCUPATION} electrons"
)


class SegmentRun:
    def __init__(
        self, settings: Settings, start: Checkpoint, conditions: Conditions, rung_folder: Path
    ) -> None:
        self._settings, self._start, self._conditions = settings, start, conditions
        self._rung_folder, self._layout = rung_folder, Layout(start.atoms)
        self._state = State.unpacked(start.state)
        self._notes: list[str] = []
        self._restart = (start.folder or rung_folder) / (self._state.restart or "")
        self._reference_a, self._continues = self._basis()
        self._folder = self._clean_folder()

    def _inputs(self, atoms: Atoms) -> Inputs:
        return Inputs(self._settings, atoms, self._conditions.temperature_K, self._reference_a)

    def _basis(self) -> tuple[float | None, bool]:
        """The reference cell, and whether the last RESTART's orbitals fit the basis."""
        atoms, state = self._start.atoms, self._state
        fits = (
            state.restart is not None
            and isclose(state.volume_A3, atoms.cell.volume, rel_tol=1e-9)
            and state.states == Inputs(self._settings, atoms, self._conditions.temperature_K).states
        )
        if self._conditions.ensemble != "npt":
            return None, fits and state.reference_a is None
        a = self._layout.cell(atoms)[0, 0]
        if state.reference_a is not None:
            shortest, longest = physics.REFERENCE_RANGE
            if shortest <= a / state.reference_a <= longest:
                return state.reference_a, fits
            self._notes.append(_NEW_REFERENCE)
        return physics.REFERENCE_MARGIN * a, False

    def _clean_folder(self) -> Path:
        """Remove what no checkpoint needs, and make this segment's folder."""
        own = self._rung_folder / _FOLDER
        own.mkdir(parents=True, exist_ok=True)
        for stale in own.glob("segment-*"):
            shutil.rmtree(stale, ignore_errors=True)
        for old in own.glob("RESTART-*"):
            # If the checkpoint's own is missing, another may be the only one left.
            if self._restart.exists() and old.resolve() != self._restart.resolve():
                old.unlink()
        folder = Path(mkdtemp(prefix="segment-", dir=own))
        self._inputs(self._start.atoms).write_pseudopotentials(folder)
        return folder

    def run(
        self,
        steps: int,
        seconds: float,
        on_step: Callable[[dict[str, float]], None],
        should_stop: Callable[[], bool],
    ) -> Segment:
        watch, printed, quantum_kinetic_Ha = self._dynamics(steps, seconds, on_step, should_stop)
        blown_up = f"CPMD's dynamics blew up. Try a shorter timestep. See {self._folder}."
        try:
            files = MDFiles(self._folder, self._start.atoms, self._layout)
        except InputError as error:  # stars or NaN
            raise RunError(blown_up) from error
        taken = int(files.steps[-1])
        atoms, cell_velocity = self._layout.read_geometry(
            self._folder / "GEOMETRY", self._layout.cell(self._start.atoms)
        )
        # EXIT makes Born-Oppenheimer dynamics finish its step without converging the forces.
        spoilt = self._settings.method != "cp" and taken > (watch.steps_before_exit or taken)
        if spoilt:
            taken -= 1
            atoms = dict(files.frames())[taken].copy()
        first, conditions = self._start.step, self._conditions
        columns = files.series() | samples.unsampled_columns(self._inputs(atoms))
        rows = list(series_rows(files.steps[:taken], columns, first, conditions.timestep_fs))
        if len(rows) != taken:
            raise RunError(blown_up)
        frames = [
            stamped(frame, first + step, conditions.timestep_fs)
            for step, frame in files.frames(conditions.frame_interval_steps, first)
            if step <= taken
        ]
        restart = None if spoilt else self._keep_restart(first + taken)
        levels = self._sample(atoms, rows[-1], restart)
        if watch.trouble:
            quenched = self._settings.method == "cp" and self._settings.on_heating == "quench"
            self._notes.append(watch.trouble + (", and the electrons were quenched" * quenched))
        state = State(
            restart=restart,
            volume_A3=atoms.cell.volume,
            reference_a=self._reference_a,
            states=self._inputs(atoms).states,
            thermostats=self._thermostats,
            cell_velocity=cell_velocity.tolist(),
            quantum_kinetic_Ha=quantum_kinetic_Ha,
            seconds_per_step=watch.seconds_per_step or self._state.seconds_per_step,
            trouble=watch.trouble,
            troubled_segments=self._state.troubled_segments + 1 if watch.trouble else 0,
        )
        self._tidy()
        end = Checkpoint(atoms, first + taken, state.packed(), self._rung_folder)
        return Segment(end, frames, rows, levels, self._notes, {"cpmd": outputs.version(printed)})

    @property
    def _thermostats(self) -> str:
        conditions = self._conditions
        return f"{conditions.ensemble} {conditions.temperature_K} {conditions.thermostat_time_fs}"

    def _dynamics(
        self,
        steps: int,
        seconds: float,
        on_step: Callable[[dict[str, float]], None],
        should_stop: Callable[[], bool],
    ) -> tuple[Watch, str, float]:
        settings, conditions, atoms = self._settings, self._conditions, self._start.atoms
        inputs, deadline = self._inputs(atoms), time.monotonic() + seconds
        restart, quench, quantum_kinetic_Ha = self._prepare(inputs)
        target_Ha = physics.electron_target_Ha(
            settings, atoms, conditions.temperature_K, quantum_kinetic_Ha
        )

        def report(step: int, temperature_K: float) -> None:
            on_step({"step": self._start.step + step, "temperature_K": temperature_K})

        def should_exit() -> bool:
            return should_stop() or (settings.method == "cp" and time.monotonic() > deadline)

        ionic_Ha = physics.ionic_kinetic_Ha(atoms, conditions.temperature_K)
        limit_Ha = physics.electron_limit_Ha(settings, target_Ha, ionic_Ha)
        watch = Watch(self._folder / "md.out", atoms, conditions, limit_Ha, report, should_exit)
        text = inputs.dynamics(conditions, steps, restart, target_Ha, quench)
        self._notes += departures(text, conditions.ensemble, conditions.temperature_K)
        printed = program.run(self._folder, "md", text, watch)
        if not outputs.converged(printed):
            raise RunError(
                "CPMD's electrons did not converge during the dynamics. If the gap has closed, "
                f"use method: free-energy. See {self._folder / 'md.out'}."
            )
        if outputs.highest_last_occupation(printed) > samples.NEGLIGIBLE_OCCUPATION:
            self._notes.append(_FEW_STATES)
        if self._start.step == 0:
            self._notes += samples.missing_pulay_notes(inputs, self._folder)
        self._notes += physics.offset_notes(settings, conditions, outputs.version(printed))
        return watch, printed, quantum_kinetic_Ha

    def _prepare(self, inputs: Inputs) -> tuple[list[str], list[str], float]:
        """Put a RESTART in place. Gives the items to read, what to quench, and a kinetic energy."""
        state = self._state
        if self._continues:
            if not self._restart.is_file():
                raise RunError(f"{self._restart} is missing. Restore it from a backup.")
            (self._folder / "RESTART").symlink_to(self._restart.resolve())
            same_thermostats = state.thermostats == self._thermostats and not state.trouble
            items = inputs.continuation(self._conditions.ensemble, same_thermostats)
            return items, ["BO", "ELECTRONS"] if state.trouble else [], state.quantum_kinetic_Ha
        printed = program.run(self._folder, "wavefunction", inputs.wavefunction())
        if not outputs.converged(printed):
            raise RunError(
                "CPMD could not converge the starting wavefunction. For a metal, use method: "
                f"free-energy. See {self._folder / 'wavefunction.out'}."
            )
        moving = np.array(state.cell_velocity) if state.reference_a else None
        (self._folder / "GEOMETRY").write_text(self._layout.geometry(inputs.atoms, moving))
        kinetic_Ha = (
            outputs.quantum_kinetic_energy_Ha(printed) if self._settings.method == "cp" else 0
        )
        return inputs.first_start, ["ELECTRONS"], kinetic_Ha

    def _keep_restart(self, step: int) -> str:
        name = f"{_FOLDER}/RESTART-{step}"
        with (self._folder / "RESTART").open("rb") as file:
            os.fsync(file.fileno())  # the checkpoint must not reach the disk before it
        (self._folder / "RESTART").replace(self._rung_folder / name)
        with suppress(OSError):  # nor before its new name, where folders can be flushed
            descriptor = os.open(self._rung_folder / _FOLDER, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        (self._folder / "RESTART").symlink_to((self._rung_folder / name).resolve())
        return name

    def _sample(
        self, atoms: Atoms, row: dict[str, float], restart: str | None
    ) -> list[Eigenvalues]:
        """If one is due at this last row, take it and add its columns to the row."""
        number, off = divmod(int(row["step"]), self._conditions.levels_interval_steps)
        if off:
            return []
        inputs = self._inputs(atoms)
        pulay = samples.wants_pulay(inputs, number)
        sample = samples.take_sample(inputs, self._folder, restart is not None, pulay)
        if not sample.converged(inputs):
            self._notes.append(samples.NOT_CONVERGED)
            return []
        levels, columns = sample.results(inputs, int(row["step"]))
        row.update(columns)
        self._notes += sample.notes(inputs)
        return [levels]

    def _tidy(self) -> None:
        """Keep this segment's inputs and outputs for people to read, in place of the last one's."""
        (self._folder / "RESTART").unlink(missing_ok=True)
        kept = self._folder.with_name(_LAST_SEGMENT)
        shutil.rmtree(kept, ignore_errors=True)
        self._folder.rename(kept)
