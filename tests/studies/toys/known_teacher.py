"""A reference that differs from a potential by a term whose free energy is known."""

from pathlib import Path

import numpy as np
from ase.calculators.calculator import Calculator, all_changes

from aimd_flows.mlip.ace.calculator import predicted
from aimd_flows.mlip.potentials import unpack_potential

WAVES = 100_003  # so many in a cell that each atom's phase is random


class Rippled(Calculator):
    """The potential, plus `attraction` N²/V, plus `ripple` Σ cos(2π WAVES x).

    The second term adds -kT ln I0(ripple/kT) an atom to the free energy. Its force is left out.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def __init__(self, path, attraction, ripple):
        super().__init__()
        self.potential = unpack_potential(Path(path).read_bytes(), "path")
        self.attraction, self.ripple = attraction, ripple

    def calculate(self, atoms=None, properties=None, system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        own, volume = predicted(self.potential, self.atoms), self.atoms.get_volume()
        mean_field = self.attraction * len(own) ** 2 / volume
        waves = np.cos(2 * np.pi * WAVES * own.get_scaled_positions()[:, 0])
        energy = own.get_potential_energy() + mean_field + self.ripple * waves.sum()
        stress = own.get_stress() - mean_field / volume * np.array([1, 1, 1, 0, 0, 0])
        self.results = {"energy": energy, "free_energy": energy, "stress": stress}
        self.results["forces"] = own.get_forces()
