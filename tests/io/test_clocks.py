"""Restarts, cuts and clocks, in each format that can have them."""

import bz2
import gzip
import lzma
import struct
import zlib

import ase.io
import chemfiles
import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.emt import EMT
from ase.md import VelocityVerlet

from aimd_flows.errors import InputError
from aimd_flows.io.writing import writer_for

BOHR = units.Bohr


def places(step, branch=0.0):
    """Two atoms, of which the first tells the step and the second which attempt this was."""
    return np.array([[1 + step / 1000, 1.25, 1.25], [3.125, 3.125, 3.125 + branch]])


def rows(prefixes, numbers, form="{:.6f}"):
    return "".join(
        f"{prefix} {' '.join(map(form.format, row))}\n"
        for prefix, row in zip(prefixes, numbers, strict=True)
    )


def xyz(comment, scale=1.0):
    return lambda step, x: (
        f"2\n{comment.format(step=step, fs=2.0 * step)}\n" + rows("PP", x / scale)
    )


def dump(step, x):
    return (
        f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n"
        "0 8\n0 8\n0 8\nITEM: ATOMS id element x y z\n" + rows(["1 P", "2 P"], x)
    )


def xdatcar(step, x):
    head = f"run\n1.0\n8 0 0\n0 8 0\n0 0 8\nP\n2\nDirect configuration= {step}\n"
    return head + rows("  ", x / 8, "{:.8f}")


def gro(step, x):
    atoms = "".join("    1PHO      P    1{:10.5f}{:10.5f}{:10.5f}\n".format(*r) for r in x / 10)
    return f"run t= {step / 500:.5f} step= {step}\n2\n{atoms}   0.80000   0.80000   0.80000\n"


def pdb(step, x):
    atom = "ATOM      1  P   PHO A   1    {:8.3f}{:8.3f}{:8.3f}  1.00  0.00           P\n"
    atoms = "".join(atom.format(*row) for row in x)
    return f"TITLE     run t= {step / 500:.5f} step= {step}\nMODEL\n{atoms}ENDMDL\n"


def cp(step, x):
    return f"{step} {step / 500:.8f}\n" + rows("  ", x / BOHR, "{:.8E}")


def castep(step, x):
    cell = rows("   ", 8 / BOHR * np.eye(3)).replace("\n", " <-- h\n")
    atoms = rows(["P 1", "P 2"], x / BOHR).replace("\n", " <-- R\n")
    return f" {2 * step / 0.024188843:.8E}\n -1.0 -1.0 0.0 <-- E\n{cell}{atoms}\n"


def history(step, x):
    records = [f"P {n + 1} 30.974 0.0\n" + rows(" ", [x[n]]) for n in (1, 0)]
    return f"timestep {step} 2 0 1 0.002\n8 0 0\n0 8 0\n0 0 8\n" + "".join(records)


IPI = (
    "# CELL(abcABC): 8 8 8 90 90 90 Step: {step} Bead: 0 positions{{atomic_unit}} cell{{angstrom}}"
)
WRITERS = {
    "run.extxyz": xyz('Lattice="8 0 0 0 8 0 0 0 8" step={step} time_fs={fs}'),
    "cp2k.xyz": xyz(" i = {step}, time = {fs:.3f}, E = -13.0"),
    "gpumd.xyz": xyz('Time={fs:.8f} pbc="T T T" Lattice="8 0 0 0 8 0 0 0 8"'),
    "lammps.xyz": xyz(" Atoms. Timestep: {step}"),
    "ipi.xyz": xyz(IPI, BOHR),
    "run.dump": dump,
    "XDATCAR": xdatcar,
    "run.gro": gro,
    "run.pdb": pdb,
    "cp.pos": cp,
    "run.md": castep,
    "HISTORY": history,
}
ONLY_STEPS = {"lammps.xyz", "ipi.xyz", "run.dump", "XDATCAR"}
each_format = pytest.mark.parametrize("name", WRITERS)


def text(name, steps, branch=0.0):
    return "".join(WRITERS[name](step, places(step, branch)) for step in steps)


@pytest.fixture
def run(tmp_path, read):
    """Each frame's step, attempt and time, and the notes."""

    def run(name, *contents, **options):
        paths = [tmp_path / str(number) / name for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if name in ONLY_STEPS and "timestep" not in options:
            options["md_step"] = "2fs"
        frames, notes = read(*paths, elements="P", **options)
        steps = [round(1000 * frame.positions[0, 0] - 1000) for frame in frames]
        branches = [round(frame.positions[1, 2] - 3.125, 2) for frame in frames]
        return steps, branches, [frame.info.get("time_fs") for frame in frames], notes

    return run


@each_format
@pytest.mark.parametrize("in_one_file", [True, False])
def test_after_a_return_to_a_checkpoint_the_later_frames_count(run, name, in_one_file):
    pieces = text(name, range(0, 600, 100)), text(name, range(300, 800, 100), 0.5)
    steps, branches, times, notes = run(name, *(["".join(pieces)] if in_one_file else pieces))
    assert (steps, branches) == ([*range(0, 800, 100)], [0, 0, 0, 0.5, 0.5, 0.5, 0.5, 0.5])
    assert times == pytest.approx(range(0, 1600, 200), rel=1e-6)
    assert "3 frame(s) that a restart repeats" in notes


@each_format
def test_a_changing_interval_shows_in_the_times(run, name):
    times = run(name, text(name, [0, 100, 200, 600, 1000]))[2]
    assert times == pytest.approx([0, 200, 400, 1200, 2000], rel=1e-6)


@pytest.mark.parametrize("name", sorted(WRITERS.keys() - ONLY_STEPS))
def test_a_timestep_must_agree_with_the_times(run, name):
    assert run(name, text(name, [0, 100, 200]), timestep="0.2ps")[2] == [0, 200, 400]
    with pytest.raises(InputError, match="say that they are 200 fs apart"):
        run(name, text(name, [0, 100, 200]), timestep="2fs")


@each_format
def test_a_file_cut_at_any_byte_gives_only_whole_frames(run, name):
    whole, last = text(name, [0, 100]), text(name, [200], 0.25)
    for length in [*range(1, len(last) - 12, 7), *range(len(last) - 12, len(last) + 1)]:
        steps, branches, _, notes = run(name, whole + last[:length])
        if len(steps) == 3:
            assert (steps[2], branches[2]) == (200, 0.25)
            assert last[length:].strip() in "ENDMDL", last[:length]
        else:
            assert steps == [0, 100] and length < len(last) - 1
            assert "cut short" in notes or not last[:length].strip(), last[:length]


@pytest.mark.parametrize("name", ["run.extxyz", "cp2k.xyz", "run.dump"])
@pytest.mark.parametrize("lost", [5, 40])
def test_a_restart_may_be_appended_to_a_cut_frame(run, name, lost):
    killed = text(name, [0, 100, 200, 300])[:-lost]
    steps, branches, _, notes = run(name, killed + text(name, [200, 300, 400], 0.5))
    assert (steps, branches) == ([0, 100, 200, 300, 400], [0, 0, 0.5, 0.5, 0.5])
    assert "the frame after frame 3 is cut short" in notes


def test_a_compressed_file_that_breaks_off_gives_what_it_holds(run):
    content = text("run.dump", range(0, 900, 100)).encode()
    for module in (gzip, bz2, lzma):
        assert len(run("run.dump", module.compress(content))[0]) == 9
    packer = zlib.compressobj(wbits=31)
    killed = packer.compress(content[:-30]) + packer.flush(zlib.Z_SYNC_FLUSH)
    steps, _, _, notes = run("run.dump", killed)
    assert steps == [*range(0, 800, 100)] and "compressed data breaks off" in notes


def test_a_clock_that_starts_anew_goes_on_and_a_job_that_starts_anew_replaces(run):
    first = text("run.dump", [0, 100, 200])
    reset = "".join(dump(step, places(300 + step)) for step in (0, 100))
    steps, _, times, _ = run("run.dump", first + reset)
    assert (steps, times) == ([0, 100, 200, 300, 400], [0, 200, 400, 600, 800])
    again = text("run.dump", [0]) + text("run.dump", [100, 200, 300], 0.5)
    assert run("run.dump", first + again)[:2] == ([0, 100, 200, 300], [0, 0.5, 0.5, 0.5])


def test_pieces_in_a_shells_order_are_refused_and_a_shuffled_set_is_kept_whole(run):
    with pytest.raises(InputError, match="2/run.dump begins before .*1/run.dump"):
        run("run.dump", *(text("run.dump", [step]) for step in (0, 1000, 200)))
    shuffled = (100 * np.random.default_rng(0).permutation(20)).tolist()
    steps, _, times, _ = run("run.extxyz", text("run.extxyz", shuffled))
    assert (steps, set(times)) == (shuffled, {None})


def test_the_md_step_is_not_taken_for_the_time_between_frames(run):
    content = text("run.dump", [0, 100, 200])
    with pytest.raises(InputError, match="one step 0.02 fs, which is too short.*--md-step"):
        run("run.dump", content, timestep="2fs")
    assert "warning: --timestep" in run("run.dump", content, timestep="5fs")[3]
    assert "makes one step 2 fs" in run("run.dump", content, timestep="200fs")[3]


def test_rounded_times_are_even(tmp_path, analysed):
    comments = (f" i = {n}, time = {n * 0.12094:.3f}, E = -13.0" for n in range(30))
    (path := tmp_path / "run.xyz").write_text("".join(xyz(x)(0, places(0)) for x in comments))
    assert analysed(path)["frame_interval_fs"] == pytest.approx(0.12094, rel=2e-4)


def test_a_blank_line_between_xyz_frames_loses_none(run):
    assert run("cp2k.xyz", "\n".join(text("cp2k.xyz", [n]) for n in (0, 100, 200)))[0][-1] == 200


@pytest.mark.parametrize("suffix", ["xtc", "trr", "dcd"])
def test_binary_files_keep_their_clocks_and_their_whole_frames(tmp_path, run, suffix):
    with chemfiles.Trajectory(str(path := tmp_path / f"run.{suffix}"), "w") as file:
        for step in (0, 100, 200, 300):
            frame = chemfiles.Frame()
            frame.resize(2)
            frame.positions[:], frame.cell = places(step), chemfiles.UnitCell([8, 8, 8])
            frame.step, frame["time"] = step, step / 500
            file.write(frame)
    content, options = path.read_bytes(), {}
    if suffix == "dcd":  # as CP2K leaves it: with no count of frames
        content, options = (
            content[:8] + struct.pack("3i", 0, 0, 100) + content[20:],
            {"md_step": "2fs"},
        )
    steps, _, times, _ = run(path.name, content, **options)
    assert (steps, times) == ([0, 100, 200, 300], pytest.approx([0, 200, 400, 600], rel=1e-6))
    for lost in (4, 30, 70):
        steps, _, _, notes = run(path.name, content[:-lost], **options)
        assert steps == [0, 100, 200] and "cut short" in notes, lost


def test_ases_dynamics_give_their_interval(tmp_path, read):
    atoms = Atoms("Cu2", places(0), cell=[8, 8, 8], calculator=EMT())
    path = tmp_path / "run.traj"
    with VelocityVerlet(atoms, 2 * units.fs, trajectory=str(path), loginterval=3) as dynamics:
        dynamics.run(9)
    assert [frame.info["time_fs"] for frame in read(path)[0]] == [0, 6, 12, 18]
    path.write_bytes(path.read_bytes()[:-20])
    frames, notes = read(path)
    assert len(frames) == 3 and "cut short" in notes


@pytest.mark.parametrize("name", ["t.traj", "t.xyz", "t.extxyz.gz", "t.txt", "t"])
def test_frames_are_written_in_the_format_that_the_name_says(tmp_path, read, name):
    (source := tmp_path / "cp2k.xyz").write_text(text("cp2k.xyz", [0, 100]))
    with (path := tmp_path / name).open("wb") as file:
        writer_for(path)(file, read(source, cell="8")[0])
    frames = ase.io.read(path, ":", "traj" if name == "t.traj" else "extxyz")
    assert [frame.info["time_fs"] for frame in frames] == [0, 200]
    assert frames[1].positions == pytest.approx(places(100))
    assert frames[1].get_potential_energy() == pytest.approx(-13 * units.Hartree)


@pytest.mark.parametrize("name", ["t.dcd", "t.pdb", "XDATCAR", "t.lammpstrj", "t.traj.gz", "t.cif"])
def test_a_name_that_says_another_format_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="names a format that is not written"):
        writer_for(tmp_path / name)
