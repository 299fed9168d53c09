"""A reference with two bands of even levels, whose gap closes with the density.

Its energy is `attraction` N²/V.
"""

import numpy as np
from ase.calculators.calculator import Calculator, all_changes

CLOSES_G_CM3, WIDEST_EV, SPACING_EV = 1.0, 4.0, 0.05


def gap_eV(density_g_cm3):
    return SPACING_EV + WIDEST_EV * max(0.0, 1 - density_g_cm3 / CLOSES_G_CM3)


class TwoBands(Calculator):
    implemented_properties = ["energy", "forces", "stress"]

    def __init__(self, attraction=0.0):
        super().__init__()
        self.attraction = attraction

    def calculate(self, atoms=None, properties=None, system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        volume = self.atoms.get_volume()
        energy = self.attraction * len(self.atoms) ** 2 / volume
        stress = -energy / volume * np.array([1.0, 1, 1, 0, 0, 0])
        self.results = {"energy": energy, "forces": 0 * self.atoms.positions, "stress": stress}

    def get_eigenvalues(self, kpt=0, spin=0):
        density = 1.66054 * self.atoms.get_masses().sum() / self.atoms.get_volume()
        empty = gap_eV(density) / 2 + SPACING_EV * np.arange(len(self.atoms))
        return np.concatenate([-empty[::-1], empty])

    def get_fermi_level(self):
        return 0.0

    def get_number_of_electrons(self):
        return 2 * len(self.atoms)

    def get_number_of_spins(self):
        return 1

    def get_ibz_k_points(self):
        return np.zeros((1, 3))
