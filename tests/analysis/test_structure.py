"""Structure against lattices, the ideal gas, symmetry and freud."""

import freud
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from scipy.spatial.transform import Rotation

from aimd_flows.analysis.snapshot import snapshot
from aimd_flows.analysis.structure.coordination import carbon_switch
from aimd_flows.errors import InputError
from aimd_flows.structures import carbon_liquid, p4_liquid

SKEWED = np.array([[6.0, 0, 0], [4.5, 5.5, 0], [-3.0, 2.0, 7.0]])


def area(curve, column, low, high):
    """The integral over cos θ between two angles."""
    edges = np.cos(np.radians(np.clip(np.append(curve["angle_deg"], 182) - 1, 0, 180)))
    inside = (curve["angle_deg"] >= low) & (curve["angle_deg"] <= high)
    return (curve[column] * -np.diff(edges))[inside].sum()


def neighbours_within(rdf, column, density, r_A):
    shells = 4 * np.pi * 0.025 * (rdf["r_A"] ** 2 + 0.025**2 / 12)
    return density * (rdf[column] * shells)[rdf["r_A"] < r_A].sum()


def test_an_ideal_mixture_in_a_small_skewed_breathing_cell_has_no_structure(analyse):
    rng = np.random.default_rng(0)
    frames = [
        Atoms("Ar10Ne20", scaled_positions=rng.random((30, 3)), cell=SKEWED * scale, pbc=True)
        for scale in rng.uniform(0.9, 1.1, 320)
    ]
    report = analyse(frames, coordination=3.0, r_max_A=5.0, k_max_per_A=5)
    rdf, partial, sk = (report.curves[n] for n in ("rdf", "rdf_by_species", "structure_factor"))
    far = rdf["r_A"] > 1.5  # and out to well past half the cell
    assert np.average(rdf["g"], weights=rdf["r_A"] ** 2) == pytest.approx(29 / 30, abs=0.005)
    assert np.std((rdf["g"] - 29 / 30)[far] / rdf["g_error"][far]) == pytest.approx(1, abs=0.25)
    for column, expected in [("g_Ne_Ne", 19 / 20), ("g_Ne_Ar", 1), ("g_Ar_Ar", 9 / 10)]:
        assert partial[column][far].mean() == pytest.approx(expected, abs=0.015)
    assert np.average(sk["S"], weights=sk["wave_vectors"]) == pytest.approx(1, abs=0.01)
    assert area(report.curves["angles"], "density", 0, 119) == pytest.approx(0.746, abs=0.02)
    volume = np.mean([1 / frame.cell.volume for frame in frames]) ** -1
    expected = 29 * 4 / 3 * np.pi * 27 / volume
    assert report.values["coordination"] == pytest.approx(expected, rel=0.02)


# The standard values of q6 for these lattices.
@pytest.mark.parametrize(
    ("crystal", "first", "second", "q6"),
    [
        (bulk("Al", "fcc", 4.05).repeat(2), 12, 42, 0.5745),
        (bulk("Po", "sc", 3.3).repeat(2), 6, 18, 0.3536),
        (bulk("Mg", "hcp", 3.2, covera=np.sqrt(8 / 3)), 12, 44, 0.4848),
        (bulk("C", "diamond", 3.567), 4, 12, 0.6285),
    ],
)
def test_lattices_in_cells_smaller_than_their_shells(analyse, crystal, first, second, q6):
    values = analyse(crystal).values
    assert (values["coordination"], values[f"fraction_{first}_fold"]) == (first, 1)
    assert values["second_neighbours"] == second
    assert values["q6"] == pytest.approx(q6, abs=1e-4)


def test_diamond_and_graphene(analyse):
    report = analyse(bulk("C", "diamond", 3.567, cubic=True))
    assert report.values["q3"] == pytest.approx(np.sqrt(5) / 3)
    assert report.values["q3_correlation"] == pytest.approx(-1)
    assert report.values["q6_correlation"] == pytest.approx(1)
    for column in ("density", "centre_4", "bond_4_4"):
        assert area(report.curves["angles"], column, 110, 110) == pytest.approx(1)
    # The twelve second neighbours make a cuboctahedron.
    shares = [
        area(report.curves["second_shell_angles"], "density", a, a) for a in (60, 90, 120, 180)
    ]
    assert shares == pytest.approx(np.array([24, 12, 24, 6]) / 66)
    sk = report.curves["structure_factor"]
    first_peak = np.flatnonzero(sk["S"] > 1e-6)[0]
    assert sk["k_per_A"][first_peak] == pytest.approx(2 * np.pi * np.sqrt(3) / 3.567)
    assert sk["S"][first_peak] == pytest.approx(8 / 2, rel=1e-5)

    sheet = analyse(graphene(vacuum=4.0))
    assert sheet.values["fraction_3_fold"] == 1
    assert area(sheet.curves["angles"], "centre_3", 120, 120) == pytest.approx(1)


def test_partials_count_the_neighbours_of_fluorite(analyse):
    crystal = bulk("CaF2", "fluorite", 5.46)
    report = analyse(crystal, coordination=2.5)
    assert (report.values["coordination_Ca"], report.values["coordination_F"]) == (8, 4)
    partial, fluorine = report.curves["rdf_by_species"], 2 / crystal.cell.volume
    assert neighbours_within(partial, "g_F_Ca", fluorine, 2.5) == pytest.approx(8)
    assert neighbours_within(partial, "g_F_F", fluorine, 3.0) == pytest.approx(6)
    by_class = report.curves["rdf_by_coordination"]
    total = by_class["g_4_4"] + 2 * by_class["g_4_8"] + by_class["g_8_8"]
    assert total == pytest.approx(report.curves["rdf"]["g"])


def test_the_smooth_count_is_the_published_one_and_for_carbon_alone(analyse):
    assert carbon_switch(np.array([1.0, 1.7, 1.95, 2.2, 3.0])) == pytest.approx(
        [1, 1, 0.3125, 0, 0]
    )
    pair = Atoms("C2", [[0, 0, 0], [1.95, 0, 0]], cell=[9, 9, 9], pbc=True)
    assert analyse(pair).values["coordination"] == pytest.approx(0.3125)
    with pytest.raises(InputError, match="smooth count is for pure carbon"):
        analyse(bulk("Si"), coordination="smooth")


def liquid(name):
    rng = np.random.default_rng(2)
    if name == "carbon":
        return carbon_liquid(12, 2.8, "fcc", rng)
    atoms = p4_liquid(24, 2.0, "fcc", rng)
    atoms.rattle(0.25, rng=rng)  # opens some molecules and joins others
    atoms.numbers[[3, 17]] = 16
    return atoms


def turned(atoms):
    matrix = Rotation.random(random_state=1).as_matrix()
    return Atoms(atoms.numbers, atoms.positions @ matrix, cell=atoms.cell @ matrix, pbc=True)


def moved(atoms):
    images = np.random.default_rng(0).integers(-9, 9, (len(atoms), 3)) @ atoms.cell
    return Atoms(atoms.numbers, atoms.positions + images + 1.234, cell=atoms.cell, pbc=True)


def relabelled(atoms):
    return atoms[np.random.default_rng(0).permutation(len(atoms))]


def resheared(atoms):
    cell = np.array([[1, 0, 0], [3, 1, 0], [-2, 1, -1]]) @ atoms.cell
    return Atoms(atoms.numbers, atoms.positions, cell=cell, pbc=True)


@pytest.mark.parametrize("name", ["carbon", "phosphorus"])
@pytest.mark.parametrize("change", [turned, moved, relabelled, resheared])
def test_nothing_depends_on_how_a_frame_is_written(analyse, name, change):
    before, after = analyse(liquid(name)), analyse(change(liquid(name)))
    del before.values["half_cell_A"], after.values["half_cell_A"]
    assert after.values.pop("elements") == before.values.pop("elements")
    assert after.values == pytest.approx(before.values)
    for curve, columns in before.curves.items():
        for key, column in columns.items():
            assert after.curves[curve][key] == pytest.approx(column, abs=1e-4, nan_ok=True), curve


@pytest.mark.parametrize("name", ["carbon", "phosphorus"])
def test_a_replicated_cell_has_the_same_local_structure(analyse, name):
    one, many = analyse(liquid(name)), analyse(liquid(name).repeat((2, 1, 3)))
    for key in one.values:
        if key.startswith(("q", "global", "coordination", "fraction", "second", "p4", "spanning")):
            assert many.values[key] == pytest.approx(one.values[key]), key
    for curve in {"rdf", "rdf_by_coordination", "angles", "p4_centres_rdf"} & one.curves.keys():
        for key, column in one.curves[curve].items():
            assert many.curves[curve][key] == pytest.approx(column), curve
    # The new wave vectors scatter nothing, and the old ones six times as much.
    a, b = (report.curves["structure_factor"] for report in (one, many))
    assert b["S"] @ b["wave_vectors"] == pytest.approx(6 * a["S"] @ a["wave_vectors"], rel=1e-4)


def test_freud_agrees_in_a_triclinic_cell(analyse):
    atoms = p4_liquid(128, 1.8, "fcc", np.random.default_rng(3))
    atoms.rattle(0.1, seed=3)
    cell, rotation = atoms.cell.standard_form()
    box = freud.box.Box.from_matrix(cell.array.T)
    system = box, box.wrap(atoms.positions @ rotation.T)
    report = analyse(atoms, r_max_A=6.0, k_max_per_A=3.0, coordination=2.8)

    rdf = freud.density.RDF(240, 6.0).compute(system)
    assert np.cumsum(report.curves["rdf"]["g"]) == pytest.approx(np.cumsum(rdf.rdf), rel=2e-3)
    for l in (3, 6):
        q = freud.order.Steinhardt(l).compute(system, {"r_max": 2.8}).particle_order
        assert report.values[f"q{l}"] == pytest.approx(q.mean(), abs=1e-5)


def test_wide_shells_and_high_counts(analyse):
    assert analyse(bulk("Cs", "fcc", 7.9).repeat(2)).values["coordination"] == 12
    values = analyse(bulk("Cu", "fcc", 3.6).repeat(2), coordination=4.0).values
    assert (values["coordination"], values["fraction_18_fold"]) == (18, 1)


def test_the_error_of_the_coordination_covers_that_of_a_shallow_minimum(analyse):
    def run(seed):
        rng, crystal = np.random.default_rng(seed), bulk("Ar", "fcc", 5.4, cubic=True).repeat(2)
        frames = [crystal.copy() for _ in range(32)]
        for frame in frames:
            frame.rattle(0.33, rng=rng)
        values = analyse(frames, k_max_per_A=1).values
        return values["coordination"], values["coordination_error"]

    means, errors = np.transpose([run(seed) for seed in range(16)])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(means.std(ddof=1), rel=0.5)


@pytest.mark.parametrize("rule", [None, 2.0, 3.6])
@pytest.mark.parametrize("liquid", [p4_liquid, carbon_liquid])
def test_a_snapshot_counts_neighbours_as_its_analysis_does(analyse, liquid, rule):
    atoms = liquid(16, 2.0, "cubic", np.random.default_rng(1))
    values = analyse(atoms, coordination=rule).values
    picture = snapshot(atoms, values)
    assert picture["coordination_radius_A"] == pytest.approx(values["coordination_radius_A"], 1e-3)
    for count, atoms_with_it in enumerate(np.bincount(picture["coordination"])):
        assert atoms_with_it / 16 == values.get(f"fraction_{count}_fold", 0)
