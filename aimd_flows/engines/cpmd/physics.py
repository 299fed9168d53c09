"""The formulas behind CPMD's settings."""

from math import ceil, sqrt
from typing import Any

import numpy as np
from ase import Atoms, units

from aimd_flows.engines.cpmd.settings import Settings
from aimd_flows.spec.rungs import Conditions

ELECTRON_MASSES_PER_AMU = units._amu / units._me
FS_PER_AU = units.AUT / units.fs
# The reference cell is made this much longer than the cell, which may then range between these
# multiples of it. Beyond them the basis no longer covers the constant-cutoff step, or its
# shortest waves outrun the timestep.
REFERENCE_MARGIN = 1.03
REFERENCE_RANGE = (0.90, 1.03)
# The kinetic pressure is offset anew after this long, well within one swing of the volume.
_NPT_SEGMENT_FS = 50.0


def longest_segment_steps(conditions: Conditions, step: int) -> int:
    """Levels are computed from the RESTART at a segment's end."""
    steps = conditions.levels_interval_steps - step % conditions.levels_interval_steps
    if conditions.ensemble == "npt":
        return min(steps, ceil(_NPT_SEGMENT_FS / conditions.timestep_fs))
    return steps


def electron_target_Ha(
    settings: Settings, atoms: Atoms, temperature_K: float, quantum_kinetic_Ha: float
) -> float:
    """Twice the fictitious kinetic energy that the orbitals need to follow the ions.

    Blöchl and Parrinello, PRB 45, 9413 (1992): 2 kT (μ/M) × the electrons' quantum kinetic energy.
    """
    if settings.electron_target_Ha is not None:
        return settings.electron_target_Ha
    inverse_mass = np.mean(1 / atoms.get_masses()) / ELECTRON_MASSES_PER_AMU
    kT = units.kB * temperature_K / units.Hartree
    return float(2 * kT * settings.electron_mass_au * inverse_mass * quantum_kinetic_Ha)


def longest_cp_timestep_fs(settings: Settings, variable_cell: bool) -> float:
    """Verlet's limit 2/ω for the fastest orbital motion, that of the shortest plane wave."""
    highest_Ry = settings.cutoff_Ry
    if variable_cell:
        highest_Ry = settings.npt_cutoff_Ry / REFERENCE_RANGE[0] ** 2 + 2 * settings.step_height_Ry
    return 2 * sqrt(settings.electron_mass_au / highest_Ry) * FS_PER_AU


def kinetic_pressure_GPa(atoms: int, temperature_K: float, volume_A3: Any) -> Any:
    return atoms * units.kB * temperature_K / volume_A3 / units.GPa


def input_pressure_GPa(settings: Settings, atoms: Atoms, conditions: Conditions) -> float:
    """What PRESSURE must say for the whole pressure to settle at the target.

    CPMD 4.3's isotropic barostat balances PRESSURE against the virial alone: its routine `velupc`
    overwrites the cell velocity to which the kinetic term was added.
    """
    kinetic = kinetic_pressure_GPa(len(atoms), conditions.temperature_K, atoms.cell.volume)
    return (conditions.pressure_GPa or 0.0) - (kinetic if settings.offset_kinetic_pressure else 0.0)


def smearing_K(settings: Settings, temperature_K: float) -> float:
    return settings.electronic_temperature_K or temperature_K


def states(settings: Settings, atoms: Atoms, temperature_K: float) -> int:
    """The orbitals in the dynamics. With smearing, enough for the last to be all but empty."""
    occupied = ceil(settings.electrons(atoms) / 2)
    if settings.method != "free-energy":
        return occupied
    kT_eV = units.kB * smearing_K(settings, temperature_K)
    return occupied + max(4, ceil(len(atoms) * kT_eV / 0.6))
