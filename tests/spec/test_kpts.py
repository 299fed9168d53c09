import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import kpts2ndarray

from aimd_flows.errors import InputError
from aimd_flows.spec.kpoints import kpoints_of, mesh_size, read_kpts, resolved_kpts

SILICON = bulk("Si")


@pytest.mark.parametrize("size", [(2, 2, 2), (3, 3, 3), (4, 3, 1)])
@pytest.mark.parametrize("gamma", [None, True, False])
def test_a_mesh_sums_like_that_of_ase(size, gamma):
    given = {"size": size, "gamma": gamma}
    ours, theirs = kpoints_of(read_kpts(given), SILICON), kpts2ndarray(given, SILICON)
    vectors = np.indices((9, 9, 9)).reshape(3, -1)
    sums = ours.weights @ np.cos(2 * np.pi * ours.points @ vectors)
    assert sums == pytest.approx(np.cos(2 * np.pi * theirs @ vectors).mean(axis=0), abs=1e-12)
    assert 2 * len(ours.points) - ours.real.sum() == len(theirs)


@pytest.mark.parametrize("lattice", ["sc", "fcc", "bcc"])
@pytest.mark.parametrize("change", [np.eye(3), [[0, 1, 0], [1, 0, 0], [2, 1, 1]]])
def test_baldereschis_point_cancels_the_first_two_shells(lattice, change):
    atoms = bulk("Si", lattice, a=4)
    atoms.set_cell(change @ atoms.cell.array)
    (point,) = kpoints_of(read_kpts("Baldereschi"), atoms).points
    vectors = np.indices((19, 19, 19)).reshape(3, -1).T - 9
    lengths = np.linalg.norm(vectors @ atoms.cell, axis=1).round(6)
    for length in np.unique(lengths)[1:3]:
        assert abs(np.cos(2 * np.pi * vectors[lengths == length] @ point).sum()) < 2e-3


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        (["4", "4", "2"], {"size": [4, 4, 2], "gamma": None}),
        ("4x4x2", {"size": [4, 4, 2], "gamma": None}),
        ({"size": np.array([3, 3, 3]), "gamma": "True"}, {"size": [3, 3, 3], "gamma": None}),
        ({"spacing": "2 1/nm", "gamma": "yes"}, {"spacing_per_A": 0.2, "gamma": True}),
        ("0.2 Å⁻¹", {"spacing_per_A": 0.2, "gamma": None}),
        ([["1/4", 0, 0, 3]], {"points": [[0.25, 0, 0]], "weights": [3]}),
        ([1, 1, 1], None),
        (["4 4 2"], {"size": [4, 4, 2], "gamma": None}),
    ],
)
def test_a_setting_is_read_as_typed_and_as_stored(given, stored):
    assert read_kpts(given) == read_kpts(stored) == stored


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("4", "will not do"),
        (0.2, "will not do"),
        ([4, 4], "three whole numbers"),
        ([0.25, 0.25, 0.25], "One point is written"),
        ([[4, 4, 4]], "one pair of brackets"),
        ([400, 400, 400], "coarser"),
        ({"spacing": "0.2"}, "spacing: 0.2 needs a unit"),
        ({"size": [2, 2, 2], "spacing": "0.2 1/A"}, "does not go with"),
        ({"size": [2, 2, 2], "gama": True}, "Did you mean 'gamma'"),
        ({"points": [[0, 0, 0], [0, 0]]}, "points: expected numbers"),
        ({"points": [[0, 0, 0]], "weights": [1, 1]}, "weights: give 1"),
    ],
)
def test_a_bad_setting_names_the_field(given, message):
    with pytest.raises(InputError, match=f"engine.kpts: .*{message}"):
        resolved_kpts(given, SILICON)


def test_a_campaigns_spacing_follows_the_cells_size_and_not_its_compression():
    sampling = resolved_kpts("0.26 1/A", SILICON)  # its reciprocal vectors are 2.004 1/Å long
    squeezed = SILICON.copy()
    squeezed.set_cell(0.8 * SILICON.cell, scale_atoms=True)
    assert mesh_size(sampling, SILICON) == mesh_size(sampling, squeezed) == [8, 8, 8]
    assert mesh_size(sampling, squeezed.repeat((2, 1, 3))) == [4, 8, 3]
