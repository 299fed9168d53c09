"""Molecules that are built to order."""

import numpy as np
import pytest
from ase import Atoms
from scipy.spatial.transform import Rotation

from aimd_flows.analysis.liquid import analyse_frames
from aimd_flows.analysis.molecular_fractions import molecular_fractions
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.trajectory import load_trajectory

KINDS = (
    *("lone_atoms", "dimers", "triangles", "butterflies", "butterfly_chains"),
    *("larger_clusters", "other_small_clusters"),
)
# A hinge along y, and wing tips 3.2 Å apart along x.
BUTTERFLY = np.array([[0, -1.1, 0], [0, 1.1, 0], [-1.6, 0, 1.03], [1.6, 0, 1.03]])


def phosphorus(*parts, side=40.0):
    positions = np.concatenate(parts)
    return Atoms(f"P{len(positions)}", positions, cell=np.eye(3) * side, pbc=True)


def line(count):
    return np.outer(np.arange(count), [2.2, 0, 0])


def test_one_of_each_kind_across_the_cells_corner(analyse, p4):
    chain = np.concatenate([BUTTERFLY + [5.4 * n, 0, 0] for n in range(3)])
    parts = [p4, line(1), line(2), p4[:3], BUTTERFLY, chain, line(5), line(3)]
    places = [[0, 7 * (n % 4), 9 * (n // 4)] for n in range(len(parts))]
    values = analyse(phosphorus(*map(np.add, parts, places, strict=True))).values
    assert values["p4_fraction"] == pytest.approx(4 / 34)
    assert [values[kind] for kind in KINDS] == [1] * 7
    assert (values["longest_butterfly_chain"], values["largest_cluster_atoms"]) == (3, 12)
    assert values["spanning_fraction"] == 0


def test_contacts_break_no_molecule_and_make_no_cluster(analyse, p4):
    touching = -p4 + p4[0] * (2 + 2.4 / np.linalg.norm(p4[0]))
    values = analyse(phosphorus(p4, touching)).values
    assert (values["p4_fraction"], values["largest_cluster_atoms"]) == (1, 0)
    capping = -p4[:1] * 1.9  # within a bond of all three atoms of a face
    values = analyse(phosphorus(p4, capping)).values
    assert (values["p4_fraction"], values["lone_atoms"]) == (0.8, 1)


@pytest.mark.parametrize(("side", "spans"), [(11.0, 1), (12.0, 0)])
def test_a_chain_spans_the_cell_only_if_it_meets_its_image(analyse, side, spans):
    values = analyse(phosphorus(line(5) - 3, side=side)).values
    assert (values["spanning_fraction"], values["larger_clusters"]) == (spans, 1)


def test_two_atoms_bonded_round_a_tiny_cell_are_no_dimer(analyse):
    values = analyse(Atoms("P2", line(2), cell=[4.4, 9, 9], pbc=True)).values
    assert (values["spanning_fraction"], values["dimers"]) == (1, 0)


def test_survival_ignores_a_brief_opening_and_times_new_molecules(analyse, p4):
    def frame(n):
        flickers = BUTTERFLY if n in (10, 11, 99) else p4
        breaks = p4 if n < 40 else line(4)
        forms = p4 if 20 <= n < 30 or 60 <= n < 75 else line(4)
        return phosphorus(flickers, breaks + 10, forms + 20)

    report = analyse(map(frame, range(100)), every_fs=10)
    values, series = report.values, report.curves["new_p4_lifetimes"]
    assert (values["original_p4"], values["original_p4_left"], values["new_p4"]) == (2, 1, 2)
    assert (values["first_p4_break_ps"], values["last_p4_break_ps"]) == (0.4, None)
    assert series["lifetime_ps"] == pytest.approx([0.10, 0.15])
    assert values["new_p4_lifetime_ps"] == pytest.approx(0.125)


def test_rotational_diffusion_of_wrapped_molecules_decays_as_debye_says(analyse, p4):
    rng, rate_per_fs = np.random.default_rng(0), 1e-3
    centres = 7.0 * np.indices((3, 3, 3)).reshape(3, -1).T
    turns, frames = Rotation.random(27, random_state=0), []
    for _ in range(600):
        turns = Rotation.from_rotvec(rng.normal(0, np.sqrt(2 * rate_per_fs * 30), (27, 3))) * turns
        places = centres[:, None] + p4 @ turns.as_matrix().swapaxes(1, 2)
        frames.append(phosphorus(*places % 21.0, side=21.0))
    values = analyse(frames, every_fs=30, k_max_per_A=1).values
    assert values["p4_rotation_time_error_ps"] < 0.04
    assert values["p4_rotation_time_ps"] == pytest.approx(
        1 / (2 * rate_per_fs) / 1000, abs=3 * values["p4_rotation_time_error_ps"]
    )


def test_random_orientations_show_no_order_and_facing_ones_the_most(analyse, p4):
    centres = 6.2 * np.indices((3, 3, 3)).reshape(3, -1).T
    turns = Rotation.random(27 * 160, random_state=0).as_matrix().reshape(160, 27, 3, 3)
    frames = [phosphorus(*centres[:, None] + p4 @ matrices, side=18.6) for matrices in turns]
    report = analyse(frames, k_max_per_A=1)
    orientation, centres_rdf = report.curves["p4_orientation"], report.curves["p4_centres_rdf"]
    for kind in ("face_to_face", "apex_to_apex", "apex_to_face"):
        assert abs(report.values[f"{kind}_excess"]) < 3.5 * report.values[f"{kind}_excess_error"]
        assert orientation[kind][7:18] == pytest.approx(1, abs=0.15)
    first_shell = (centres_rdf["g"] * centres_rdf["r_A"] ** 2)[centres_rdf["r_A"] < 7].sum()
    assert 4 * np.pi * 0.1 * first_shell / 6.2**3 == pytest.approx(6, rel=1e-3)

    facing = analyse(phosphorus(p4, -p4 - 5 * p4[0] / np.linalg.norm(p4[0]))).values
    assert facing["face_to_face_excess"] - facing["apex_to_apex_excess"] == pytest.approx(1 - 1 / 3)


def test_one_frames_p4_fraction_is_that_of_the_whole_analysis(ready_labels):
    frames = [x for x in ready_labels("phosphorus") if len(x) == 32][::12]
    series = analyse_frames(load_trajectory(frames), Options(k_max_per_A=1))[1]["p4_fraction"]
    assert [molecular_fractions(x)["p4_fraction"] for x in frames] == series.tolist()
    assert np.ptp(series) > 0.5 and molecular_fractions(Atoms("C4", cell=[9] * 3)) == {}
