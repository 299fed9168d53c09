import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr
from pyscf.pbc import gto


@pytest.fixture
def triclinic():
    """Two elements, not grouped, in a skewed cell, close enough to a metal to feel smearing."""
    cell = np.array([[3.9, 0.2, -0.3], [0.9, 3.7, 0.4], [-0.6, 0.7, 4.1]])
    fractional = [[0.02, 0.05, 0.97], [0.33, 0.29, 0.21], [0.61, 0.58, 0.55]]
    return Atoms("PCP", scaled_positions=fractional, cell=cell, pbc=True)


@pytest.fixture
def pyscf_cell():
    def build(atoms, basis, pseudo, **options):
        return gto.M(
            atom=sorted(
                zip(atoms.symbols, atoms.positions / Bohr, strict=True), key=lambda a: a[0]
            ),
            a=atoms.cell.array / Bohr,
            unit="bohr",
            basis=basis,
            pseudo=pseudo,
            verbose=0,
            **options,
        )

    return build
