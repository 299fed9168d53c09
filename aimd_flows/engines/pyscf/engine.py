"""The engine protocol, served by `PySCFCalculator` and ASE's integrators."""

import math
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues, homo_lumo_gap
from aimd_flows.analysis.electronic.electrons import participation_ratios
from aimd_flows.engines.protocol import Checkpoint, Estimate, Resources, Segment, clock
from aimd_flows.engines.pyscf.cost import estimate_cost
from aimd_flows.engines.pyscf.description import sentences
from aimd_flows.engines.pyscf.method import Method
from aimd_flows.engines.pyscf.settings import PySCFSettings
from aimd_flows.errors import RunError
from aimd_flows.md import dynamics as ase_dynamics
from aimd_flows.spec.resolve import Timescales
from aimd_flows.spec.rungs import Conditions

if TYPE_CHECKING:
    from aimd_flows.engines.pyscf.calculator import PySCFCalculator

_RESULTS = ("energy", "free_energy", "forces", "stress")


class PySCFEngine:
    packages: ClassVar[tuple[str, ...]] = ("pyscf", "vesin", "dftd3")
    segment_seconds: ClassVar[float] = 20.0
    stop_seconds: ClassVar[float] = 4.0
    exact_ensembles: ClassVar[tuple[str, ...]] = ("nve", "nvt", "npt")

    def __init__(self, settings: Mapping[str, Any], resources: Resources) -> None:
        self._settings, self._resources = settings, resources
        self._live: tuple[Checkpoint, Conditions, ase_dynamics.Dynamics] | None = None

    @staticmethod
    def installation() -> str:
        return f"pyscf {version('pyscf')}"

    @staticmethod
    def resolve(block: Mapping[str, Any], atoms: Atoms, beside: Path) -> dict[str, Any]:
        return PySCFSettings.read(dict(block), "engine").resolved(atoms.get_chemical_symbols())

    @staticmethod
    def describe(settings: Mapping[str, Any], ensembles: Collection[str]) -> str:
        return " ".join(sentences(settings, ensembles))

    def timescales(self, atoms: Atoms) -> Timescales:
        return Timescales(
            ase_dynamics.default_timestep_fs(atoms),
            ase_dynamics.DEFAULT_THERMOSTAT_TIME_FS,
            ase_dynamics.DEFAULT_BAROSTAT_TIME_FS,
        )

    def estimate(self, atoms: Atoms, conditions: Conditions) -> Estimate:
        method = Method(**{field.name: self._settings[field.name] for field in fields(Method)})
        cost = estimate_cost(atoms, method, self._resources.threads, self._resources.memory_GB)
        # The empty levels of a frame cost about one more step.
        seconds = cost.seconds_per_step * (1 + 1 / conditions.levels_interval_steps)
        return Estimate(seconds, cost.memory_GB, cost.minimum_memory_GB)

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
        dynamics = live[2] if live and unbroken else self._restore(start, conditions)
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
                return Segment(_checkpoint(dynamics, step - 1, {}), frames, series, levels)
            now = clock(step, conditions.timestep_fs)
            series.append(now | dynamics.observe() | _electrons(calculator))
            if step % conditions.frame_interval_steps == 0:
                frames.append(_frame(atoms, now))
            if step % conditions.levels_interval_steps == 0:
                levels.append(_levels(calculator, step))
            on_step(series[-1])
            if should_stop() or time.monotonic() > deadline:
                break
        latest = {name: np.array(calculator.results[name]) for name in _RESULTS}
        latest["temperature_K"] = np.array(calculator.parameters.electronic_temperature_K)
        end = _checkpoint(dynamics, start.step + len(series), latest)
        self._live = (end, conditions, dynamics)
        return Segment(end, frames, series, levels)

    def evaluate(
        self, atoms: Atoms, temperature_K: float, folder: Path, with_levels: bool = True
    ) -> tuple[Atoms, Eigenvalues | None]:
        atoms = atoms.copy()
        atoms.calc = self._calculator(temperature_K)
        atoms.get_stress()
        levels = _levels(atoms.calc, atoms.info.get("step", 0)) if with_levels else None
        return _frame(atoms, atoms.info), levels

    def _calculator(self, ionic_temperature_K: float) -> "PySCFCalculator":
        from aimd_flows.engines.pyscf.calculator import PySCFCalculator  # slow to import

        settings = self._settings
        fixed_K = settings["electronic_temperature_K"]
        return PySCFCalculator(
            xc=settings["xc"],
            basis=settings["basis"],
            cutoff_Ry=settings["cutoff_Ry"],
            electronic_temperature_K=ionic_temperature_K if fixed_K is None else fixed_K,
            dispersion=settings["dispersion"],
            scf_tolerance=settings["scf_tolerance"],
            max_memory_GB=self._resources.memory_GB,
        )

    def _restore(self, start: Checkpoint, conditions: Conditions) -> ase_dynamics.Dynamics:
        atoms = start.atoms.copy()
        atoms.calc = calculator = self._calculator(conditions.temperature_K)
        calculator.import_state(_part(start.state, "calculator"))
        latest = _part(start.state, "latest")
        smearing_K = calculator.parameters.electronic_temperature_K
        if start.step > 0 and latest.get("temperature_K") == smearing_K:
            # Reusing the last forces makes a resumed run follow the unbroken one.
            calculator.atoms = atoms.copy()
            calculator.results = {name: latest[name][()] for name in _RESULTS}
        dynamics = ase_dynamics.Dynamics(
            atoms,
            conditions.ensemble,
            conditions.timestep_fs,
            conditions.temperature_K,
            conditions.pressure_GPa,
            conditions.thermostat_time_fs,
            conditions.barostat_time_fs,
        )
        dynamics.import_state(_part(start.state, "dynamics"))
        return dynamics


def _checkpoint(
    dynamics: ase_dynamics.Dynamics, step: int, latest: dict[str, np.ndarray]
) -> Checkpoint:
    parts = {
        "dynamics": dynamics.export_state(),
        "calculator": dynamics.atoms.calc.export_state(),
        "latest": latest,
    }
    state = {f"{part}.{name}": parts[part][name] for part in parts for name in parts[part]}
    return Checkpoint(dynamics.atoms.copy(), step, state)


def _part(state: Mapping[str, np.ndarray], part: str) -> dict[str, np.ndarray]:
    prefix = f"{part}."
    return {name.removeprefix(prefix): state[name] for name in state if name.startswith(prefix)}


def _electrons(calculator: "PySCFCalculator") -> dict[str, float]:
    electrons = calculator.get_number_of_electrons()
    return {
        "entropy_term_eV": calculator.results["entropy_term"],
        "gap_eV": homo_lumo_gap(calculator.get_frontier_levels(), electrons),
        "fermi_eV": calculator.get_fermi_level(),
        "scf_iterations": calculator.results["scf_iterations"],
        "scf_retries": calculator.results["scf_retries"],
    }


def _levels(calculator: "PySCFCalculator", step: int) -> Eigenvalues:
    return Eigenvalues(
        step,
        calculator.get_eigenvalues(),
        calculator.get_fermi_level(),
        calculator.get_number_of_electrons(),
        participation_ratios(calculator.get_populations()),
    )


def _frame(atoms: Atoms, info: Mapping[str, Any]) -> Atoms:
    frame = atoms.copy()
    frame.info = dict(info)
    frame.calc = SinglePointCalculator(frame, **{key: atoms.calc.results[key] for key in _RESULTS})
    return frame
