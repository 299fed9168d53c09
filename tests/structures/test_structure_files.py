import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.constraints import FixAtoms, FixCom

from aimd_flows.errors import InputError
from aimd_flows.structures import check_structure, density_g_cm3, read_structure, scaled_to_density


@pytest.fixture
def diamond():
    return bulk("C", "diamond", a=3.567, cubic=True)


def test_density_of_diamond(diamond):
    assert density_g_cm3(diamond) == pytest.approx(3.515, abs=0.002)


def test_scaling_keeps_shape_fractions_velocities_and_the_original():
    atoms = Atoms("PC", [[0, 0, 0], [9, -1, 2]], cell=[4, 5, 6, 70, 80, 100], pbc=True)
    atoms.set_momenta([[1, 2, 3], [-1, -2, -3]])
    before = atoms.copy()
    scaled = scaled_to_density(atoms, 2.0)
    assert density_g_cm3(scaled) == pytest.approx(2.0)
    assert scaled.cell.angles() == pytest.approx([70, 80, 100])
    assert scaled.get_scaled_positions(False) == pytest.approx(before.get_scaled_positions(False))
    assert np.array_equal(scaled.get_momenta(), before.get_momenta())
    assert atoms == before


@pytest.mark.parametrize(
    "name", ["a.xyz", "a.traj", "a.cif", "POSCAR", "run@1500 K.xyz", "a.xyz.gz"]
)
def test_formats_are_read(tmp_path, diamond, name):
    ase.io.write(tmp_path / name, diamond)
    atoms = read_structure(tmp_path / name)
    assert atoms.get_all_distances(mic=True) == pytest.approx(diamond.get_all_distances(mic=True))


def test_last_frame_keeps_velocities_and_masses_and_becomes_periodic(tmp_path, diamond):
    last = diamond.copy()
    last.set_masses([13.003] * 8)
    last.set_velocities(np.random.default_rng(0).normal(size=(8, 3)))
    last.pbc = [True, True, False]
    last.set_constraint(FixCom())
    ase.io.write(tmp_path / "run.traj", [diamond, last])
    atoms = read_structure(str(tmp_path / "run.traj"))
    assert atoms.get_velocities() == pytest.approx(last.get_velocities())
    assert atoms.get_masses() == pytest.approx(13.003)
    assert atoms.pbc.all() and not atoms.constraints and atoms.calc is None


def test_fixed_atoms_are_refused(tmp_path, diamond):
    diamond.set_constraint(FixAtoms([0]))
    ase.io.write(tmp_path / "POSCAR", diamond)
    with pytest.raises(InputError, match="Remove the constraints"):
        read_structure(tmp_path / "POSCAR")


def test_partly_occupied_sites_are_refused(tmp_path, diamond):
    path = tmp_path / "alloy.cif"
    ase.io.write(path, diamond)
    path.write_text(path.read_text().rstrip().removesuffix("1.0000") + "0.5\n")
    with pytest.raises(InputError, match="partly occupied"):
        read_structure(path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("missing.xyz", None, "no such file"),
        ("empty.xyz", "", "cannot read"),
        ("cut.xyz", "3\n\nC 0 0 0\n", "cannot read"),
        ("notes.unknown", "hello\n", "cannot read"),
        ("words.cif", "hello\n", "cannot read"),
        ("molecule.xyz", "2\n\nP 0 0 0\nP 0 0 1.9\n", "no periodic cell"),
    ],
)
def test_unusable_files_are_named(tmp_path, name, text, message):
    if text is not None:
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message) as caught:
        read_structure(tmp_path / name)
    assert name in str(caught.value) and "\n" not in str(caught.value)


def box(symbols, positions, cell=(6, 6, 6), **more):
    return Atoms(symbols, positions, cell=cell, pbc=True, **more)


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms(), "no atoms"),
        (
            box("CPP", [[3, 3, 3], [0, 0, 0], [0, 0, 0.5]]),
            r"1 \(P\) and 2 \(P\) are 0.50 Å apart\.",
        ),
        (box("C2", [[1, 1, 1], [1, 1, 1]]), "0.00 Å apart"),
        (box("C2", [[0.1, 0, 0], [17.9, 0, 0]]), "0.20 Å apart across the cell boundary"),
        (box("C8", np.zeros((8, 3))), "and 23 more"),
        (box("P", [[0, 0, 0]], [[6, 0, 0], [6, 0.5, 0], [0, 0, 6]]), "own periodic image, 0.50"),
        (box("P", [[0, 0, 0]], [1e-9] * 3), "own periodic image"),
        (box("C99", np.zeros((99, 3)), [1, 1, 1]), "overlap throughout"),
        (box("P", [[0, 0, 0]], [[6, 0, 0], [0, 6, 0], [6, 6, 0]]), "no volume"),
        (box("P", [[0, 0, 0]], [6, 6, 0]), "no volume"),
        (box("P", [[0, 0, 0]], [6, 6, np.inf]), "cell.*not finite"),
        (box("P2", [[0, 0, 0], [np.nan, 0, 0]]), r"atom 1 \(P\).*position"),
        (box("P", [[0, 0, 0]], momenta=[[np.inf, 0, 0]]), "velocity"),
        (box("P", [[0, 0, 0]], masses=[0]), "mass"),
        (box("X", [[0, 0, 0]]), "not a chemical element"),
    ],
)
def test_faults_are_described(atoms, message):
    with pytest.raises(InputError, match=message):
        check_structure(atoms)


@pytest.mark.parametrize(
    ("symbols", "sound_A", "overlapping_A"),
    [("H2", 0.74, 0.3), ("C2", 1.1, 0.8), ("P2", 1.7, 1.2), ("Na2", 1.8, 1.4)],
)
def test_short_real_bonds_are_not_overlaps(symbols, sound_A, overlapping_A):
    check_structure(box(symbols, [[0, 0, 0], [sound_A, 0, 0]]))
    with pytest.raises(InputError, match="overlap"):
        check_structure(box(symbols, [[0, 0, 0], [overlapping_A, 0, 0]]))
