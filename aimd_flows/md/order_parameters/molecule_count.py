"""A smooth count of the atoms that are in separate molecules of one size."""

import numpy as np
from ase import Atoms

from aimd_flows.analysis.neighbours import Bonds
from aimd_flows.md.order_parameters.pairs import bonds_of, from_lengths, switch
from aimd_flows.md.order_parameters.result import OrderParameter

_FEW_ATOMS = 200


def molecules(atoms: Atoms, *, size: float, inner_A: float, outer_A: float) -> OrderParameter:
    """The fraction of atoms that have `size` atoms within two bonds, themselves included.

    With S the matrix of bonds, switched off from `inner_A` to `outer_A`, atom i counts
    n = 1 + Σ f(S_ij + (S²)_ij) over j ≠ i, where f levels off at 1. The value is the mean of
    1/(1 + (n − size)²)². It holds for molecules that are at most two bonds across.
    """
    from aimd_flows.md.order_parameters import molecule_kernels as kernels  # slow to import

    count, positions, cell = len(atoms), atoms.positions, atoms.cell.array
    if count <= _FEW_ATOMS and np.isfinite(positions).all():
        bonds = Bonds(*kernels.all_bonds(positions, cell, float(outer_A)))
    else:
        bonds = bonds_of(atoms, outer_A)
    weights, slopes = switch(bonds.lengths, inner_A, outer_A)
    shifts = np.asarray(bonds.shifts, np.int64)
    value, by_weight = kernels.counted(*bonds[:2], shifts, weights, count, float(size))
    return from_lengths(value, count, bonds, by_weight * slopes)
