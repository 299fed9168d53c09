"""The engine protocol, served by one fixed potential on LAMMPS's integrators.

It never learns. Where it would extrapolate, it raises LeftTrustedRegion for its study to act on.
"""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.engines.lammps.engine import LAMMPSEngine
from aimd_flows.engines.lammps.settings import Settings as LAMMPSSettings
from aimd_flows.engines.protocol import STATIC_SMEARING_K, Estimate, Resources
from aimd_flows.engines.surrogate.engine import SurrogateEngine
from aimd_flows.engines.surrogate.guard import Guard, GuardedModel, Visit
from aimd_flows.errors import RunError
from aimd_flows.md.declared import MDRun
from aimd_flows.md.running import Integrator, MDState
from aimd_flows.mlip.ace.calculator import ACECalculator
from aimd_flows.mlip.ace.evaluation import Evaluator
from aimd_flows.mlip.ace.potential import ACEPotential
from aimd_flows.mlip.dispersion import dispersion_of
from aimd_flows.mlip.settings import FrozenSettings
from aimd_flows.spec.rungs import Conditions

_ROW_STEPS = 5
_MEMORY_GB, _MEMORY_GB_PER_ATOM = 0.5, 3e-5


class FrozenEngine(SurrogateEngine):
    _seconds_per_atom_step = 1.5e-5

    def __init__(self, settings: Mapping[str, Any], resources: Resources) -> None:
        super().__init__(settings, resources)
        self.settings = FrozenSettings.model_validate(settings)
        self.guard = Guard(self.settings.trusted_grade)

    @property
    def potential(self) -> ACEPotential:
        if (potential := self.settings.potential) is None:
            raise RunError("The surrogate has yet to learn a potential.")
        return potential

    def estimate(self, atoms: Atoms, conditions: Conditions) -> Estimate:
        memory_GB = _MEMORY_GB + _MEMORY_GB_PER_ATOM * len(atoms)
        return Estimate(self._seconds_per_atom_step * len(atoms), memory_GB, memory_GB)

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
        return LAMMPSEngine(settings.model_dump(), self._resources, model=self._model)

    def _model(self, atoms: Atoms, conditions: Conditions) -> GuardedModel:
        periodic, kelvin = Atoms(atoms.numbers, pbc=True), conditions.temperature_K
        evaluator = self.evaluator(periodic, kelvin, np.float32)
        return GuardedModel(evaluator, self.guard, atoms.numbers, kelvin)
