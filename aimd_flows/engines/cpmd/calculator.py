"""CPMD's single points as an ASE calculator."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator, all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from aimd_flows.engines.cpmd import outputs, program, samples
from aimd_flows.engines.cpmd.inputs import Inputs
from aimd_flows.engines.cpmd.layout import Layout
from aimd_flows.engines.cpmd.md_files import KBAR
from aimd_flows.engines.cpmd.settings import Settings
from aimd_flows.engines.protocol import RESULTS
from aimd_flows.errors import InputError, RunError

# A cell is `reference` under strain if no length has changed by more than this factor.
_LARGEST_STRETCH = 1.25


class CPMDCalculator(Calculator):
    """Every cell gets the same cutoff. Orbitals are reused while only the positions change.

    Unless the settings turn it off, the stress has the Pulay correction of `reference`, which is
    one constant pressure. Strained cells keep its k-points, so that their energies are smooth.
    """

    implemented_properties = list(RESULTS)

    def __init__(
        self, settings: Settings, reference: Atoms, temperature_K: float, folder: Path
    ) -> None:
        super().__init__()
        self._settings, self._temperature_K, self._folder = settings, temperature_K, folder
        self._reference = reference.copy()
        self._in_restart: Atoms | None = None

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: list[str] | None = None,
        system_changes: list[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results, known = {}, self._settings.pseudopotentials
        if others := sorted(set(self.atoms.symbols) - set(known)):
            raise InputError(f"engine.pseudopotentials: there is none for {others[0]}.")
        pulay = self._pulay_pressure
        results = results_in(self._converged(self.atoms), self.atoms)
        results["stress"][:3] -= pulay
        self.results = results

    @cached_property
    def _pulay_pressure(self) -> float:
        """In eV/Å³."""
        if self._settings.pulay_cutoff_Ry is None:
            return 0.0
        high = self._run("pulay", self._inputs(self._reference).converged_wavefunction())
        low = self._converged(self._reference)
        difference = outputs.pressure_tensor_kbar(high) - outputs.pressure_tensor_kbar(low)
        return float(KBAR * np.trace(difference) / 3)

    def _converged(self, atoms: Atoms) -> str:
        inputs, last = self._inputs(atoms), self._in_restart
        same_plane_waves = (
            last is not None
            and np.array_equal(last.numbers, atoms.numbers)
            and np.array_equal(last.cell, atoms.cell)
        )
        restart = inputs.electrons if same_plane_waves else []
        output = self._run("wavefunction", inputs.wavefunction(restart))
        samples.require_enough_states(inputs, output)
        self._in_restart = atoms.copy()
        return output

    def _inputs(self, atoms: Atoms) -> Inputs:
        stretches = np.linalg.svd(np.linalg.solve(self._reference.cell[:], atoms.cell[:]))[1]
        strained = np.abs(np.log(stretches)).max() < np.log(_LARGEST_STRETCH)
        origin = self._reference if strained else atoms
        return Inputs(self._settings, atoms, self._temperature_K, kpoints_from=origin)

    def _run(self, name: str, text: str) -> str:
        self._in_restart = None
        self._folder.mkdir(parents=True, exist_ok=True)
        self._inputs(self._reference).write_pseudopotentials(self._folder)
        output = program.run(self._folder, name, text)
        if not outputs.converged(output):
            raise RunError(f"CPMD's electrons did not converge. See {self._folder / name}.out.")
        return output


def results_in(output: str, atoms: Atoms) -> dict[str, Any]:
    """Those of a wavefunction optimisation, in ASE's units and the atoms' own order and axes."""
    layout = Layout(atoms)
    energy = outputs.total_energy_Ha(output) * units.Hartree
    forces = layout.vectors_back(outputs.forces_au(output))
    stress = -KBAR * layout.tensor_back(outputs.pressure_tensor_kbar(output))
    return {
        "energy": energy,
        "free_energy": energy,
        "forces": forces * units.Hartree / units.Bohr,
        "stress": full_3x3_to_voigt_6_stress(stress),
    }
