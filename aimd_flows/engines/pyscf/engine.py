"""The engine protocol, served by `PySCFCalculator` and ASE's integrators."""

from collections.abc import Collection, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from ase import Atoms

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.analysis.electronic.electrons import participation_ratios
from aimd_flows.engines.calculator_engine import CalculatorEngine, State, as_part, part_of
from aimd_flows.engines.protocol import (
    RESULTS,
    STATIC_SMEARING_K,
    Capabilities,
    Checkpoint,
    Estimate,
    with_results,
)
from aimd_flows.engines.pyscf.cost import estimate_cost
from aimd_flows.engines.pyscf.description import sentences
from aimd_flows.engines.pyscf.dispersion import pair_energies
from aimd_flows.engines.pyscf.method import Method
from aimd_flows.engines.pyscf.settings import PySCFSettings
from aimd_flows.engines.registry import DFT
from aimd_flows.spec.campaign import DynamicsSpec
from aimd_flows.spec.kpoints import kpoints_of
from aimd_flows.spec.rungs import Conditions

if TYPE_CHECKING:
    from aimd_flows.engines.pyscf.calculator import PySCFCalculator


class PySCFEngine(CalculatorEngine):
    theory: ClassVar[str] = DFT
    packages: ClassVar[tuple[str, ...]] = ("pyscf", "vesin", "dftd3")
    dispersion_pairs = staticmethod(pair_energies)

    @staticmethod
    def capabilities_of(settings: Mapping[str, Any]) -> Capabilities:
        return Capabilities(stress=True, eigenvalues=True, bands=True)

    @staticmethod
    def installation() -> str:
        return f"pyscf {version('pyscf')}"

    @staticmethod
    def resolve(block: Mapping[str, Any], atoms: Atoms, beside: Path) -> dict[str, Any]:
        return PySCFSettings.read(dict(block), "engine").resolved(atoms)

    @staticmethod
    def describe(
        settings: Mapping[str, Any],
        ensembles: Collection[str],
        dynamics: DynamicsSpec | None = None,
    ) -> str:
        return " ".join(sentences(settings, ensembles, dynamics))

    @property
    def electrons_follow_ions(self) -> bool:
        return self.settings["electronic_temperature_K"] is None

    def estimate(self, atoms: Atoms, conditions: Conditions) -> Estimate:
        method = Method.of(self.settings)
        kpoints = kpoints_of(self.settings.get("kpts"), atoms)
        cost = estimate_cost(atoms, method, kpoints, self.resources.threads)
        # The empty levels of a frame cost about one more step.
        seconds = cost.seconds_per_step * (1 + 1 / conditions.levels_interval_steps)
        return Estimate(seconds, cost.memory_GB, cost.minimum_memory_GB)

    def calculator(
        self, atoms: Atoms, folder: Path, temperature_K: float | None = None
    ) -> PySCFCalculator:
        calculator = self._calculator(STATIC_SMEARING_K if temperature_K is None else temperature_K)
        calculator.keep_mesh_of(atoms.cell.array)
        return calculator

    def resumed_calculator(
        self, start: Checkpoint, conditions: Conditions, folder: Path
    ) -> PySCFCalculator:
        calculator = self._calculator(conditions.temperature_K)
        calculator.import_state(part_of(start.state, "calculator"))
        latest = part_of(start.state, "latest")
        smearing_K = calculator.parameters.electronic_temperature_K
        if start.step > 0 and latest.get("temperature_K") == smearing_K:
            # Reusing the last forces makes a resumed run follow the unbroken one.
            calculator.atoms = start.atoms.copy()
            calculator.results = {name: latest[name][()] for name in RESULTS}
        return calculator

    def export_state(self, calculator: PySCFCalculator, with_results: bool) -> State:
        state = as_part("calculator", calculator.export_state())
        if not with_results:
            return state
        latest = {name: np.array(calculator.results[name]) for name in RESULTS}
        latest["temperature_K"] = np.array(calculator.parameters.electronic_temperature_K)
        return state | as_part("latest", latest)

    def columns(self, calculator: PySCFCalculator) -> dict[str, float]:
        return {
            "entropy_term_eV": calculator.results["entropy_term"],
            "gap_eV": calculator.get_gap(),
            "fermi_eV": calculator.get_fermi_level(),
            "scf_iterations": calculator.results["scf_iterations"],
            "scf_retries": calculator.results["scf_retries"],
        }

    def eigenvalues(self, calculator: PySCFCalculator, step: int) -> Eigenvalues:
        weights = calculator.get_k_point_weights()
        kpoints = range(len(weights))
        return Eigenvalues.over_kpoints(
            step,
            [calculator.get_eigenvalues(k) for k in kpoints],
            weights,
            calculator.get_fermi_level(),
            calculator.get_number_of_electrons(),
            [participation_ratios(calculator.get_populations(k)) for k in kpoints],
        )

    def label(self, atoms: Atoms, temperature_K: float, folder: Path) -> tuple[Atoms, Eigenvalues]:
        """As `evaluate`, but with only the levels that hold electrons, which cost nothing more."""
        atoms = atoms.copy()
        calculator = atoms.calc = self.calculator(atoms, folder, temperature_K)
        atoms.get_stress()
        weights = calculator.get_k_point_weights()
        levels = Eigenvalues.over_kpoints(
            0,
            [calculator.get_frontier_levels(k) for k in range(len(weights))],
            weights,
            calculator.get_fermi_level(),
            calculator.get_number_of_electrons(),
        )
        return with_results(atoms, {name: calculator.results[name] for name in RESULTS}), levels

    def _calculator(self, ionic_temperature_K: float) -> PySCFCalculator:
        from aimd_flows.engines.pyscf.calculator import PySCFCalculator  # slow to import

        settings = self.settings
        fixed_K = settings["electronic_temperature_K"]
        return PySCFCalculator(
            xc=settings["xc"],
            basis=settings["basis"],
            cutoff_Ry=settings["cutoff_Ry"],
            electronic_temperature_K=ionic_temperature_K if fixed_K is None else fixed_K,
            dispersion=settings["dispersion"],
            scf_tolerance=settings["scf_tolerance"],
            max_memory_GB=self.resources.memory_GB,
            kpts=settings.get("kpts"),
        )
