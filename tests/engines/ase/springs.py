"""A user's own calculators, to be copied beside a campaign file."""

import os
import time
from pathlib import Path

import numpy as np
from ase.calculators.calculator import Calculator


class Springs(Calculator):
    """Every atom is pulled to their centre, the harder for its moment, charge and tag."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, model, txt="springs.log", scale=1.0, spins=1):
        super().__init__()
        self.stiffness = scale * float(np.load(model)[0])
        self.txt, self.spins = txt, spins

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        own = atoms.get_initial_magnetic_moments() + atoms.get_initial_charges() + atoms.get_tags()
        stiffness = self.stiffness * (1 + own.sum())
        away = atoms.positions - atoms.positions.mean(axis=0)
        self.results = {"energy": stiffness * (away**2).sum() / 2, "forces": -stiffness * away}
        with Path(self.txt).open("a") as log:
            print(stiffness, file=log)
        print("Springs was here.")

    def get_eigenvalues(self, kpt=0, spin=0):
        return np.array([-3.0, -1.0, 0.5, 2.0])

    def get_occupation_numbers(self, kpt=0, spin=0):
        return np.array([2.0, 2.0, 0.0, 0.0])

    def get_fermi_level(self):
        return -0.25

    def get_number_of_spins(self):
        return self.spins

    def get_ibz_k_points(self):
        return np.zeros((1, 3))


class Endless(Calculator):
    implemented_properties = ["energy", "forces"]

    def calculate(self, atoms, properties, system_changes):
        time.sleep(600)


class Crashing(Endless):
    def calculate(self, atoms, properties, system_changes):
        os._exit(7)
