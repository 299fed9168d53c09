"""The engine protocol, served by one fixed potential on LAMMPS's integrators.

It never learns. Where it would extrapolate, it raises LeftTrustedRegion for its caller to act on.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.engines.lammps.engine import LAMMPSEngine
from aimd_flows.engines.lammps.failures import BlowUp
from aimd_flows.engines.lammps.settings import Settings as LAMMPSSettings
from aimd_flows.engines.protocol import STATIC_SMEARING_K, Checkpoint, Estimate, Resources, Segment
from aimd_flows.engines.surrogate.checks import checked
from aimd_flows.engines.surrogate.engine import SurrogateEngine
from aimd_flows.engines.surrogate.guard import GRADED_STEPS, Guard, GuardedModel, Visit
from aimd_flows.errors import RunError
from aimd_flows.md.declared import MDRun
from aimd_flows.md.running import Integrator, MDState
from aimd_flows.mlip.ace.calculator import ACECalculator
from aimd_flows.mlip.ace.evaluation import Evaluator
from aimd_flows.mlip.ace.potential import ACEPotential
from aimd_flows.mlip.dispersion import dispersion_of
from aimd_flows.mlip.settings import FrozenSettings, has_hot_electrons
from aimd_flows.mlip.tolerances import DIFFERENCES, ENERGY_DIFFERENCE
from aimd_flows.spec.resolve import Timescales
from aimd_flows.spec.rungs import ONE_STEP, Conditions

_ROW_STEPS = 5
_NEVER = ONE_STEP.levels_interval_steps
_CHECKED = ("gap_eV", *DIFFERENCES.values(), *ENERGY_DIFFERENCE.values())
_DISPERSION_SECONDS = 1e-5  # for an atom and a step
_MEMORY_GB, _MEMORY_GB_PER_ATOM = 0.5, 3e-5


class FrozenEngine(SurrogateEngine):
    _seconds_per_atom_step = 1.5e-5

    def __init__(self, settings: Mapping[str, Any], resources: Resources) -> None:
        super().__init__(settings, resources)
        self.settings = FrozenSettings.model_validate(settings)
        self.guard = Guard(self.settings.trusted_grade)
        self._grades: dict[int, float] = {}  # of a segment, by step
        if dispersion_of(self.settings.teacher):
            self._seconds_per_atom_step += _DISPERSION_SECONDS

    @property
    def electrons_follow_ions(self) -> bool:
        return self.settings.electronic_temperature_K is None

    @property
    def potential(self) -> ACEPotential:
        if (potential := self.settings.potential) is None:
            raise RunError("The surrogate has yet to learn a potential.")
        return potential

    def timescales(self, atoms: Atoms) -> Timescales:
        """Only ladders are checked, and their file says how often."""
        return super().timescales(atoms)._replace(levels_interval_steps=_NEVER)

    def estimate(self, atoms: Atoms, conditions: Conditions) -> Estimate:
        memory_GB = _MEMORY_GB + _MEMORY_GB_PER_ATOM * len(atoms)
        if conditions.levels_interval_steps >= _NEVER:
            return Estimate(self._seconds_per_atom_step * len(atoms), memory_GB, memory_GB)
        cost = super().estimate(atoms, conditions)
        return cost._replace(
            memory_GB=max(memory_GB, cost.memory_GB),
            minimum_memory_GB=max(memory_GB, cost.minimum_memory_GB),
        )

    def advance(
        self,
        start: Checkpoint,
        conditions: Conditions,
        max_steps: int,
        folder: Path,
        on_step: Callable[[dict[str, float]], None],
        should_stop: Callable[[], bool],
        seconds: float = math.inf,
    ) -> Segment:
        """A segment ends on a graded frame, and no later than the next check."""
        every, self._grades = conditions.levels_interval_steps, {}
        steps = min(max_steps, every - start.step % every)
        try:
            segment = self._lammps.advance(
                start, conditions, steps, folder, on_step, should_stop, seconds
            )
        except BlowUp:
            self._stepping.trace_back()
            raise
        for row in segment.series:
            row["labels"] = len(self.potential.labels)
            row["grade"] = self._grades.get(int(row["step"]), math.nan)
            row |= dict.fromkeys(_CHECKED, math.nan)
            if self.potential.reference_K is None and has_hot_electrons(self.settings):
                row["entropy_term_eV"] = math.nan  # it is within the energy, and is not known
        if segment.checkpoint.step % every == 0:
            self._check(segment, conditions.temperature_K, folder)
        return segment

    def calculator(
        self, atoms: Atoms, folder: Path, temperature_K: float | None = None
    ) -> ACECalculator:
        kelvin = temperature_K or STATIC_SMEARING_K

        def grade(frame: Atoms, evaluator: Evaluator) -> None:
            bare = Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=True)
            self.guard.note(Visit(bare, kelvin, evaluator.grade(self.guard.leniency)))

        return ACECalculator(lambda frame: self.evaluator(frame, kelvin), grade)

    def declared_dynamics(self, run: MDRun, state: MDState) -> Integrator | None:
        return self._lammps.declared_dynamics(run, state)

    def evaluator(
        self, atoms: Atoms, temperature_K: float, precision: type[np.floating] = np.float64
    ) -> Evaluator:
        """Ungraded, for ions at this temperature."""
        kelvin, teacher = self.settings.electrons_K(temperature_K), self.settings.teacher
        return Evaluator(self.potential, atoms, kelvin, precision, dispersion_of(teacher))

    def _check(self, segment: Segment, kelvin: float, folder: Path) -> None:
        end, row = segment.checkpoint, segment.series[-1]
        frame = end.atoms.copy()
        frame.info = {"step": end.step}
        ours = ACECalculator(lambda atoms: self.evaluator(atoms, kelvin))
        found, levels = checked(
            frame, kelvin, ours, self._reference, self.settings, folder, self._resources.threads
        )
        row |= {f"dft_{key}": value for key, value in found._asdict().items()}
        if levels:
            row["gap_eV"] = levels.gap_eV
            segment.levels.append(levels._replace(step=end.step))

    def _watch(self, frame: Atoms) -> None:
        self._grades[frame.info["step"]] = self._stepping.grade()

    @cached_property
    def _lammps(self) -> LAMMPSEngine:
        settings = LAMMPSSettings(
            potential=None,
            elements=list(self.potential.elements),
            pair_style="zero 1.0",
            pair_coeff=["* *"],
            cell="isotropic",
            sample_interval=_ROW_STEPS,
        )
        watcher = GRADED_STEPS, self._watch
        return LAMMPSEngine(settings.model_dump(), self._resources, watcher, self._model)

    def _model(self, atoms: Atoms, conditions: Conditions) -> GuardedModel:
        periodic, kelvin = Atoms(atoms.numbers, pbc=True), conditions.temperature_K
        evaluator = self.evaluator(periodic, kelvin, np.float32)
        self._stepping = GuardedModel(evaluator, self.guard, atoms.numbers, kelvin)
        return self._stepping
