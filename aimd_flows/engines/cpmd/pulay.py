"""The size of the Pulay correction where it was not computed, from the free atoms' orbitals.

A cutoff costs each atom the kinetic energy of its orbitals' shorter waves (Rappe, Rabe, Kaxiras
and Joannopoulos, PRB 41, 1227 (1990)). The pressure then lacks -(2/3V) dE/dln(cutoff) (Francis and
Payne, J. Phys.: Condens. Matter 2, 4395 (1990)).
"""

import re
from collections.abc import Mapping
from math import pi, sqrt

import numpy as np
from ase import Atoms, units
from scipy.special import spherical_jn

from aimd_flows.engines.cpmd.pseudopotentials import header_number
from aimd_flows.errors import InputError

_WORTH_A_NOTE_GPA = 1.0
_ORBITALS = re.compile(r"&WAVEFUNCTION.*\n.*\n((?:.*\n)+?) *&END")


def estimate_GPa(atoms: Atoms, files: Mapping[str, str], cutoff_Ry: float) -> float | None:
    """`files` has each element's pseudopotential as text. None unless all hold their orbitals."""
    total_Ha = 0.0
    for symbol, members in atoms.symbols.indices().items():
        if (each_Ha := _virial_Ha(symbol, files.get(symbol, ""), sqrt(cutoff_Ry))) is None:
            return None
        total_Ha += len(members) * each_Ha
    return total_Ha * units.Hartree / atoms.cell.volume / units.GPa


def estimate_notes(atoms: Atoms, files: Mapping[str, str], cutoff_Ry: float) -> list[str]:
    found_GPa = estimate_GPa(atoms, files, cutoff_Ry)
    if found_GPa is None or not found_GPa >= _WORTH_A_NOTE_GPA:
        return []
    return [
        f"The pseudopotentials' own orbitals put the missing Pulay correction at roughly "
        f"+{float(f'{found_GPa:.1g}'):g} GPa, which may be about twice too large"
    ]


def _virial_Ha(symbol: str, text: str, wavenumber: float) -> float | None:
    """One atom's share of the missing pressure times the volume."""
    from aimd_flows.engines.pyscf.tables import gth_potential

    if (table := _ORBITALS.search(text)) is None:
        return None
    try:
        radius, *orbitals = np.loadtxt(table[1].splitlines(), ndmin=2).T  # each is r times R(r)
        electrons = gth_potential(symbol, "pbe").electrons_by_l
    except InputError, ValueError:
        return None
    if sum(electrons) != header_number(text, "ZV") or any(electrons[len(orbitals) :]):
        return None
    density = 0.0  # of electrons, at the cutoff's wavenumber
    for channel, (count, orbital) in enumerate(zip(electrons, orbitals, strict=False)):
        wave = radius * spherical_jn(channel, wavenumber * radius)
        overlap, norm = np.trapezoid(orbital * wave, radius), np.trapezoid(orbital**2, radius)
        density += count * 2 / pi * overlap**2 / norm
    return float(wavenumber**5 * density / 6)
