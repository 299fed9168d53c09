import re

import pytest
from ase import Atoms
from ase.build import bulk, molecule

from aimd_flows.engines.limits import dft_warnings

PYSCF, CPMD = {"name": "pyscf"}, {"name": "cpmd", "keywords": {}, "template": None}
SILICON = bulk("Si", cubic=True)


def about(word, atoms, engine=PYSCF):
    return [warning for warning in dft_warnings(engine, atoms) if word in warning]


def boxed(*formulas):
    atoms = Atoms(cell=[5 * len(formulas), 5, 5], pbc=True)
    for place, formula in enumerate(formulas):
        atoms += molecule(formula)
        atoms.positions[:, 0] += 5 if place + 1 < len(formulas) else 0
    return atoms


@pytest.mark.parametrize(
    ("atoms", "advice"),
    [
        (SILICON, "2 × 2 × 2 (64 atoms)"),
        (bulk("Si"), "3 × 3 × 3 (54 atoms)"),
        (SILICON.repeat((1, 2, 8)), "2 × 1 × 1 (256 atoms)"),
        (bulk("MgO", "rocksalt", a=4.21, cubic=True), "2 × 2 × 2 (64 atoms)"),
        (bulk("Al", cubic=True), "4 × 4 × 4 (256 atoms)"),
        (bulk("Na", cubic=True), "5 × 5 × 5 (250 atoms)"),
        (bulk("Cu", cubic=True).repeat(3), "2 × 2 × 2 (864 atoms)"),
    ],
)
def test_a_small_cell_is_told_what_would_do(atoms, advice):
    (warning,) = about("Γ", atoms)
    assert advice in warning
    assert not about("Γ", atoms.repeat([int(n) for n in re.findall(r"\b\d\b", advice)]))


def test_the_width_of_a_cell_does_not_depend_on_its_vectors():
    atoms = SILICON.repeat((1, 2, 2))
    a, b, c = atoms.cell
    atoms.set_cell([a + 3 * b, b, c])
    assert about("Γ", atoms)
    assert not about("Γ", SILICON.repeat(2)[1:])  # with a vacancy


def test_only_dft_at_gamma_is_warned_of():
    iron = bulk("Fe", cubic=True)
    for engine in (PYSCF, CPMD, {"name": "surrogate", "teacher": PYSCF}):
        assert about("Γ", iron, engine) and about("magnetic", iron, engine)
    own = {"cpmd": ["LSD"], "system": ["KPOINTS MONKHORST-PACK", "4 4 4"]}
    for engine in ({"name": "lammps"}, CPMD | {"keywords": own}):
        assert dft_warnings(engine, iron) == []


@pytest.mark.parametrize(
    ("atoms", "saying"),
    [
        (bulk("NiO", "rocksalt", a=4.17), "Ni is commonly magnetic"),
        (bulk("Gd"), "Gd is commonly magnetic"),
        (boxed("O2"), "O2 is commonly magnetic"),
        (boxed("H2O", "O2", "N2"), "O2 is commonly magnetic"),
        (boxed("NO"), "odd number of electrons"),
        (boxed("H2O2", "CO2", "O3"), None),
        (bulk("Al"), None),
        (SILICON, None),
    ],
)
def test_unpaired_electrons(atoms, saying):
    assert [saying in x for x in about("spin-restricted", atoms)] == ([True] if saying else [])
