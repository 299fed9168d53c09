"""The base of engines that have only an ASE calculator. `md` integrates the motion for them."""

import math
import time
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.engines.protocol import (
    RESULTS,
    Capabilities,
    Checkpoint,
    Estimate,
    Resources,
    Segment,
    clock,
    with_results,
)
from aimd_flows.errors import RunError
from aimd_flows.md.description import integrator_sentence
from aimd_flows.md.dynamics import (
    DEFAULT_BAROSTAT_TIME_FS,
    DEFAULT_THERMOSTAT_TIME_FS,
    Dynamics,
    default_timestep_fs,
)
from aimd_flows.spec.campaign import DynamicsSpec
from aimd_flows.spec.resolve import Timescales
from aimd_flows.spec.rungs import Conditions

State = dict[str, np.ndarray]


class CalculatorEngine:
    """A subclass defines `resolve`, `calculator` and `estimate`. `Engine` documents them all.

    Attributes:
        settings: What `resolve` gave.
        resources: The threads and memory that it may use.
    """

    theory: ClassVar[str] = "unspecified"
    numerical_keys: ClassVar[tuple[str, ...]] = ()
    packages: ClassVar[tuple[str, ...]] = ()
    segment_seconds: ClassVar[float] = 20.0
    stop_seconds: ClassVar[float] = 4.0
    exact_ensembles: ClassVar[tuple[str, ...]] = ("nve", "nvt", "npt")

    def __init__(self, settings: Mapping[str, Any], resources: Resources) -> None:
        self.settings, self.resources = settings, resources
        self._live: tuple[Checkpoint, Conditions, Dynamics] | None = None

    @staticmethod
    def capabilities_of(settings: Mapping[str, Any]) -> Capabilities:
        return Capabilities(stress=True, moments_and_charges=True)

    @property
    def capabilities(self) -> Capabilities:
        return self.capabilities_of(self.settings)

    @staticmethod
    def installation() -> str:
        return "installed"

    @staticmethod
    def resolve(block: Mapping[str, Any], atoms: Atoms, beside: Path) -> dict[str, Any]:
        raise NotImplementedError

    @staticmethod
    def describe(
        settings: Mapping[str, Any],
        ensembles: Collection[str],
        dynamics: DynamicsSpec | None = None,
    ) -> str:
        text = f"Energies and forces came from the engine {settings['name']}."
        return f"{text} {integrator_sentence(ensembles, dynamics)}" if ensembles else text

    def calculator(
        self, atoms: Atoms, folder: Path, temperature_K: float | None = None
    ) -> BaseCalculator:
        raise NotImplementedError

    def estimate(self, atoms: Atoms, conditions: Conditions) -> Estimate:
        raise NotImplementedError

    def timescales(self, atoms: Atoms) -> Timescales:
        return Timescales(
            default_timestep_fs(atoms), DEFAULT_THERMOSTAT_TIME_FS, DEFAULT_BAROSTAT_TIME_FS
        )

    def eigenvalues(self, calculator: Any, step: int) -> Eigenvalues | None:
        """Those of the calculator's last structure, if it has any."""
        return None

    def columns(self, calculator: Any) -> dict[str, float]:
        """What a row of the series gains from the calculator's last structure."""
        return {}

    def annotate(self, segment: Segment, calculator: Any) -> None:
        """Add to a finished segment's notes and versions."""

    def export_state(self, calculator: Any, with_results: bool) -> State:
        """What a checkpoint keeps of the calculator. After a failed step it has no results."""
        return {}

    def resumed_calculator(
        self, start: Checkpoint, conditions: Conditions, folder: Path
    ) -> BaseCalculator:
        """For dynamics from `start`, whose state holds what `export_state` gave."""
        return self.calculator(start.atoms, folder, conditions.temperature_K)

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
        deadline = time.monotonic() + seconds
        live, self._live = self._live, None
        unbroken = live is not None and live[0] is start and live[1] == conditions
        dynamics = live[2] if live and unbroken else self._restore(start, conditions, folder)
        atoms, calculator = dynamics.atoms, dynamics.atoms.calc
        frames: list[Atoms] = []
        series: list[dict[str, float]] = []
        levels: list[Eigenvalues] = []
        for step in range(start.step + 1, start.step + max_steps + 1):
            try:
                dynamics.step()
            except RunError:
                if not series:
                    raise
                # Keep the steps that led here. The next segment meets the failure at its first.
                end = self._checkpoint(dynamics, step - 1, with_results=False)
                return Segment(end, frames, series, levels)
            now = clock(step, conditions.timestep_fs)
            series.append(now | dynamics.observe() | self.columns(calculator))
            if step % conditions.frame_interval_steps == 0:
                frames.append(_frame(atoms, now))
            if step % conditions.levels_interval_steps == 0:
                found = self.eigenvalues(calculator, step)
                if found is not None:
                    levels.append(found)
            on_step(series[-1])
            if should_stop() or time.monotonic() > deadline:
                break
        end = self._checkpoint(dynamics, start.step + len(series), with_results=True)
        self._live = (end, conditions, dynamics)
        segment = Segment(end, frames, series, levels)
        self.annotate(segment, calculator)
        return segment

    def evaluate(
        self, atoms: Atoms, temperature_K: float, folder: Path, with_levels: bool = True
    ) -> tuple[Atoms, Eigenvalues | None]:
        atoms = atoms.copy()
        atoms.calc = self.calculator(atoms, folder, temperature_K)
        if self.capabilities.stress:
            atoms.get_stress()
        atoms.get_forces()
        atoms.get_potential_energy()
        levels = self.eigenvalues(atoms.calc, atoms.info.get("step", 0)) if with_levels else None
        return _frame(atoms, atoms.info), levels

    def _restore(self, start: Checkpoint, conditions: Conditions, folder: Path) -> Dynamics:
        atoms = start.atoms.copy()
        atoms.calc = self.resumed_calculator(start, conditions, folder)
        dynamics = Dynamics.under(atoms, conditions)
        dynamics.import_state(part_of(start.state, "dynamics"))
        return dynamics

    def _checkpoint(self, dynamics: Dynamics, step: int, with_results: bool) -> Checkpoint:
        state = as_part("dynamics", dynamics.export_state())
        state |= self.export_state(dynamics.atoms.calc, with_results)
        return Checkpoint(dynamics.atoms.copy(), step, state)


def as_part(part: str, state: Mapping[str, np.ndarray]) -> State:
    """A checkpoint's arrays are named PART.NAME."""
    return {f"{part}.{name}": value for name, value in state.items()}


def part_of(state: Mapping[str, np.ndarray], part: str) -> State:
    prefix = f"{part}."
    return {name.removeprefix(prefix): state[name] for name in state if name.startswith(prefix)}


def _frame(atoms: Atoms, info: Mapping[str, Any]) -> Atoms:
    results = atoms.calc.results
    frame = with_results(atoms, {name: results[name] for name in RESULTS if name in results})
    frame.info = dict(info)
    return frame
