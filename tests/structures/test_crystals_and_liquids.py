"""The `crystal` and `liquid` builders, supercells, and what atoms carry."""

import json
from collections import Counter
from pathlib import Path

import gemmi
import numpy as np
import pytest
import yaml
from ase import Atoms
from ase.build import bulk
from ase.constraints import FixAtoms
from ase.neighborlist import neighbor_list

from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.structure import StructureBlock
from aimd_flows.structures import density_g_cm3
from aimd_flows.structures.crystal import LATTICES
from aimd_flows.structures.start import inline_structure, placed_atoms, resolve_structure
from aimd_flows.studies.crystal.symmetry import space_group

IRON = """\
name: iron
structure: {file: iron.xyz}
engine: {name: pyscf}
ladders: [{temperature: 300 K}]
"""
CU = "builder: crystal, formula: Cu, lattice: fcc, a: 3.6 A"
ANDALUSITE = (
    "builder: crystal, a: 7.679 A, b: 7.7496 A, c: 5.6798 A, formula: Al2SiO5, sites: ["
    "Al 0 0 0.2477, Al 0.361 0.1389 1/2, Si 0.2305 0.2538 0, O 0.4574 0.3508 1/2, "
    "O 0.4132 0.3706 0, O 0.0937 0.4109 0, O 0.2243 0.136 0.2413]"
)


def resolved(keys, beside=Path()):
    tree = yaml.load(f"{{{keys}}}", yaml.BaseLoader) if isinstance(keys, str) else keys
    return resolve_structure(StructureBlock.read(tree, "structure"), beside)


def built(keys, beside=Path(), seed=0):
    structure = resolved(keys, beside)
    return placed_atoms(structure, structure.density_g_cm3, np.random.default_rng(seed))


def distances(atoms, reach_A=4.4):
    """Per atom and by pair of elements, which is the same in any cell of one crystal."""
    first, second, lengths = neighbor_list("ijd", atoms, reach_A)
    pairs = Counter(zip(atoms.numbers[first], atoms.numbers[second], lengths.round(3), strict=True))
    return {pair: round(count / len(atoms), 6) for pair, count in pairs.items()}


@pytest.mark.parametrize(
    ("keys", "count", "theirs"),
    [
        ("formula: Cu, lattice: FCC, a: 3.6 A, repeat: [2, 1, 3]", 24, ("Cu", "fcc", 3.6)),
        ("formula: Fe, lattice: bcc, a: 287 pm, repeat: 2", 16, ("Fe", "bcc", 2.87)),
        ("formula: Si, lattice: diamond, a: 5.43 A", 8, ("Si", "diamond", 5.43)),
        ("formula: Mg, lattice: hcp, a: 3.2 A", 2, ("Mg", "hcp", 3.2)),
        ("formula: MgO, lattice: rock salt, a: 4.2 A", 8, ("MgO", "rocksalt", 4.2)),
        ("formula: NiAl, lattice: B2, a: 2.9 A", 2, ("NiAl", "cesiumchloride", 2.9)),
        ("formula: GaAs, lattice: zincblende, a: 5.6 A", 8, ("GaAs", "zincblende", 5.6)),
        ("formula: GaN, lattice: wurtzite, a: 3.2 A", 4, ("GaN", "wurtzite", 3.2)),
        ("formula: Li2O, lattice: fluorite, a: 4.6 A", 12, ("OLi2", "fluorite", 4.6)),
        ("space_group: 227, origin: 1, a: 5.43 A, sites: [Si 0 0 0]", 8, ("Si", "diamond", 5.43)),
        (
            "space_group: 'Fd-3m:2', a: 5.43 A, sites: [[Si, 1/8, 1/8, 1/8]]",
            8,
            ("Si", "diamond", 5.43),
        ),
        (
            "space_group: P6_3/mmc, a: 3.2 A, c: 5.225578 A, sites: [Mg 0.333 0.667 0.25]",
            2,
            ("Mg", "hcp", 3.2),
        ),
        ("space_group: R-3m, a: 2.545584 A, alpha: 60, sites: [Cu 0 0 0]", 1, ("Cu", "fcc", 3.6)),
        (
            "space_group: 166, a: 2.545584 A, c: 6.235383 A, sites: [Cu 0 0 0]",
            3,
            ("Cu", "fcc", 3.6),
        ),
    ],
)
def test_a_crystal_is_the_one_that_ase_builds(keys, count, theirs):
    atoms, (formula, lattice, a) = built(f"builder: crystal, {keys}"), theirs
    other = bulk(formula, lattice, a=a, covera=(8 / 3) ** 0.5 if "wurt" in lattice else None)
    if lattice == "hcp":
        other = bulk(formula, lattice, a=a, c=a * (8 / 3) ** 0.5)
    assert len(atoms) == count and distances(atoms) == distances(other)


@pytest.mark.parametrize("name", LATTICES)
def test_spglib_finds_each_lattice_s_group_and_cell(name):
    lattice = LATTICES[name]
    group = gemmi.SpaceGroup(lattice.space_group)
    c_A = 5.0 if group.number >= 195 else 6.1
    keys = f"formula: {lattice.formula}, lattice: {name}, a: 5 A, c: {c_A} A, repeat: [1, 2, 3]"
    found = space_group(built(f"builder: crystal, {keys}"), 1e-5)
    assert found.number == group.number
    assert np.linalg.norm(found.cell_A, axis=1) == pytest.approx([5, 5, c_A])


def test_a_setting_is_read_as_it_is_named_and_keeps_its_axes():
    # Chrysoberyl and andalusite, from Urusov and Eremin, Atomistic Computer Modelling (2012).
    keys = (
        "builder: crystal, a: 4.42 A, b: 9.42 A, c: 5.51 A, sites: [Al 0 0 0, Al 0.9878 0.2761 1/4,"
        "Be 0.4304 0.0936 1/4, O 0.7859 0.0893 1/4, O 0.2411 0.4339 1/4, O 0.2614 0.1609 0.0159]"
    )
    atoms = built(f"space_group: Pbnm, repeat: [2, 1, 1], {keys}")
    assert atoms.get_chemical_formula() == "Al16Be8O32"
    assert density_g_cm3(atoms) == pytest.approx(3.68, abs=0.01)
    found = space_group(atoms, 1e-5)
    assert found.number == 62 and found.cell_A == pytest.approx(np.diag([4.42, 9.42, 5.51]))
    with pytest.raises(InputError, match="sites: they make .* not BeAl2O4.*setting"):
        built(f"space_group: 62, formula: BeAl2O4, {keys}")
    assert "58 is read as P n n m" in resolved(f"space_group: 58, {ANDALUSITE}").notes[0]


@pytest.mark.parametrize(
    ("keys", "saying"),
    [
        ("builder: crystal, space_group: 227, a: 5 A, sites: [Si 0 0 0]", "origin: .* two origins"),
        ("builder: crystal, space_group: 231, a: 5 A, sites: [Si 0 0 0]", "space_group: '231'"),
        ("builder: crystal, space_group: 225, origin: 2, a: 5 A, sites: [K 0 0 0]", "no setting"),
        ("builder: crystal, space_group: 225, a: 5 A, sites: [K 0 2.5 0]", "sites.0: .*fractional"),
        ("builder: crystal, space_group: 225, a: 5 A, sites: [K 0 0 0, K .5 .5 0]", "overlap"),
        ("builder: crystal, space_group: P21/c, a: 5 A, b: 6 A, c: 7 A, sites: [K 0 0 0]", "beta"),
        (f"{CU}, c: 4 A", "structure.c: fcc is cubic"),
        (f"{CU}, atoms: 32", "structure.atoms: .*`repeat`"),
        (f"{CU}, repeat: [2, 2]", "repeat: give one whole number or three"),
        (f"{CU}, repeat: 30", "repeat: it makes 108000 atoms"),
        (f"{CU}, magnetic_moments: {{Fe: 2}}", "magnetic_moments: .* no 'Fe'"),
        (f"{CU}, tags: [1, 2]", "tags: give one for each of the 4 atoms"),
        ("builder: crystal, formula: NaCl, lattice: fcc, a: 5.6 A", "formula: fcc needs"),
        ("builder: crystal, formula: cu, lattice: fcc, a: 3.6 A", "not a chemical formula"),
        ("builder: crystal, formula: Cu, lattice: fc, a: 3.6 A", "Did you mean 'fcc'"),
        ("builder: crystal, formula: Cu, lattice: fcc", "structure.a: "),
        ("builder: liquid, formula: SiO2, atoms: 30", "structure.density: "),
        ("builder: liquid, formula: SiO2, atoms: 31, density: 2 g/cm3", "multiple of 3"),
        ("builder: liquid, formula: SiO2, atoms: 30, density: 2200 g/cm3", "density: .*overlap"),
        ("builder: liquid, formula: Ar, atoms: 30, density: 1 g/cm3, repeat: 2", "repeat: "),
    ],
)
def test_what_could_be_misread_is_refused(keys, saying):
    with pytest.raises(InputError, match=saying):
        built(keys)


@pytest.mark.parametrize(
    ("formula", "density", "composition", "closest_A"),
    [("SiO2", 2.2, "O96Si48", 1.4), ("Cu75Zr25", 7.3, "Cu108Zr36", 2.2), ("H", 1.0, "H144", 1.0)],
)
def test_a_liquid_is_seeded_and_has_no_close_pairs(formula, density, composition, closest_A):
    keys = f"builder: liquid, formula: {formula}, atoms: 144, density: {density} g/cm3"
    atoms = built(keys)
    assert atoms.get_chemical_formula() == composition
    assert density_g_cm3(atoms) == pytest.approx(density)
    assert not neighbor_list("d", atoms, closest_A).size
    assert built(keys) == atoms != built(keys, seed=1)


def test_an_ionic_melt_has_no_clusters_of_charge():
    atoms = built("builder: liquid, formula: GeO2, atoms: 144, density: 3.6 g/cm3")
    charges = np.where(atoms.numbers == 8, -1, 2)
    waves = (np.indices((3, 3, 3)).reshape(3, -1).T - 1)[14:]  # the longest ones
    amplitudes = np.exp(2j * np.pi * waves @ atoms.get_scaled_positions().T) @ charges
    # The charge structure factor is 1 for a random mixture, and falls to 0 as k² in a real melt.
    assert np.mean(np.abs(amplitudes) ** 2) / (charges @ charges) < 0.05


def test_moments_charges_and_tags_follow_their_atoms(tmp_path):
    iron = bulk("Fe", cubic=True)
    iron.set_initial_magnetic_moments([2, -2])
    iron.set_masses([54, 57])
    iron.set_tags([0, 7])
    iron.write(tmp_path / "iron.xyz")
    inline = json.loads(json.dumps(inline_structure(iron)))
    for source in ({"file": "iron.xyz"}, inline):
        atoms = built(source | {"repeat": "2x1x1", "charges": {"Fe": "0.5"}}, tmp_path)
        assert atoms.positions == pytest.approx(iron.repeat((2, 1, 1)).positions)
        assert atoms.get_initial_magnetic_moments().tolist() == [2, -2, 2, -2]
        assert atoms.get_tags().tolist() == [0, 7, 0, 7]
        assert atoms.get_masses().tolist() == [54, 57, 54, 57]
        assert atoms.get_initial_charges().tolist() == [0.5] * 4
    melt = built("builder: liquid, formula: FeO, atoms: 8, density: 4 g/cm3, charges: {Fe: 2}")
    assert melt.get_initial_charges().tolist() == [2] * 4 + [0] * 4
    iron.set_constraint(FixAtoms([0]))
    for unfit, saying in ((iron, "constrains"), (Atoms("Fe"), "no periodic cell")):
        with pytest.raises(InputError, match=saying):
            inline_structure(unfit)


def test_moments_change_a_campaign_only_if_its_engine_reads_them(load, tmp_path):
    def spec_with(moments, engine):
        iron = bulk("Fe", cubic=True)
        iron.set_initial_magnetic_moments(moments)
        iron.write(tmp_path / "iron.xyz")
        return load(f"engine={engine}", text=IRON)

    spec = spec_with([2, 2], "pyscf")
    stored = spec.model_dump()  # as it was before moments were kept
    for key in ("magnetic_moments", "charges", "tags", "pbc"):
        del stored["structure"]["content"][key]
    assert spec.changes_from(CampaignSpec.model_validate(stored)) == []
    assert "dropped" in spec.structure.warnings[0]

    ase = "{name: ase, calculator: ase.calculators.lj.LennardJones}"
    ferromagnet = spec_with([2, 2], ase)
    (change,) = spec_with([2, -2], ase).changes_from(ferromagnet)
    assert "moments" in change and ferromagnet.structure.warnings == []


def test_a_crystal_is_stored_alike_whatever_its_last_digits():
    hcp = "builder: crystal, formula: Cu, lattice: hcp, c: 4.16 A, repeat: [3, 3, 2]"
    first = resolved(f"{hcp}, a: 2.55 A").content
    # So it lies on a grid that is far coarser than any processor's rounding.
    for lengths_A in (first.positions_A, first.cell_A):
        assert np.array_equal(lengths_A, np.round(lengths_A, 10))
    assert first.cell_A[1][1] == pytest.approx(3 * 2.55 * 3**0.5 / 2, abs=1e-9)
