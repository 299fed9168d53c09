"""A rough cost of CPMD on one core, from the sizes of its arrays."""

from math import pi

from ase import units

from aimd_flows.engines.cpmd import physics
from aimd_flows.engines.cpmd.inputs import Inputs
from aimd_flows.engines.protocol import Estimate
from aimd_flows.spec.rungs import Conditions

# Fitted to a serial gfortran build with FFTW and OpenBLAS.
_SECONDS_AN_ORBITAL_POINT = 3e-8
_SECONDS_AN_OVERLAP_TERM = 1.5e-9
_POINTWISE_ORBITALS = 25  # the density's own work, as so many orbitals
_PASSES_A_STEP = {"cp": 1, "bo": 11, "free-energy": 60}
_PASSES_A_SAMPLE = 150
_COPIES_OF_THE_ORBITALS = 30


def estimate(inputs: Inputs, conditions: Conditions) -> Estimate:
    settings = inputs.settings
    cutoff_Ry = settings.npt_cutoff_Ry if inputs.reference_a else settings.cutoff_Ry
    waves = inputs.atoms.cell.volume / units.Bohr**3 * cutoff_Ry**1.5 / (12 * pi**2)
    points = 32 * waves
    states = physics.states(settings, inputs.atoms, conditions.temperature_K)
    one_pass = _SECONDS_AN_ORBITAL_POINT * points * (states + _POINTWISE_ORBITALS)
    one_pass += _SECONDS_AN_OVERLAP_TERM * waves * states**2
    passes = _PASSES_A_STEP[settings.method] + _PASSES_A_SAMPLE / conditions.levels_interval_steps
    memory_GB = 0.1 + 1e-9 * (16 * _COPIES_OF_THE_ORBITALS * waves * states + 300 * points)
    # Under MPI the memory may lie on other nodes, so no size is refused.
    return Estimate(one_pass * passes, memory_GB, 0.0)
