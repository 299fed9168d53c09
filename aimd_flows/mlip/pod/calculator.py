"""A linear potential as an ASE calculator, with or without a cell."""

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes

from aimd_flows.engines.lammps.calculator import LAMMPSCalculator
from aimd_flows.engines.lammps.pod import force_rows
from aimd_flows.engines.protocol import RESULTS
from aimd_flows.errors import InputError
from aimd_flows.mlip.pod.potential import Potential


class PODCalculator(Calculator):
    implemented_properties = list(RESULTS)

    def __init__(self, potential: Potential) -> None:
        super().__init__()
        self._potential = potential
        self._lammps = LAMMPSCalculator(potential.basis.settings(potential.coefficients))

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: list[str] | None = None,
        system_changes: list[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results, boxed = {}, self._boxed()
        self._lammps.calculate(boxed)
        self.results = dict(self._lammps.results)
        stress = self.results.pop("stress")
        if self.atoms.cell.rank == 3:
            self.results["stress"] = stress * boxed.cell.volume / self.atoms.cell.volume

    def grade(self) -> float:
        """Of the last atoms. It costs many times more than their forces."""
        return float(self._potential.grades(force_rows(self._potential.basis, self._boxed())).max())

    def _boxed(self) -> Atoms:
        """Periodic in all directions, with images out of reach where the atoms are not."""
        atoms = self.atoms
        if not len(atoms) or (atoms.pbc & ~atoms.cell.mask()).any():
            raise InputError("atoms: give at least one, and a cell vector for each periodic axis.")
        boxed = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell * atoms.pbc[:, None])
        if not atoms.pbc.all():
            boxed.center(self._potential.basis.cutoff_A, axis=np.flatnonzero(~atoms.pbc).tolist())
        boxed.pbc = True
        return boxed
