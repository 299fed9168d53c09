"""The engine protocol, served by LAMMPS's own integrators."""

import math
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, closing
from functools import cache, cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
from ase import Atoms

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.engines.lammps import library
from aimd_flows.engines.lammps.calculator import LAMMPSCalculator
from aimd_flows.engines.lammps.declared import DeclaredSimulation, native_dynamics
from aimd_flows.engines.lammps.description import sentences
from aimd_flows.engines.lammps.elements import mismatch
from aimd_flows.engines.lammps.external import ModelFor
from aimd_flows.engines.lammps.failures import BlowUp
from aimd_flows.engines.lammps.potentials import NAMED
from aimd_flows.engines.lammps.settings import LAMMPSBlock, Settings, require_neutral
from aimd_flows.engines.lammps.simulation import Simulation, evaluated
from aimd_flows.engines.protocol import (
    Capabilities,
    Checkpoint,
    Estimate,
    Resources,
    Segment,
    clock,
    with_results,
)
from aimd_flows.engines.registry import CLASSICAL
from aimd_flows.errors import InputError, RunError, TransientError
from aimd_flows.md.declared import MDRun
from aimd_flows.md.dynamics import default_timestep_fs
from aimd_flows.md.running import MDState
from aimd_flows.spec.campaign import DynamicsSpec
from aimd_flows.spec.resolve import Timescales
from aimd_flows.spec.rungs import Conditions

_THERMOSTAT_STEPS = 100
_BAROSTAT_STEPS = 1000
_FRAME_STEPS = 100
_OWN_STYLE_SECONDS = 1e-5  # for one atom and one step
_MESH_STEPS = 1000  # between fits of the Ewald mesh to a cell that changes
_PLAIN_NPT = (
    "It began under an earlier aimd-flows and keeps that barostat, which holds the mean pressure "
    "about kT/V above its target"
)


class _Paused(NamedTuple):
    end: Checkpoint
    conditions: Conditions
    simulation: Simulation


class LAMMPSEngine:
    theory: ClassVar[str] = CLASSICAL
    capabilities = Capabilities(stress=True, native_dynamics=True)
    numerical_keys: ClassVar[tuple[str, ...]] = ()  # spec/model.py lists them
    packages: ClassVar[tuple[str, ...]] = ("lammps",)
    segment_seconds: ClassVar[float] = 20.0
    stop_seconds: ClassVar[float] = 4.0
    exact_ensembles: ClassVar[tuple[str, ...]] = ("nve", "nvt", "npt")

    def __init__(
        self,
        settings: Mapping[str, Any],
        resources: Resources,
        watcher: tuple[int, Callable[[Atoms], None]] | None = None,
        model: ModelFor | None = None,
    ) -> None:
        """A `watcher` is shown a frame every so many steps and the last, and may raise.

        A `model` adds its energy to the pair style's, in dynamics alone.
        """
        self._model = model
        self._settings, self._watcher = Settings.model_validate(settings), watcher
        self._paused: _Paused | None = None

    @staticmethod
    def capabilities_of(settings: Mapping[str, Any]) -> Capabilities:
        return LAMMPSEngine.capabilities

    @staticmethod
    def installation() -> str:
        return f"LAMMPS {_version()}"

    @staticmethod
    def resolve(block: Mapping[str, Any], atoms: Atoms, beside: Path) -> dict[str, Any]:
        given = LAMMPSBlock.read(dict(block), "engine")
        settings = given.resolved(atoms, beside)
        require_neutral(settings, atoms)
        if not given.allow_other_elements and (fault := mismatch(settings)):
            raise InputError(
                f"engine.pair_coeff: {fault} Correct it or the structure. If you mean it, set "
                "engine.allow_other_elements to true."
            )
        if settings.potential is None and library.installed():
            _try_out(settings, atoms)
        return settings.stored()

    @staticmethod
    def describe(
        settings: Mapping[str, Any],
        ensembles: Collection[str],
        dynamics: DynamicsSpec | None = None,
    ) -> str:
        return " ".join(sentences(settings, ensembles, dynamics))

    def timescales(self, atoms: Atoms) -> Timescales:
        step_fs = default_timestep_fs(atoms)
        return Timescales(
            step_fs, _THERMOSTAT_STEPS * step_fs, _BAROSTAT_STEPS * step_fs, _FRAME_STEPS
        )

    def estimate(self, atoms: Atoms, conditions: Conditions) -> Estimate:
        if len({conditions.cell, self._settings.cell} - {"isotropic"}) > 1:
            raise InputError("dynamics.cell: engine.cell says otherwise. Remove that key.")
        named, memory_GB = NAMED.get(self._settings.potential or ""), 0.3 + 2e-5 * len(atoms)
        if named:
            return Estimate(named.seconds * len(atoms), memory_GB, memory_GB)
        warning = "The cost of your own pair style is not known, so the time is a guess."
        return Estimate(
            _OWN_STYLE_SECONDS * len(atoms), memory_GB, memory_GB, (*self._warnings, warning)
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
        deadline, last = time.monotonic() + seconds, start.step + max_steps
        plain_npt = _keeps_plain_npt(start, conditions)
        simulation, notes = self._simulation(start, conditions, plain_npt)
        sampled, framed = self._settings.sample_interval, conditions.frame_interval_steps
        watched, watch = self._watcher or (framed, None)
        intervals = [sampled, framed, watched]
        refitting = conditions.ensemble == "npt" and self._settings.kspace_style is not None
        if refitting:
            intervals.append(_MESH_STEPS)
        frames, series, step = [], [], start.step
        with ExitStack() as cleanup:
            cleanup.callback(simulation.close)
            while step < last:
                if refitting and step % _MESH_STEPS == 0:
                    simulation.set_up()
                count = min(last - step, *(x - step % x for x in intervals))
                simulation.step(count)
                step += count
                if watch and (step % watched == 0 or step == last):
                    frame = simulation.frame()
                    frame.info = clock(step, conditions.timestep_fs)
                    watch(frame)
                if step % framed == 0:
                    frames.append(simulation.frame())
                    frames[-1].info = clock(step, conditions.timestep_fs)
                if step % sampled == 0 or step == last:
                    series.append(clock(step, conditions.timestep_fs) | simulation.observe())
                    if not math.isfinite(sum(series[-1].values())):
                        raise BlowUp(f"the energy was no longer finite by step {step}")
                    on_step(series[-1])
                    seen = not watch or step % watched == 0
                    if seen and (should_stop() or time.monotonic() > deadline):
                        break
            state = {
                "restart": simulation.restart(),
                "conditions": np.array(conditions.model_dump_json()),
                "version": np.array(_version()),
                "plain_npt": np.array(plain_npt),
            }
            end = Checkpoint(simulation.frame().copy(), step, state)
            if step < last and time.monotonic() > deadline:
                self._paused = _Paused(end, conditions, simulation)
                cleanup.pop_all()
        return Segment(end, frames, series, [], notes)

    def declared_dynamics(self, run: MDRun, state: MDState) -> DeclaredSimulation | None:
        return native_dynamics(self._settings, run, state, _version(), self._model)

    def _simulation(
        self, start: Checkpoint, conditions: Conditions, plain_npt: bool
    ) -> tuple[Simulation, list[str]]:
        """One that is ready to step, with the notes that its segment must carry.

        A new instance orders its sums anew, and rounding errors grow. So the last one goes on if
        it can, and a run does not depend on where the wall clock ended its segments.
        """
        paused, self._paused = self._paused, None
        notes = list(self._warnings)
        if plain_npt:
            notes.append(_PLAIN_NPT)
        if paused and paused.end is start and paused.conditions == conditions:
            return paused.simulation, notes
        restart = start.state.get("restart") if _continues(start, conditions) else None
        if restart is not None and int(start.state["version"]) != _version():
            restart = None
            notes.append("A new LAMMPS began the thermostat and barostat afresh")
        try:
            simulation = Simulation(
                self._settings, start.atoms, conditions, restart, plain_npt, self._model
            )
            simulation.set_up()
        except BlowUp as error:
            raise RunError(
                f"LAMMPS cannot start from the atoms of step {start.step}: {error.reason}. Check "
                "that none overlap, and the density and the cutoff."
            ) from None
        return simulation, notes

    @cached_property
    def _warnings(self) -> tuple[str, ...]:
        fault = mismatch(self._settings)
        return (f"The potential is for other elements: {fault}",) if fault else ()

    def calculator(
        self, atoms: Atoms, folder: Path, temperature_K: float | None = None
    ) -> LAMMPSCalculator:
        return LAMMPSCalculator(self._settings)

    def evaluate(
        self, atoms: Atoms, temperature_K: float, folder: Path, with_levels: bool = True
    ) -> tuple[Atoms, Eigenvalues | None]:
        calculator = self.calculator(atoms, folder)
        with closing(calculator):
            calculator.get_forces(atoms)
            return with_results(atoms, calculator.results), None


@cache
def _version() -> int:
    with closing(library.start()) as instance:
        return instance.version()


def _continues(start: Checkpoint, conditions: Conditions) -> bool:
    """Whether this rung's last segment was under the same conditions."""
    return start.step > 0 and str(start.state.get("conditions")) == conditions.model_dump_json()


def _keeps_plain_npt(start: Checkpoint, conditions: Conditions) -> bool:
    """A rung samples one ensemble. A checkpoint without this key is from before the correction."""
    if conditions.ensemble == "npt" and _continues(start, conditions):
        return bool(start.state.get("plain_npt", True))
    return False


def _try_out(settings: Settings, atoms: Atoms) -> None:
    """Let LAMMPS judge the user's words now, on a grid: the real positions may not exist yet."""
    side, trial = math.ceil(len(atoms) ** (1 / 3)), atoms.copy()
    trial.set_scaled_positions(np.indices([side] * 3).reshape(3, -1).T[: len(atoms)] / side)
    try:
        evaluated(settings, trial)
    except TransientError as error:
        raise InputError(f"engine: {error}") from None
    except BlowUp as error:
        raise InputError(
            f"engine.pair_style: at this density {error.reason}. Check the cutoff and the cell."
        ) from None
    except RunError as error:
        raise InputError(
            f"engine.pair_style: {error} The atom types are {', '.join(settings.elements)}."
        ) from None
