"""An expansion as an ASE calculator."""

from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from aimd_flows.engines.protocol import RESULTS, with_results
from aimd_flows.errors import InputError, RunError
from aimd_flows.mlip.ace.evaluation import Evaluator
from aimd_flows.mlip.ace.potential import ACEPotential
from aimd_flows.mlip.labels import KELVIN


class ACECalculator(Calculator):
    """`energy` and `free_energy` are both that of which the forces are the derivative.

    Args:
        evaluator: Makes one for some atoms.
        watch: Is shown each structure with that evaluator, and may raise.
    """

    implemented_properties = [*RESULTS, "entropy_term"]

    def __init__(
        self,
        evaluator: Callable[[Atoms], Evaluator],
        watch: Callable[[Atoms, Evaluator], None] | None = None,
    ) -> None:
        super().__init__()
        self._new_evaluator, self._watch = evaluator, watch
        self._made_for: tuple[bytes, bytes] | None = None

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: list[str] | None = None,
        system_changes: list[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results, atoms = {}, self.atoms
        if not len(atoms) or (atoms.pbc & ~atoms.cell.mask()).any():
            raise InputError("atoms: give at least one, and a cell vector for each periodic axis.")
        cell = atoms.cell.complete().array
        if not (np.isfinite(atoms.positions).all() and abs(np.linalg.det(cell)) > 1e-3):
            raise RunError("An atom's position is not finite, or the cell has collapsed.")
        if self._made_for != (key := (atoms.numbers.tobytes(), atoms.pbc.tobytes())):
            self.evaluator, self._made_for = self._new_evaluator(atoms), key
        energy, forces, virial = self.evaluator(atoms.positions, cell)
        if self._watch:
            self._watch(atoms, self.evaluator)
        self.results = {"energy": energy, "free_energy": energy, "forces": forces}
        self.results["entropy_term"] = self.evaluator.entropy_term_eV()
        if atoms.cell.rank == 3:
            self.results["stress"] = full_3x3_to_voigt_6_stress(virial) / atoms.cell.volume


def predicted(potential: ACEPotential, label: Atoms) -> Atoms:
    """A copy of a label with the potential's results, at the label's electronic temperature."""
    evaluator = Evaluator(potential, label, label.info.get(KELVIN, potential.reference_K))
    energy, forces, virial = evaluator(label.positions, label.cell.array)
    stress = full_3x3_to_voigt_6_stress(virial) / label.cell.volume
    return with_results(label, {"energy": energy, "forces": forces, "stress": stress})
