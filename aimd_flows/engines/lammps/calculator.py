"""A LAMMPS potential as an ASE calculator."""

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes

from aimd_flows.engines.lammps.failures import BlowUp
from aimd_flows.engines.lammps.settings import Settings
from aimd_flows.engines.lammps.simulation import AT_REST, Simulation
from aimd_flows.engines.protocol import RESULTS
from aimd_flows.errors import InputError, RunError


class LAMMPSCalculator(Calculator):
    """It keeps one instance of LAMMPS, so the potential is read once for all structures."""

    implemented_properties = list(RESULTS)

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings
        self._simulation: Simulation | None = None

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: list[str] | None = None,
        system_changes: list[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results = {}
        bare = self._checked(self.atoms)
        simulation, self._simulation = self._simulation, None  # one that fails is not used again
        try:
            if simulation is None:
                simulation = Simulation(self._settings, bare, AT_REST, None)
            else:
                simulation.place(bare)
            simulation.set_up()
        except BlowUp as error:
            raise RunError(f"LAMMPS cannot evaluate this structure: {error.reason}.") from None
        results = simulation.frame().calc.results
        if not all(np.isfinite(value).all() for value in results.values()):
            raise RunError("LAMMPS gave a result that is not finite. Check for overlapping atoms.")
        self._simulation, self.results = simulation, results | {"free_energy": results["energy"]}

    def close(self) -> None:
        if self._simulation is not None:
            self._simulation.close()
            self._simulation = None

    def _checked(self, atoms: Atoms) -> Atoms:
        """At rest and without constraints, which ASE applies to the results itself."""
        if not len(atoms) or not atoms.pbc.all() or not atoms.cell.volume > 1e-3:
            raise InputError("atoms: give at least one atom, a cell with a volume, and pbc=True.")
        if not np.isfinite(atoms.positions).all():
            raise RunError("An atom's position is not finite.")
        known = self._settings.elements
        if others := sorted(set(atoms.symbols) - set(known)):
            raise InputError(f"atoms: the potential is for {', '.join(known)}, not {others[0]}.")
        return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)
