"""The engine's D3 term pair by pair, from which a surrogate tabulates its own."""

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from aimd_flows.engines.pyscf.method import resolve_method

_UNLIMITED_BOHR = 1e6


def pair_energies(xc: str, dispersion: str, atoms: Atoms, counted_A: float) -> np.ndarray:
    """[atoms, atoms] in eV, at any distance and with no images.

    Args:
        counted_A: Only neighbours within this count towards a coordination number.
    """
    method = resolve_method([], xc, dispersion=dispersion)
    from dftd3.interface import DispersionModel, RationalDampingParam, ZeroDampingParam

    damping = {"d3": ZeroDampingParam, "d3bj": RationalDampingParam}[str(method.dispersion)]
    model = DispersionModel(atoms.numbers, atoms.positions / Bohr)
    model.set_realspace_cutoff(_UNLIMITED_BOHR, 0.0, counted_A / Bohr)
    halves = model.get_pairwise_dispersion(damping(method=method.xc))["additive pairwise energy"]
    return Hartree * (halves + halves.T)
