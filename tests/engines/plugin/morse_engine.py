"""An engine of another package: a Morse pair potential."""

from ase.calculators.morse import MorsePotential

from aimd_flows.engines.calculator_engine import CalculatorEngine
from aimd_flows.engines.protocol import Estimate
from aimd_flows.spec.blocks import Block


class Keys(Block):
    depth_eV: float = 0.34
    bond_A: float = 2.87
    seconds_per_atom: float = 1e-4


class MorseEngine(CalculatorEngine):
    theory = "classical"
    numerical_keys = ("seconds_per_atom",)

    @staticmethod
    def resolve(block, atoms, beside):
        return Keys.read(dict(block), "engine").model_dump()

    def calculator(self, atoms, folder, temperature_K=None):
        return MorsePotential(epsilon=self.settings["depth_eV"], r0=self.settings["bond_A"])

    def estimate(self, atoms, conditions):
        return Estimate(self.settings["seconds_per_atom"] * len(atoms), 0.3, 0.3)
