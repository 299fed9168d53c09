import re
from pathlib import Path

import pytest
import yaml
from ase import Atoms
from ase.build import bulk, graphene, molecule

from aimd_flows.engines.limits import dft_warnings
from aimd_flows.engines.pyscf.engine import PySCFEngine
from aimd_flows.spec.kpoints import read_kpts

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


def sampled(kpts):
    return PYSCF | {"kpts": read_kpts(kpts)}


def advised(warning):
    return sampled(yaml.safe_load(re.search("`(kpts: .*?)`", warning)[1])["kpts"])


@pytest.mark.parametrize(
    ("atoms", "kpts", "line"),
    [
        (SILICON, None, "kpts: [2, 2, 2]"),
        (SILICON, [1, 1, 2], "kpts: [2, 2, 2]"),
        (SILICON.repeat((1, 2, 8)), None, "kpts: [2, 1, 1]"),
        (bulk("Si"), None, "kpts: [3, 3, 3]"),
        (bulk("Al"), [3, 3, 3], "kpts: {size: [6, 6, 6], gamma: true}"),
        (bulk("Mg"), None, "kpts: {size: [6, 6, 4], gamma: true}"),
    ],
)
def test_a_mesh_counts_as_a_supercell_and_the_one_advised_passes(atoms, kpts, line):
    (warning,) = about(" too ", atoms, sampled(kpts))
    assert line in warning
    assert dft_warnings(advised(warning), atoms) == []


@pytest.mark.parametrize(
    ("atoms", "kpts", "saying"),
    [
        (bulk("Si"), [4, 4, 4], "{size: [4, 4, 4], gamma: true}"),
        (bulk("Mg"), [8, 8, 6], "{size: [8, 8, 6], gamma: true}"),
        (SILICON, [4, 4, 2], "splits degenerate"),
        (SILICON, "baldereschi", "not unfolded"),
        (SILICON, [[0.25, 0.25, 0.25]], "not unfolded"),
        (SILICON, [4, 4, 4], None),
        (SILICON, [[0.25, y, z] for y in (0.25, -0.25) for z in (0.25, -0.25)], None),
        (bulk("Si"), [5, 5, 5], None),
        (bulk("Mg"), {"size": [12, 12, 7], "gamma": True}, None),
    ],
)
def test_points_that_break_a_crystals_symmetry(atoms, kpts, saying):
    found = about("symmetry", atoms, sampled(kpts))
    assert [saying in warning for warning in found] == ([True] if saying else [])
    assert not any(dft_warnings(advised(warning), atoms) for warning in found)
    disordered = atoms.repeat(2)
    disordered.rattle(0.1)
    assert not about("symmetry", disordered, sampled(kpts))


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


def test_advice_lowers_no_count_and_samples_no_vacuum():
    sheet = graphene(vacuum=3)
    sheet.pbc = True
    assert not dft_warnings(sampled({"size": [18, 18, 1], "gamma": True}), sheet)
    assert advised(about("too small", sheet)[0])["kpts"]["size"][2] == 1
    chain = bulk("Si", "sc", a=2.5).repeat((1, 4, 4))
    assert advised(about("too small", chain, sampled([2, 6, 6]))[0])["kpts"]["size"] == [4, 6, 6]


def test_a_metal_needs_smearing():
    cold = PYSCF | {"electronic_temperature_K": 0.0}
    assert about("0 in a metal", bulk("Al"), cold) and not about("0 in a metal", SILICON, cold)


def test_results_name_an_element_with_no_checked_default():
    for element, count in (("Se", 1), ("Si", 0)):
        atoms = bulk(element, "sc", a=3)
        engine = {"name": "pyscf", **PySCFEngine.resolve({}, atoms, Path())}
        assert sum("no checked default" in x for x in dft_warnings(engine, atoms)) == count
