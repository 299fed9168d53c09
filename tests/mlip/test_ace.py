"""The expansion against finite differences, symmetry, sums done by hand, and its teachers."""

import io
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.neighborlist import neighbor_list
from numpy.polynomial.chebyshev import chebvander
from scipy.spatial.transform import Rotation

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.engines.protocol import with_results
from aimd_flows.errors import InputError
from aimd_flows.mlip import labels
from aimd_flows.mlip.ace.calculator import ACECalculator, predicted
from aimd_flows.mlip.ace.coupling import real_harmonics
from aimd_flows.mlip.ace.evaluation import Evaluator
from aimd_flows.mlip.ace.neighbours import NeighbourList
from aimd_flows.mlip.ace.network import Shape
from aimd_flows.mlip.ace.training import train
from aimd_flows.mlip.potentials import unpack_potential
from aimd_flows.structures.liquid import random_liquid

pytest.importorskip("lammps")
ALLOY = {"name": "lammps", "pair_style": "eam/fs", "pair_coeff": "* * CuZr_mm.eam.fs Cu Zr"}


@pytest.fixture(scope="module")
def silicon(silicon_potential):
    return unpack_potential(silicon_potential.read_bytes(), "silicon")


def electrons(label, kelvin):
    """A made-up Sommerfeld term -γT²/2, of a poor metal's size, whose γ grows with the volume."""
    gamma = 8e-10 * label.cell.volume
    results = dict(label.calc.results)
    results["free_energy"] = results["energy"] = results["energy"] - gamma * kelvin**2 / 2
    results["stress"] = results["stress"] - 4e-10 * kelvin**2 * np.array([1, 1, 1, 0, 0, 0])
    warm = with_results(label, results)
    cooling_eV = gamma * kelvin**2 * (1 - labels.COOLED**2) / 2
    warm.info = {labels.KELVIN: kelvin, labels.ENTROPY_TERM: gamma * kelvin**2}
    warm.info[labels.COOLING] = cooling_eV
    return warm


@pytest.fixture(scope="module")
def alloy(labels_from):
    """Two elements, with electrons, isolated atoms, and frames that were held out."""
    start = random_liquid(["Cu", "Zr"] * 24, 6.8, "fcc", np.random.default_rng(1))
    frames = labels_from(ALLOY, start, [2400, 2000, 1600], each=12)[0]
    frames = [electrons(x, x.info["temperature_K"]) for x in frames]
    atoms = []
    for symbol, kelvin in [(x, y) for x in ("Cu", "Zr") for y in (1600.0, 2400.0)]:
        results = {"energy": -1e-4 * kelvin, "forces": np.zeros((1, 3))}
        atoms.append(with_results(Atoms(symbol, cell=[20] * 3, pbc=True), results))
        atoms[-1].info = {"reason": labels.ATOM, labels.KELVIN: kelvin}
    learned = [x for number, x in enumerate(frames) if number % 4 != 2]
    return train(learned + atoms, steps=500, shape=Shape()), frames[2::4]


def on(potential, atoms, kelvin=2000.0):
    atoms = atoms.copy()
    atoms.calc = ACECalculator(lambda frame: Evaluator(potential, frame, kelvin))
    return atoms


def small_cell():
    """So small and so sheared that atoms see their own images."""
    atoms = bulk("CuZr", "cesiumchloride", a=3.3).repeat((2, 1, 1))
    atoms.set_cell(atoms.cell.array @ [[1, 0.1, 0], [0, 1, 0.2], [0.1, 0, 1]], scale_atoms=True)
    atoms.rattle(0.2, seed=1)
    return atoms


def test_projections_are_the_sums_that_define_them(alloy):
    potential, atoms = alloy[0], small_cell()
    kinds, count = potential.kinds_of(atoms), potential.shape.radial
    pairs = NeighbourList(kinds, 2, potential.cutoff_A).pairs(atoms.positions, atoms.cell.array)
    found = potential.networks(np.float64)[0].project(pairs, np.array([0]))[:, :, 0]
    first, second, lengths, vectors = neighbor_list("ijdD", atoms, potential.cutoff_A)
    for kind, (innermost, whole, cutoff) in enumerate(potential.radii[0]):
        own = (first == 0) & (kinds[second] == kind)
        t = ((lengths[own] - innermost) / (whole - innermost)).clip(0, 1)
        square = (1 - lengths[own] / cutoff) ** 2
        radial = chebvander(2 * square / (1 - innermost / cutoff) ** 2 - 1, count - 1)
        radial *= (square * (10 * t**3 - 15 * t**4 + 6 * t**5))[:, None]
        angular = np.vstack([real_harmonics(l, vectors[own].T / lengths[own]) for l in range(5)])
        assert np.hsplit(found, 2)[kind] == pytest.approx(angular @ radial, abs=1e-11)


@pytest.mark.parametrize("closest_A", [None, 1.7, 1.0])
def test_forces_and_stress_are_the_slopes_of_the_energy(alloy, closest_A):
    atoms = small_cell()
    if closest_A:  # where a neighbour fades out, and where only the core is left
        atoms.set_distance(0, 1, closest_A)
    atoms = on(alloy[0], atoms)
    forces, stress = atoms.get_forces(), atoms.get_stress()
    assert calculate_numerical_forces(atoms, 1e-5) == pytest.approx(forces, rel=1e-6, abs=1e-6)
    assert calculate_numerical_stress(atoms, 1e-6) == pytest.approx(stress, rel=1e-6, abs=1e-7)


def test_the_energy_is_the_same_turned_mirrored_reordered_and_repeated(alloy):
    atoms = small_cell()
    turn = -Rotation.random(rng=3).as_matrix()
    other = atoms.repeat((5, 5, 6))  # more than one block of each element
    other = other[np.random.default_rng(0).permutation(len(other))]
    other.set_cell(other.cell.array @ turn, scale_atoms=True)
    energies = [on(alloy[0], x).get_potential_energy() / len(x) for x in (atoms, other)]
    assert energies[1] == pytest.approx(energies[0], abs=1e-10)


def test_nothing_jumps_as_the_last_neighbour_leaves(silicon):
    def trimer(length_A):
        return on(silicon, Atoms("Si3", [[0, 0, 0], [-1.2, 2, 0], [length_A, 0, 0]]))

    inside, outside = (trimer(silicon.cutoff_A + x) for x in (-1e-6, 1e-6))
    assert inside.get_potential_energy() == pytest.approx(outside.get_potential_energy(), abs=1e-9)
    assert inside.get_forces() == pytest.approx(outside.get_forces(), abs=1e-4)
    assert abs(trimer(silicon.cutoff_A - 1).get_forces()[2]).max() > 1e-4


def test_atoms_repel_closer_than_any_label_and_end_as_screened_nuclei(silicon):
    from aimd_flows.engines.lammps.settings import Settings
    from aimd_flows.engines.lammps.simulation import evaluated

    def dimer(length_A):
        return Atoms("Si2", [[0, 0, 0], [length_A, 0, 0]], cell=[20] * 3, pbc=True)

    innermost, whole, _ = silicon.radii[0, 0]
    assert all(on(silicon, dimer(x)).get_forces()[1, 0] > 0 for x in np.linspace(0.2, whole, 60))
    words = {"pair_style": "zbl 4 5", "pair_coeff": ["* * 14 14"], "cell": "isotropic"}
    zbl = Settings(potential=None, elements=["Si"], sample_interval=1, **words)
    expected = evaluated(zbl, dimer(0.9 * innermost)).get_forces()
    assert on(silicon, dimer(0.9 * innermost)).get_forces() == pytest.approx(expected, rel=1e-6)


def test_an_isolated_atom_has_its_label_at_any_temperature(alloy):
    atom = on(alloy[0], Atoms("Zr"), 3000.0)
    assert atom.get_potential_energy() == pytest.approx(-0.3, abs=1e-6)
    assert atom.calc.results["entropy_term"] == pytest.approx(0.3, abs=1e-6)


def test_a_fit_predicts_frames_that_it_has_not_seen(alloy):
    potential, held_out = alloy
    force, pressure, energy = np.transpose(
        [labels.differences(predicted(potential, x), x) for x in held_out]
    )
    assert force.mean() < 0.15 * np.std([x.get_forces() for x in held_out])
    assert abs(pressure.mean()) < 0.3 and abs(energy).max() < 0.01


def test_the_electrons_entropy_is_learned_and_is_the_slope_in_temperature(alloy):
    potential, held_out = alloy
    for label in held_out[::3]:
        kelvin = label.info[labels.KELVIN]
        cool, own, warm = (on(potential, label, kelvin + x) for x in (-1, 0, 1))
        slope = (warm.get_potential_energy() - cool.get_potential_energy()) / 2
        term = own.calc.get_property("entropy_term", own)
        assert term == pytest.approx(-kelvin * slope, rel=1e-6)
        assert term == pytest.approx(label.info[labels.ENTROPY_TERM], rel=0.1)


def test_eigenvalues_give_sommerfelds_free_energy():
    kelvin, per_eV = 2000.0, 500  # levels, each of two electrons
    levels = Eigenvalues(0, np.arange(8 * per_eV) / per_eV, 4.0, 8 * per_eV)
    found = labels.electronic_terms(levels, kelvin)
    term = np.pi**2 / 3 * 2 * per_eV * (units.kB * kelvin) ** 2
    assert found[labels.ENTROPY_TERM] == pytest.approx(term, rel=1e-4)
    assert found[labels.FREEZING] == pytest.approx(term / 2, rel=1e-4)
    assert found[labels.COOLING] == pytest.approx(term / 2 * (1 - labels.COOLED**2), rel=1e-4)


def test_a_list_that_is_kept_misses_no_pair():
    rng = np.random.default_rng(0)
    atoms = random_liquid(["Si"] * 20, 2.0, "fcc", rng)
    kept = NeighbourList(np.zeros(20, int), 1, 5.0, skin_A=1.0)
    for _ in range(60):
        atoms.positions += rng.normal(0, 0.04, (20, 3))
        atoms.set_cell(atoms.cell.array @ (0.997 * np.eye(3) + rng.normal(0, 0.002, (3, 3))), True)
        atoms.wrap()
        found = np.linalg.norm(kept.pairs(atoms.positions, atoms.cell.array).vectors, axis=1)
        assert np.sort(found) == pytest.approx(np.sort(neighbor_list("d", atoms, 5.0)))


def test_single_precision_is_good_to_microelectronvolts(silicon):
    frame = silicon.labels[-1]
    single, double = (
        Evaluator(silicon, frame, None, kind)(frame.positions, frame.cell.array)
        for kind in (np.float32, np.float64)
    )
    assert single[0] == pytest.approx(double[0], abs=1e-6 * len(frame))
    assert single[1] == pytest.approx(double[1], abs=1e-4)


def test_the_grade_is_under_one_on_labels_and_high_far_from_them(silicon):
    def grade(frame, factor=1.0):
        evaluator = Evaluator(silicon, frame, None)
        evaluator(factor * frame.positions, factor * frame.cell.array)
        return evaluator.grade()

    assert max(map(grade, silicon.labels)) <= 1.01
    assert grade(silicon.labels[-1], 0.85) > 3


def test_the_file_holds_the_same_potential(alloy):
    potential, (frame, *_) = alloy
    read = unpack_potential(potential.packed(), "it")
    assert read.digest == potential.digest != replace(read, zeros_eV=read.zeros_eV + 1e-9).digest
    assert on(read, frame).get_potential_energy() == on(potential, frame).get_potential_energy()
    assert read.labels[0].info == pytest.approx(potential.labels[0].info)


@pytest.mark.parametrize("name", ["mixing", "radii", "whitening"])
def test_a_file_whose_arrays_do_not_fit_is_refused(silicon_potential, name):
    arrays = dict(np.load(silicon_potential))
    np.savez(file := io.BytesIO(), **arrays | {name: arrays[name][..., :-1]})
    with pytest.raises(InputError, match="it is no potential from"):
        unpack_potential(file.getvalue(), "it")
