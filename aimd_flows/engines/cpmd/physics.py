"""The formulas behind CPMD's settings."""

import re
from contextlib import suppress
from functools import cache
from math import ceil, sqrt
from typing import Any

import numpy as np
from ase import Atoms, units

from aimd_flows.engines.cpmd.settings import Settings
from aimd_flows.errors import InputError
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
# Of the ions' kinetic energy. The orbitals add about this share to the ions' inertia.
LARGEST_FICTITIOUS_SHARE = 0.2


def longest_segment_steps(conditions: Conditions, step: int) -> int:
    """Eigenvalues are computed from the RESTART at a segment's end."""
    steps = conditions.levels_interval_steps - step % conditions.levels_interval_steps
    if conditions.ensemble == "npt":
        return min(steps, ceil(_NPT_SEGMENT_FS / conditions.timestep_fs))
    return steps


def electron_target_Ha(
    settings: Settings, atoms: Atoms, temperature_K: float, quantum_kinetic_Ha: float
) -> float:
    """Twice the fictitious kinetic energy that the orbitals need to follow the ions.

    Blöchl and Parrinello, PRB 45, 9413 (1992): 2 kT (μ/M) × the electrons' quantum kinetic energy.
    In a compound each element drags its own share of that energy, taken to be the free atom's.
    """
    if settings.electron_target_Ha is not None:
        return settings.electron_target_Ha
    if settings.method != "cp":
        return 0.0
    shares = None
    if len(set(atoms.symbols)) > 1:
        with suppress(InputError):  # an element that the tables lack
            shares = free_atom_kinetic_Ha(atoms)
    inverse_mass = np.average(1 / atoms.get_masses(), weights=shares) / ELECTRON_MASSES_PER_AMU
    kT = units.kB * temperature_K / units.Hartree
    return float(2 * kT * settings.electron_mass_au * inverse_mass * quantum_kinetic_Ha)


def planned_electron_target_Ha(settings: Settings, atoms: Atoms, temperature_K: float) -> float:
    """Before any wavefunction is known."""
    needed = settings.method == "cp" and settings.electron_target_Ha is None
    kinetic_Ha = sum(free_atom_kinetic_Ha(atoms)) if needed else 0.0
    return electron_target_Ha(settings, atoms, temperature_K, kinetic_Ha)


def free_atom_kinetic_Ha(atoms: Atoms) -> list[float]:
    return [_free_atom_kinetic_Ha(symbol) for symbol in atoms.get_chemical_symbols()]


@cache
def _free_atom_kinetic_Ha(symbol: str) -> float:
    from aimd_flows.engines.pyscf.species import atomic_kinetic_energy_Ha

    return atomic_kinetic_energy_Ha(symbol)


def ionic_kinetic_Ha(atoms: Atoms, temperature_K: float) -> float:
    return 1.5 * (len(atoms) - 1) * units.kB * temperature_K / units.Hartree


def electron_limit_Ha(settings: Settings, target_Ha: float, ionic_Ha: float) -> float:
    """A multiple of the target, and no more than the ions' own kinetic energy.

    If the thermostat itself holds the orbitals near that, no quench can help: it is only warned of.
    """
    limit_Ha = settings.electron_limit * target_Ha
    return min(limit_Ha, ionic_Ha) if 2 * target_Ha < ionic_Ha else limit_Ha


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


def barostat_is_known(version: str) -> bool:
    """Whether this is the version that is known to need the offset."""
    return re.match(r"4\.3(?!\d)", version) is not None


def offset_notes(settings: Settings, conditions: Conditions, version: str) -> list[str]:
    offset = settings.offset_kinetic_pressure and conditions.ensemble == "npt"
    if not offset or barostat_is_known(version):
        return []
    return [
        f"PRESSURE was lowered by NkT/V, as CPMD 4.3 needs, and this is version {version}. If the "
        "mean pressure is that much under its target, set engine.offset_kinetic_pressure=false"
    ]


def smearing_K(settings: Settings, temperature_K: float) -> float:
    return settings.electronic_temperature_K or temperature_K


def states(settings: Settings, atoms: Atoms, temperature_K: float) -> int:
    """The orbitals in the dynamics. With smearing, enough for the last to be all but empty."""
    occupied = ceil(settings.electrons(atoms) / 2)
    if settings.method != "free-energy":
        return occupied
    kT_eV = units.kB * smearing_K(settings, temperature_K)
    return occupied + max(4, ceil(len(atoms) * kT_eV / 0.6))


def further_states_at_kpoints(electrons: int) -> int:
    """In a metal, some k-points have more levels under the Fermi level than the mean.

    An insulator needs some too: with none, CPMD's search for that level fails by rounding.
    """
    return ceil(1.5 * sqrt(electrons / 2))
