"""Quartz-type GeO2, as measured by Smith and Isaacs, Acta Cryst. 17, 842 (1964)."""

from ase import Atoms

from aimd_flows.errors import InputError

_CELL = [4.987, 4.987, 5.652, 90, 90, 120]
# In P3₂21, with the origin of the International Tables, 2/3 of c below theirs.
_SITES = [(0.4513, 0.0, 2 / 3), (0.3969, 0.3021, 0.0909 + 2 / 3)]
_ATOMS_IN_A_CELL = 9


def geo2_quartz(atoms: int) -> Atoms:
    """n × n × m cells, where m is within one of n."""
    from ase.spacegroup import crystal  # slow to import

    shapes = {
        _ATOMS_IN_A_CELL * n * n * m: (n, n, m)
        for n in range(1, 18)
        for m in (n - 1, n, n + 1)
        if m
    }
    if atoms not in shapes:
        nearest = sorted(sorted(shapes, key=lambda count: abs(count - atoms))[:3])
        raise InputError(
            f"structure.atoms: {atoms} do not make a compact block of quartz cells. Use "
            f"{', '.join(map(str, nearest))}, or give a file."
        )
    block = crystal(["Ge", "O"], _SITES, spacegroup=154, cellpar=_CELL).repeat(shapes[atoms])
    return Atoms(block.numbers, block.positions, cell=block.cell, pbc=True)
