"""The fit, against labels whose answer is known: those of a potential of its own form."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units

from aimd_flows.engines.lammps.pod import atom_rows, design, force_rows
from aimd_flows.engines.lammps.simulation import evaluated
from aimd_flows.errors import InputError
from aimd_flows.mlip.accuracy import phase_of
from aimd_flows.mlip.pod.grading import Grader, LeftTrustedRegion
from aimd_flows.mlip.pod.potential import Potential
from aimd_flows.structures import p4_liquid, scaled_to_density

pytest.importorskip("lammps", reason="needs the lammps extra")


@pytest.fixture(scope="module")
def ready(released_potentials):
    return lambda name: Potential.unpacked(
        (released_potentials / name / "potential.npz").read_bytes(), ""
    )


def molecules(seed, rattle_A=0.1, atoms=16):
    rng = np.random.default_rng(seed)
    frame = p4_liquid(atoms, rng.uniform(1.4, 1.8), "fcc", rng)
    frame.rattle(rattle_A, rng=rng)
    frame.rotate(rng.uniform(0, 90), rng.normal(size=3), rotate_cell=True)
    return frame


def labelled(frame, potential):
    return evaluated(potential.basis.settings(potential.coefficients), frame)


@pytest.fixture(scope="module")
def truth(ready):
    return ready("phosphorus")


@pytest.fixture(scope="module")
def lessons(truth):
    frames = [molecules(seed) for seed in range(40)]
    return [(frame, design(truth.basis, frame)) for frame in frames]


def fitted_to(teacher, lessons):
    pupil = Potential.untrained("P", None, None)
    for number, (frame, rows) in enumerate(lessons):
        pupil = pupil.with_label(str(number), labelled(frame, teacher), rows)
    return pupil


@pytest.fixture(scope="module")
def pupil(truth, lessons):
    return fitted_to(truth, lessons)


@pytest.mark.parametrize("atoms", [4, 16])
def test_the_rows_of_the_fit_give_what_lammps_runs(truth, atoms):
    frame = molecules(100, atoms=atoms)
    rows, run = design(truth.basis, frame), labelled(frame, truth)
    for name in ("energy", "forces", "stress"):
        ours = getattr(rows, name) @ truth.coefficients + rows.core.calc.results[name]
        assert ours == pytest.approx(run.calc.results[name], abs=1e-6)


def test_a_fit_recovers_the_whole_potential_that_made_its_labels(truth, pupil, monkeypatch):
    unseen = labelled(molecules(101), truth)
    assert np.count_nonzero(truth.coefficients) > 900
    assert pupil.differences(unseen)[0] < 0.03 * unseen.get_forces().std()
    # All that is left is the bias of the ridge.
    monkeypatch.setattr("aimd_flows.mlip.pod.potential._RIDGE", 1e-14)
    force, pressure, energy = replace(pupil).differences(unseen)
    assert force < 1e-4 and abs(pressure) < 1e-3 and abs(energy) < 1e-6


def test_the_ridge_leaves_a_pair_potential_as_it_is(truth, lessons):
    pairs = replace(truth)
    vars(pairs)["coefficients"] = truth.coefficients * (np.arange(len(truth.right_hand_side)) < 2)
    pupil = fitted_to(pairs, lessons)
    assert labelled(molecules(101), pairs).get_forces().std() > 0.1
    force, pressure, energy = pupil.differences(labelled(molecules(101), pairs))
    assert force < 0.005 and abs(pressure) < 0.02 and abs(energy) < 0.001


def test_differences_have_the_sign_and_unit_that_they_claim(truth):
    label = labelled(molecules(102), truth)
    results = label.calc.results
    results["forces"] += 0.25
    results["stress"][:3] += 1.5 * units.GPa  # so its pressure is lower
    results["energy"] -= 0.1 * len(label)
    assert truth.differences(label) == pytest.approx((0.25, 1.5, 0.1))


def test_a_grade_is_high_for_the_unseen_and_falls_once_that_is_taught(truth, pupil):
    strange = molecules(103, rattle_A=0.22)
    familiar, unseen = (force_rows(pupil.basis, x) for x in (molecules(104, 0.05), strange))
    assert pupil.grades(familiar).max() < 3 < pupil.grades(unseen).max()
    taught = pupil.with_label("new", labelled(strange, truth), design(pupil.basis, strange))
    # A fitted row's leverage is at most 1, and a strong force is fitted with a larger error.
    sizes = np.linalg.norm(labelled(strange, truth).get_forces(), axis=1)
    assert (taught.grades(unseen) <= np.hypot(1, sizes / 2.5)).all()
    assert (pupil.grades(unseen) > np.hypot(1, sizes / 2.5)).any()


def test_a_lone_molecule_feels_no_jump_as_an_atom_comes_within_reach(truth):
    frame = p4_liquid(4, 0.02, "cubic", np.random.default_rng(0))
    outward = frame.positions[0] - frame.positions.mean(axis=0)
    energies = []
    for beyond_A in (0.01, -0.01):
        reach = (truth.basis.cutoff_A + beyond_A) * outward / np.linalg.norm(outward)
        visited = frame + Atoms("P", [frame.positions[0] + reach])
        energies.append(labelled(visited, truth).get_potential_energy())
    assert energies[0] == pytest.approx(energies[1], abs=1e-4)


def test_environments_are_placed_by_bonds_and_rings(truth):
    base, frame = truth.basis.model_copy(update={"projection": []}), molecules(105, 0.02)
    places = atom_rows(base, frame) @ np.array(truth.basis.projection)
    assert places == pytest.approx(np.full((16, 2), 3), abs=0.5)
    frame.positions[:4] = frame.positions[0] + np.outer(range(4), [2.2, 0, 0])
    chain = atom_rows(base, Atoms(frame[:4], cell=[20] * 3)) @ np.array(truth.basis.projection)
    assert chain == pytest.approx(np.array([[1, 0], [2, 0], [2, 0], [1, 0]]), abs=0.5)


def dimer(potential, bonds):
    places = [[0, 0, 0], [bonds * potential.basis.bond_A, 0, 0]]
    return Atoms(2 * potential.basis.element, places, cell=[12] * 3, pbc=True)


def test_a_bond_of_p4_meets_a_wall_far_inside_its_labels(truth):
    frame, energies = p4_liquid(4, 0.02, "cubic", np.random.default_rng(0)), []
    for bonds in np.arange(1, 0.45, -0.05):
        frame.set_distance(0, 1, bonds * truth.basis.bond_A)
        energies.append(labelled(frame, truth).get_potential_energy())
    assert energies == sorted(energies) and energies[-1] - energies[0] > 100


def test_a_molecule_out_of_all_reach_adds_its_own_energy(truth):
    pair = Atoms("P2", [[0, 0, 0], [2, 0, 0]], cell=[30] * 3, pbc=True)
    quartet = p4_liquid(4, 0.02, "cubic", np.random.default_rng(0))
    quartet.translate(15 - quartet.positions[0])
    both, *each = (
        labelled(x, truth).get_potential_energy() for x in (pair + quartet, pair, quartet)
    )
    assert both == pytest.approx(sum(each), abs=1e-6)
    assert np.isfinite(design(truth.basis, pair + quartet).forces).all()


@pytest.mark.parametrize(("name", "bonds"), [("carbon", 0.8), ("phosphorus", 0.7)])
def test_where_a_fit_outweighs_the_core_its_grade_says_so(ready, name, bonds):
    fit = ready(name)
    frame = dimer(fit, bonds).repeat((4, 4, 2))  # the expected error is that of 64 atoms
    assert labelled(frame, fit).get_forces()[1, 0] < 0
    assert fit.grades(force_rows(fit.basis, frame)).min() > 3


@pytest.mark.parametrize("spoil", ["overlap", "nan", "dilute"])
def test_a_wild_frame_is_never_trusted(truth, spoil):
    frame = molecules(106, 0.03)
    Grader(truth, 3.0)(frame)
    if spoil == "overlap":
        frame.set_distance(0, 1, 1.0, mic=True)
    elif spoil == "nan":
        frame.positions[0] = np.nan
    else:
        frame.set_cell(3 * frame.cell.array)
    with pytest.raises(LeftTrustedRegion):
        Grader(truth, 1e9)(frame)


def test_a_bond_that_opens_after_lasting_makes_its_frame_worth_more(truth):
    frame, grader = molecules(107, 0.02), Grader(truth, 1e9)
    for _ in range(4):
        grader(frame)
    frame.set_distance(0, 1, 3.0, mic=True)
    grader(frame)
    grader(frame)
    assert [x.breaking for x in grader.frames] == [False] * 4 + [True, False]
    assert grader.frames[4].worth > 2 * grader.frames[5].worth


def test_phases_are_told_apart():
    frame = molecules(108, 0.05)
    assert phase_of(frame) == "molecular"
    assert phase_of(scaled_to_density(frame, 0.4)) == "network"  # no molecule is left


def test_a_potential_is_stored_whole_and_damage_is_named(pupil):
    again = Potential.unpacked(packed := pupil.packed(), "file")
    assert again.coefficients == pytest.approx(pupil.coefficients, rel=1e-9)
    assert (again.labels, again.volumes_A3) == (pupil.labels, pupil.volumes_A3)
    broken = replace(pupil, right_hand_side=pupil.right_hand_side * np.nan).packed()
    for content in (b"", b"text", packed[:-100], broken):
        with pytest.raises(InputError, match="file is no potential"):
            Potential.unpacked(content, "file")
