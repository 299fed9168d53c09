import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.tersoff import Tersoff, TersoffParameters
from ase.neighborlist import neighbor_list

from aimd_flows.errors import InputError
from aimd_flows.structures import carbon_liquid, check_structure, density_g_cm3, p4_liquid
from aimd_flows.structures.pairs import pairs_within
from aimd_flows.structures.tersoff import tersoff_carbon

rng = np.random.default_rng


def centres(liquid):
    middles = liquid.positions.reshape(-1, 4, 3).mean(axis=1)
    return Atoms(positions=middles, cell=liquid.cell, pbc=True)


@pytest.mark.parametrize("density", [0.7, 1.56, 2.3])
@pytest.mark.parametrize("cell", ["cubic", "fcc"])
@pytest.mark.parametrize("count", [4, 8, 12, 28, 64, 256])
def test_p4_liquid_has_whole_molecules_and_no_other_bonds(count, cell, density):
    liquid = p4_liquid(count, density, cell, rng(count))
    assert liquid.get_chemical_formula() == f"P{count}"
    assert density_g_cm3(liquid) == pytest.approx(density)
    assert liquid.cell.angles() == pytest.approx([90 if cell == "cubic" else 60] * 3)
    i, j, distances, shifts = neighbor_list("ijdS", liquid, 2.9)
    assert np.bincount(i).tolist() == [3] * count
    assert (i // 4 == j // 4).all() and not shifts.any()
    assert distances == pytest.approx(2.22)


def test_published_cell_has_its_centres_on_a_diamond_lattice():
    liquid = p4_liquid(64, 1.56, "fcc", rng(0))
    diamond = bulk("C", "diamond", a=np.cbrt(liquid.get_volume() / 2)).repeat(2)
    found, wanted = (np.sort(neighbor_list("d", a, 9.0)) for a in (centres(liquid), diamond))
    assert found == pytest.approx(wanted)


@pytest.mark.parametrize("count", [12, 40, 256])
def test_other_counts_are_well_spread(count):
    middles = centres(p4_liquid(count, 0.5, "cubic", rng(1)))
    mean_spacing = np.cbrt(middles.get_volume() / len(middles))
    assert neighbor_list("d", middles, 2 * mean_spacing).min() > 0.85 * mean_spacing


def test_molecules_point_in_all_directions():
    liquid = p4_liquid(256, 1.56, "cubic", rng(2))
    arms = liquid.positions - centres(liquid).positions.repeat(4, axis=0)
    arms /= np.linalg.norm(arms, axis=1, keepdims=True)
    # The third moment is the lowest that sees a tetrahedron turn. Aligned ones give sqrt(2)/3.
    moment = np.einsum("ax,ay,az->xyz", arms, arms, arms) / len(arms)
    assert np.linalg.norm(moment) < 2 * (np.sqrt(2) / 3) / np.sqrt(64)


@pytest.mark.parametrize("build", [p4_liquid, carbon_liquid])
def test_the_seed_decides_the_structure(build):
    first, again, other = (build(8, 1.6, "cubic", rng(seed)).positions for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("density", [1.5, 2.9, 4.2])
@pytest.mark.parametrize(("count", "cell"), [(2, "cubic"), (2, "fcc"), (7, "fcc"), (16, "cubic")])
def test_small_carbon_cells_have_covalent_distances(count, cell, density):
    liquid = carbon_liquid(count, density, cell, rng(count))
    check_structure(liquid)
    assert liquid.get_chemical_formula() == f"C{count}"
    assert density_g_cm3(liquid) == pytest.approx(density)
    assert 1.2 < neighbor_list("d", liquid, 2.5).min() < 1.9  # a triple bond is 1.20 Å


@pytest.mark.parametrize(
    ("density", "fewest", "most"), [(1.5, 2, 3), (2.9, 3, 3.7), (4.2, 3.5, 4.5)]
)
def test_carbon_is_a_disordered_covalent_network(density, fewest, most):
    liquid = carbon_liquid(128, density, "cubic", rng(3))
    bonds = neighbor_list("d", liquid, 1.9)
    assert fewest < len(bonds) / 128 < most
    assert bonds.min() > 1.2 and 1.4 < np.median(bonds) < 1.6
    waves = np.indices((13, 13, 13)).reshape(3, -1).T - 6
    phases = np.exp(2j * np.pi * liquid.get_scaled_positions() @ waves[waves.any(axis=1)].T)
    assert np.abs(phases.mean(axis=0)).max() < 0.5  # a crystal's Bragg peaks reach 1


@pytest.mark.parametrize(
    ("build", "count", "density", "cell", "message"),
    [
        (p4_liquid, 10, 1.5, "cubic", "atoms.*multiple of 4"),
        (p4_liquid, 0, 1.5, "cubic", "atoms.*multiple of 4"),
        (p4_liquid, 8, 3.6, "cubic", "density.*too high"),
        (p4_liquid, 64, 1560, "fcc", "density.*too high"),
        (p4_liquid, 8, 0.0, "cubic", "density.*positive"),
        (p4_liquid, 8, 1.5, "bcc", "cell.*cubic or fcc"),
        (carbon_liquid, 1, 2.0, "cubic", "atoms.*at least 2"),
        (carbon_liquid, 8, 29.0, "cubic", "density.*too high"),
        (carbon_liquid, 8, float("nan"), "cubic", "density.*positive"),
    ],
)
def test_bad_requests_name_the_field(build, count, density, cell, message):
    with pytest.raises(InputError, match=message):
        build(count, density, cell, rng(0))


@pytest.mark.parametrize("seed", range(5))
def test_pairs_match_ase_in_small_skewed_cells(seed):
    random = rng(seed)
    cell = 3 * np.eye(3) + random.uniform(-1, 1, (3, 3))
    atoms = Atoms("C5", positions=random.uniform(-9, 9, (5, 3)), cell=cell, pbc=True)
    pairs = pairs_within(atoms.positions, cell, 4.5)
    ours = np.column_stack([pairs.first, pairs.second, pairs.shifts])
    theirs = np.column_stack(neighbor_list("ijS", atoms, 4.5))
    assert sorted(ours.tolist()) == sorted(theirs.tolist())
    ends = atoms.positions[pairs.second] + pairs.shifts @ cell
    assert pairs.vectors == pytest.approx(ends - atoms.positions[pairs.first])


def test_tersoff_gives_the_cohesive_energy_of_diamond():
    diamond = bulk("C", "diamond", a=3.567)
    energy, _ = tersoff_carbon(diamond.positions, diamond.cell.array)
    assert energy / 2 == pytest.approx(-7.37, abs=0.005)


def test_tersoff_matches_ase():
    atoms = carbon_liquid(12, 3.5, "fcc", rng(0))
    atoms.rattle(0.15, seed=1)
    carbon = TersoffParameters(
        m=3, gamma=1, lambda3=0, c=38049, d=4.3484, h=-0.57058, n=0.72751, beta=1.5724e-7,
        lambda2=2.2119, B=346.74, R=1.95, D=0.15, lambda1=3.4879, A=1393.6,
    )  # fmt: skip
    atoms.calc = Tersoff({("C", "C", "C"): carbon})
    energy, gradient = tersoff_carbon(atoms.positions, atoms.cell.array)
    assert energy == pytest.approx(atoms.get_potential_energy())
    assert -gradient == pytest.approx(atoms.get_forces(), abs=1e-6)
