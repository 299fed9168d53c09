"""PySCF's GTH tables as plain records, for this engine and for others."""

import warnings
from typing import NamedTuple

from pyscf.lib.exceptions import BasisNotFoundError
from pyscf.pbc.gto import basis as basis_tables
from pyscf.pbc.gto import pseudo as pseudo_tables

from aimd_flows.engines.pyscf.functionals import FUNCTIONALS
from aimd_flows.errors import InputError


class GTHPotential(NamedTuple):
    """In atomic units, as in Hartwigsen, Goedecker and Hutter, PRB 58, 3641 (1998)."""

    electrons_by_l: list[int]
    local_radius: float
    local_terms: list[float]
    channels: list[tuple[float, list[list[float]]]]  # by l: the radius and the matrix h


def gth_potential(symbol: str, xc: str) -> GTHPotential:
    return named_potential(symbol, FUNCTIONALS[xc].pseudo)


def named_potential(symbol: str, pseudo: str) -> GTHPotential:
    try:
        electrons_by_l, radius, _, local_terms, _, *channels = pseudo_tables.load(pseudo, symbol)
    except BasisNotFoundError, RuntimeError:
        raise InputError(
            f"The element {symbol} is not supported: PySCF has no {pseudo} pseudopotential for it. "
            "Check the structure's elements, or try another xc."
        ) from None
    return GTHPotential(electrons_by_l, radius, local_terms, [(r, h) for r, _, h in channels])


def basis_shells(symbol: str, basis: str) -> list:
    """For each shell, l and then one row of exponent and coefficients for each primitive."""
    # PySCF would also take a path or an all-electron set here; neither suits a GTH potential.
    if basis.replace("-", "").replace("_", "") not in basis_tables.ALIAS:
        known = ", ".join(sorted(name.removesuffix(".dat") for name in basis_tables.ALIAS.values()))
        raise InputError(f"basis: {basis!r} is not a GTH basis set. Choose one of {known}.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return basis_tables.load(basis, symbol)
    except BasisNotFoundError, RuntimeError:
        raise InputError(
            f"basis: the element {symbol} is not supported by {basis}. Choose another basis; "
            "gth-dzvp-molopt-sr covers the most elements."
        ) from None
