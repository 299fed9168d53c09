"""The engine protocol, served by the CPMD program."""

import math
import shlex
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

from ase import Atoms

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.analysis.electronic.electrons import participation_ratios
from aimd_flows.engines.cpmd import cost, kpoints, physics, program, samples
from aimd_flows.engines.cpmd.calculator import CPMDCalculator, results_in
from aimd_flows.engines.cpmd.description import sentences
from aimd_flows.engines.cpmd.input_reader import departures
from aimd_flows.engines.cpmd.inputs import Inputs
from aimd_flows.engines.cpmd.segment import SegmentRun
from aimd_flows.engines.cpmd.settings import CPMDBlock, Settings
from aimd_flows.engines.cpmd.state import State
from aimd_flows.engines.protocol import (
    STATIC_SMEARING_K,
    Capabilities,
    Checkpoint,
    Estimate,
    Resources,
    Segment,
    with_results,
)
from aimd_flows.engines.registry import DFT
from aimd_flows.errors import InputError, RunError
from aimd_flows.md.dynamics import default_timestep_fs
from aimd_flows.spec.campaign import DynamicsSpec
from aimd_flows.spec.resolve import Timescales
from aimd_flows.spec.rungs import Conditions
from aimd_flows.spec.units import TIME_CONSTANT

_THERMOSTAT_TIME_FS = TIME_CONSTANT.parse("300 cm-1")
_LONGEST_CP_TIMESTEP_AU = 5
_CP_FRAME_STEPS = 10
_CP_LEVELS_FS = 100.0
_MOST_TROUBLED_SEGMENTS = 5


class CPMDEngine:
    theory: ClassVar[str] = DFT
    capabilities = Capabilities(stress=True, eigenvalues=True, native_dynamics=True)
    numerical_keys: ClassVar[tuple[str, ...]] = ()  # spec/model.py lists them
    packages: ClassVar[tuple[str, ...]] = ()
    segment_seconds: ClassVar[float] = 120.0
    stop_seconds: ClassVar[float] = 60.0
    exact_ensembles: ClassVar[tuple[str, ...]] = ("nve", "nvt")  # the cell has no thermostat

    def __init__(self, settings: Mapping[str, Any], resources: Resources) -> None:
        self._settings = Settings.stored(settings)

    @staticmethod
    def capabilities_of(settings: Mapping[str, Any]) -> Capabilities:
        return CPMDEngine.capabilities

    @staticmethod
    def installation() -> str:
        return shlex.join(program.command())

    @staticmethod
    def resolve(block: Mapping[str, Any], atoms: Atoms, beside: Path) -> dict[str, Any]:
        return CPMDBlock.read(dict(block), "engine").resolved(atoms, beside).as_stored()

    @staticmethod
    def describe(
        settings: Mapping[str, Any],
        ensembles: Collection[str],
        dynamics: DynamicsSpec | None = None,
    ) -> str:
        return " ".join(sentences(settings, ensembles))

    def timescales(self, atoms: Atoms) -> Timescales:
        times = _THERMOSTAT_TIME_FS, _THERMOSTAT_TIME_FS
        if self._settings.method != "cp":
            return Timescales(default_timestep_fs(atoms), *times)
        stable_au = physics.longest_cp_timestep_fs(self._settings, True) / physics.FS_PER_AU
        timestep_fs = (
            min(_LONGEST_CP_TIMESTEP_AU, math.floor(1.8 * stable_au) / 2) * physics.FS_PER_AU
        )
        levels_steps = int(round(_CP_LEVELS_FS / timestep_fs, -2))
        return Timescales(timestep_fs, *times, _CP_FRAME_STEPS, levels_steps)

    def estimate(self, atoms: Atoms, conditions: Conditions) -> Estimate:
        settings, variable_cell = self._settings, conditions.ensemble == "npt"
        if conditions.thermostat != "nose-hoover":
            raise InputError(
                "dynamics.thermostat: CPMD runs Nosé-Hoover chains only. Remove the key, or use "
                "the pyscf engine."
            )
        if variable_cell and conditions.cell != "isotropic":
            raise InputError(
                "dynamics.cell: CPMD varies the cell isotropically only. Remove the key, or use "
                "the pyscf engine."
            )
        if variable_cell and settings.kpoints_key:
            raise InputError(
                f"engine.{settings.kpoints_key}: CPMD 4.3 cannot vary the cell with k-points. Give "
                "the ladder a density in place of its pressure, or use the pyscf engine."
            )
        if variable_cell and settings.method == "free-energy":
            raise InputError(
                "engine.method: CPMD 4.3 gives wrong pressures with free-energy in NPT. Give the "
                "ladder a density in place of its pressure, or use the pyscf engine."
            )
        longest_fs = physics.longest_cp_timestep_fs(settings, variable_cell)
        if settings.method == "cp" and conditions.timestep_fs >= longest_fs:
            raise InputError(
                f"dynamics.timestep: Car-Parrinello orbitals of mass {settings.electron_mass_au:g} "
                f"a.u. are unstable at this cutoff from {longest_fs / physics.FS_PER_AU:.1f} a.u. "
                f"({longest_fs:.3f} fs) up. Leave the timestep out, or use method: bo."
            )
        inputs = Inputs.first(settings, atoms, conditions)
        # A fault in the user's template shows now.
        inputs.wavefunction(), inputs.levels()
        text = inputs.dynamics(conditions, 1, [], 0.0)
        doubts = departures(text, conditions.ensemble, conditions.temperature_K)
        warnings = (*self._warnings(atoms, conditions), *(f"{doubt}." for doubt in doubts))
        return cost.estimate(inputs, conditions)._replace(warnings=warnings)

    def _warnings(self, atoms: Atoms, conditions: Conditions) -> Iterator[str]:
        settings, temperature_K = self._settings, conditions.temperature_K
        usual_Ry = max(chosen.cutoff_Ry or 0.0 for chosen in settings.pseudopotentials.values())
        if settings.cutoff_Ry < usual_Ry:
            yield (
                f"A cutoff of {settings.cutoff_Ry:g} Ry is under the {usual_Ry:g} Ry that suits "
                "these pseudopotentials. Pressures may be far off, above all in NPT."
            )
        if settings.method == "cp" and settings.electron_target_Ha is not None:
            share = settings.electron_target_Ha / physics.ionic_kinetic_Ha(atoms, temperature_K)
            if share > physics.LARGEST_FICTITIOUS_SHARE:
                yield (
                    f"engine.electron_target is {share:.0%} of the kinetic energy of these "
                    f"{len(atoms)} ions at {temperature_K:g} K, so the orbitals will be far from "
                    "their ground state. Remove the key: the default scales with the cell."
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
        state = State.unpacked(start.state)
        self._require_calm(state, start.step)
        steps = min(max_steps, physics.longest_segment_steps(conditions, start.step))
        if self._settings.method != "cp":  # which alone can be ended on time without loss
            each = state.seconds_per_step or self.estimate(start.atoms, conditions).seconds_per_step
            steps = max(1, int(min(steps, seconds / each)))
        segment = SegmentRun(self._settings, start, conditions, folder)
        return segment.run(steps, seconds, on_step, should_stop)

    def _require_calm(self, state: State, step: int) -> None:
        allowed = 0 if self._settings.on_heating == "stop" else _MOST_TROUBLED_SEGMENTS - 1
        if state.troubled_segments > allowed:
            again = f", for the {state.troubled_segments}th time in a row" if allowed else ""
            raise RunError(
                f"{state.trouble} at step {step}{again}. If the gap has closed, use method: "
                "free-energy at a fixed density; otherwise try a shorter timestep or less "
                "electron_mass."
            )

    def calculator(
        self, atoms: Atoms, folder: Path, temperature_K: float | None = None
    ) -> CPMDCalculator:
        kelvin = STATIC_SMEARING_K if temperature_K is None else temperature_K
        return CPMDCalculator(self._settings, atoms, kelvin, folder / "calculator")

    @property
    def electrons_follow_ions(self) -> bool:
        settings = self._settings
        return settings.method == "free-energy" and settings.electronic_temperature_K is None

    def evaluate(
        self, atoms: Atoms, temperature_K: float, folder: Path, with_levels: bool = True
    ) -> tuple[Atoms, Eigenvalues | None]:
        inputs = Inputs(self._settings, atoms, temperature_K)
        folder.mkdir(parents=True, exist_ok=True)
        inputs.write_pseudopotentials(folder)
        sample = samples.take_sample(inputs, folder, restart=False, pulay=False)
        if not sample.converged(inputs):
            raise RunError(f"CPMD's electrons did not converge. See the outputs in {folder}.")
        samples.require_enough_states(inputs, sample.wavefunction)
        frame = with_results(atoms, results_in(sample.wavefunction, atoms))
        if not with_levels:
            return frame, None
        levels, _ = sample.results(inputs, atoms.info.get("step", 0))
        if kpoints.bands_in(
            sample.levels, inputs.kpoints
        ):  # CPMD projects on atomic orbitals at Γ only
            return frame, levels
        populations = samples.lowdin_populations(inputs, folder)[: len(levels.levels_eV)]
        return frame, levels._replace(participation=participation_ratios(populations))
