"""A rough cost of CPMD on one core, from the sizes of its arrays."""

from math import pi

from ase import units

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
# With k-points the orbitals are complex, and found by Lanczos's method even without smearing.
_COMPLEX = 2
_LANCZOS_PASSES_A_STEP = 60
_COPIES_AT_EACH_KPOINT = 6  # those that are extrapolated from


def estimate(inputs: Inputs, conditions: Conditions) -> Estimate:
    settings = inputs.settings
    cutoff_Ry = settings.npt_cutoff_Ry if inputs.reference_a else settings.cutoff_Ry
    waves = inputs.atoms.cell.volume / units.Bohr**3 * cutoff_Ry**1.5 / (12 * pi**2)
    points = 32 * waves
    states = inputs.states
    sets, passes, copies = 1, _PASSES_A_STEP[settings.method], _COPIES_OF_THE_ORBITALS
    if inputs.kpoints is not None:
        count = len(inputs.kpoints.weights)
        sets, passes = _COMPLEX * count, _LANCZOS_PASSES_A_STEP
        copies = _COMPLEX * (copies + _COPIES_AT_EACH_KPOINT * count)
    one_pass = _SECONDS_AN_ORBITAL_POINT * points * (sets * states + _POINTWISE_ORBITALS)
    one_pass += _SECONDS_AN_OVERLAP_TERM * waves * sets * states**2
    sampling = _PASSES_A_SAMPLE / conditions.levels_interval_steps
    memory_GB = 0.1 + 1e-9 * (16 * copies * waves * states + 300 * points)
    # Under MPI the memory may lie on other nodes, so no size is refused.
    return Estimate(one_pass * (passes + sampling), memory_GB, 0.0)
