"""`analyze`, `export` and `check-functional`, as a user runs them."""

import csv
import io
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms

from aimd_flows import Results
from aimd_flows.cli.analysis_options import Request
from aimd_flows.cli.analyze import of_files
from aimd_flows.errors import InputError
from aimd_flows.structures import p4_liquid
from aimd_flows.views.analysis import analysis_text

RUNG = "up_01_1500K_1GPa"
CHEAP = "{xc: lda, basis: gth-szv, cutoff: 30 Ry}"


@pytest.fixture(scope="module")
def cli(shared_program):
    changes = ["--set", "dynamics.production=40 steps", "--set", "ladders.0.pressure=1 GPa"]
    shared_program("run", shared_program.write(), *changes)
    return shared_program


@pytest.fixture
def frames():
    rng = np.random.default_rng(0)
    start, found = p4_liquid(16, 1.5, "cubic", rng), []
    for number in range(40):
        start.positions += rng.normal(0, 0.1, (4, 3)).repeat(4, axis=0) * (number % 8 == 0)
        found.append(start.copy())
        found[-1].rattle(0.02, rng=rng)
        found[-1].wrap()
    return found


def analysed(*files, **options):
    return of_files(Request(list(map(Path, files)), **options)).record()


def numbers(*files):
    """All but the account of the files."""
    return analysed(*files) | {"reading": None}


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_a_rung_is_analysed_as_it_ends_and_its_file_gives_the_same(cli):
    (row,) = cli.json("query", "--campaign", "tiny")
    with Results(cli.home) as results:
        stored = row | results.analysis("tiny", RUNG)
    assert (row["p4_fraction"], row["coordination"], stored["frames"]) == (1, 3, 40)
    assert stored["level_frames"] == 10 and 0.25 <= stored["homo_participation"] <= 1
    own = cli.json(
        "analyze",
        cli.home / row["trajectory"],
        "--frames",
        "2:",
        "--ensemble=npt",
        "--temperature=1500K",
    )
    for key in ("density_g_cm3", "temperature_K", "pressure_GPa", "q6", "compressibility_per_GPa"):
        assert own[key] == pytest.approx(stored[key], rel=1e-5), key
    assert own["model"] == row["model"]
    assert "p4_fraction" in cli("analyze", cli.home / row["trajectory"]).stdout


def test_a_campaign_is_analysed_anew_with_other_choices_and_exported(cli):
    (found,) = cli.json("analyze", "--campaign", "tiny", "--bond", "1.5A", "--r-max", "0.4 nm")
    assert (found["p4_fraction"], found["lone_atoms"], found["options"]["bond_A"]) == (0, 4, 1.5)
    rdf = table(cli("export", "--campaign", "tiny", "--curve", "rdf").stdout)
    assert (len(rdf), list(rdf[0])) == (160, ["rung", "r_A", "g", "g_error", "model"])
    assert len(table(cli("export", "--campaign", "tiny", "--curve", "series").stdout)) == 42
    assert "Did you mean 'rdf'" in cli("export", "--campaign=tiny", "--curve=rfd", status=2).stderr

    command = ["export", "--campaign", "tiny", "--trajectory", "-o", "out.xyz"]
    cli(*command)
    assert "Name a new file" in cli(*command, status=2).stderr
    assert [f.info["step"] for f in ase.io.read(cli.folder / "out.xyz", ":")] == list(range(1, 43))
    cli(*command[:-1], "out.traj")
    assert [f.info["step"] for f in ase.io.Trajectory(cli.folder / "out.traj")] == [*range(1, 43)]


def test_a_task_of_its_own_finds_the_gaps_that_the_run_saw(cli):
    cli("analyze", "--campaign", "tiny", "--levels", "2", "--queue")
    rlaunch = [Path(sys.executable).with_name("rlaunch"), "-l", cli.home / "my_launchpad.yaml"]
    subprocess.run([*rlaunch, "singleshot"], cwd=cli.folder, env=cli.environment, check=True)
    with Results(cli.home) as results:
        gap, series = results.curve("tiny", RUNG, "gap"), results.series("tiny", RUNG)
    assert gap["time_ps"] == pytest.approx([0.013, 0.033])
    assert gap["gap_eV"] == pytest.approx(series["gap_eV"][[12, 32]], abs=5e-3)
    assert (
        "eigenvalues of frame" not in cli("analyze", "--campaign", "tiny", "--levels", "2").stderr
    )
    (found,) = cli.json("analyze", "--campaign", "tiny", "--own-levels")
    assert found["level_frames"] == 10


def test_a_rung_runs_on_for_its_target_error_up_to_the_cap(cli):
    def submit(name, error):
        changes = [
            f"name={name}",
            "ladders=[{temperature: 1500 K}]",
            "dynamics.production=10 steps",
        ]
        changes += [f"dynamics.target_error={error}", "dynamics.max_production=20 steps"]
        cli("submit", cli.write(), *(f"--set={change}" for change in changes))

    submit("capped", "{gap: 0.001 meV}")
    submit("met", "{density: 0.01 g/cm3}")
    capped, met = cli.json("work")
    assert (capped["steps"], capped["planned_steps"], met["steps"]) == (22, 22, 12)
    assert "At max_production, errors were too large or unreliable: gap." in capped["warnings"]


def test_bare_positions_give_what_they_can_and_name_the_options_for_the_rest(frames, tmp_path):
    ase.io.write(tmp_path / "full.xyz", frames)
    ase.io.write(tmp_path / "bare.xyz", frames, format="xyz")
    bare = analysed(tmp_path / "bare.xyz")
    assert "density_g_cm3" not in bare and "rdf" not in bare["curves"] and "p4_fraction" in bare
    for option in ("--cell", "--timestep", "--temperature", "--levels"):
        assert any(option in what for what in bare["missing"]), option
    supplied = analysed(tmp_path / "bare.xyz", cell=str(frames[0].cell[0, 0]), timestep="25 fs")
    full = analysed(tmp_path / "full.xyz", timestep="25 fs")
    assert (supplied["p4_fraction"], supplied["density_g_cm3"]) == pytest.approx((1, 1.5))
    assert supplied["diffusion_cm2_s"] == pytest.approx(full["diffusion_cm2_s"], rel=1e-5)
    assert "vibrational_spectrum" in supplied["curves"]


def test_pieces_with_a_repeated_frame_and_a_new_clock_are_one_run(frames, tmp_path):
    for name, piece in [("whole", frames), ("a", frames[:25]), ("b", frames[24:])]:
        for number, frame in enumerate(piece):
            frame.info["time_fs"] = 5.0 * number
        ase.io.write(tmp_path / f"{name}.traj", piece)
    assert numbers(tmp_path / "a.traj", tmp_path / "b.traj") == numbers(tmp_path / "whole.traj")


def test_overlapping_pieces_count_once_and_misordered_ones_are_warned_of(frames, tmp_path):
    for number, frame in enumerate(frames):
        frame.info["time_fs"] = 5.0 * number
        frame.positions = frames[0].positions + 0.02 * number
    pieces = {"whole": frames, "a": frames[:30], "b": frames[20:], "gap": frames[:9] + frames[10:]}
    for name, piece in pieces.items():
        ase.io.write(tmp_path / f"{name}.traj", piece)
    whole, a, b, gap = (tmp_path / f"{name}.traj" for name in pieces)
    assert numbers(a, b) == numbers(whole)
    assert any("jump at frame 20" in warning for warning in analysed(b, a)["warnings"])
    assert any("changes at frame 9" in what for what in analysed(gap)["missing"])
    with pytest.raises(InputError, match="say that they are 5 fs apart"):
        analysed(whole, timestep="1 fs")


def test_fixed_atoms_have_no_share_in_the_temperature(frames, tmp_path):
    frame = frames[0]
    frame.set_constraint(FixAtoms(range(8)))
    frame.set_velocities(np.random.default_rng(0).normal(0, 0.05, (16, 3)))
    ase.io.write(tmp_path / "fixed.traj", frame)
    assert analysed(tmp_path / "fixed.traj")["temperature_K"] == pytest.approx(
        frame.get_temperature()
    )


def test_a_cpmd_folder_is_read_as_it_is(recorded):
    found = analysed(recorded("bo-nvt"))
    assert (found["frames"], found["p4_fraction"]) == (10, 1)
    assert found["temperature_K"] == pytest.approx(1269.22, abs=0.5)  # as CPMD printed


def test_lammps_types_are_not_taken_for_hydrogen(tmp_path):
    path = tmp_path / "run.lammpstrj"
    path.write_text(
        "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n0 5\n0 5\n0 5\n"
        "ITEM: ATOMS id type x y z\n1 1 0 0 0\n2 2 1.7 0 0\n"
    )
    with pytest.raises(InputError, match="--elements"):
        analysed(path)
    density = (72.63 + 15.999) * 1.66054 / 125
    assert analysed(path, elements="Ge,O")["density_g_cm3"] == pytest.approx(density, rel=1e-4)


def test_levels_of_a_file_show_a_lone_molecules_localised_states(tmp_path):
    dimer = [[0, 0, 0], [1.9, 0, 0]]
    pair = Atoms("P2N2", [*dimer, [1, 4, 3.5], [2.1, 4, 3.5]], cell=[7, 8, 7], pbc=True)
    ase.io.write(tmp_path / "pair.xyz", pair[[0, 2, 1, 3]])
    found = analysed(tmp_path / "pair.xyz", levels=1, engine=CHEAP, temperature="300 K")
    assert (found["electrons"], found["levels_engine"]) == (20, "pyscf, lda")
    assert "LDA" in found["levels_model"].upper() and "gth-szv" in found["levels_model"].lower()
    assert f"levels_model: {found['levels_model']}" in analysis_text(found)
    assert found["homo_participation"] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cell": "5,5"}, "--cell: '5,5' is not a cell"),
        ({"cell": "0.5"}, "Check the unit"),
        ({"timestep": "2"}, "--timestep: 2 needs a unit"),
        ({"bond": "28 A"}, "--bond: give at most 5 A"),
        ({"coordination": "smoth"}, "--coordination: give first-minimum"),
        ({"frames": "-3:"}, "--frames"),
        ({"frames": "90:"}, "no frames"),
        ({"equilibration": "1 ps"}, "Add --timestep"),
        ({"equilibration": "1 ps", "timestep": "1 fs"}, "lasts only 0.04 ps"),
        ({"ensemble": "npt", "temperature": "9 K"}, "the volume never changes"),
        ({"levels": 1}, "give --temperature"),
        ({"levels": 1, "temperature": "9 K", "engine": "vasp"}, "vasp"),
    ],
)
def test_bad_options_are_named(frames, tmp_path, options, message):
    ase.io.write(tmp_path / "run.xyz", frames)
    with pytest.raises(InputError, match=message):
        analysed(tmp_path / "run.xyz", **options)


def test_a_file_that_was_cut_short_gives_its_whole_frames(frames, tmp_path):
    path = tmp_path / "run.xyz"
    ase.io.write(path, frames)
    whole = path.read_text()
    path.write_text(whole[:-200])
    found = analysed(path)
    assert found["frames"] == 39 and "cut short" in found["reading"]["skipped"][0]
    path.write_text(whole[:-200] + "?" + whole[-199:])
    with pytest.raises(InputError, match="frame 40 cannot be read.*--frames :39"):
        analysed(path)
    assert analysed(path, frames=":39")["frames"] == 39


def test_blyp_p4_has_the_published_bond_and_frequencies(program):
    found = program.json("check-functional")
    assert found["bond_A"] == pytest.approx(2.22, abs=0.02)
    frequencies = [mode["frequency_per_cm"] for mode in found["modes"]]
    assert frequencies == pytest.approx([346, 432, 572], rel=0.05)
