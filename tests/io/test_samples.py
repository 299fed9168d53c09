"""Files in the manner of other programs, against values found without our code.

The diffusion coefficients are NumPy's, on the unwrapped random walks that the files were made from.
"""

import numpy as np
import pytest

from aimd_flows.errors import InputError
from aimd_flows.postprocessing.fit_sources import gather
from aimd_flows.structures import density_g_cm3, load_structure
from aimd_flows.views.analysis import analysis_text

WALK_CM2_S = pytest.approx(9.8727e-06, rel=1e-4)
P4_G_CM3 = pytest.approx(0.4018, abs=1e-4)  # four P atoms in a cube of 8 Å
KELVIN = pytest.approx(1168.13, abs=0.01)  # Σ m v² / (3N − 3) k


def labels(name):
    (source,) = gather([name], None, 0.0, print)
    return source.frames


def test_a_half_full_site_is_refused(samples, analysed):
    samples("cif-partial-in-analyze")
    for door in (analysed, load_structure):
        with pytest.raises(InputError, match="half.cif: it has partly occupied sites"):
            door("half.cif")


def test_the_setting_in_a_space_groups_name_counts(samples, analysed):
    samples("cif-setting")
    silicon = analysed("silicon.cif", coordination="2.8A")
    assert (silicon["atoms"], silicon["coordination"]) == (8, 4)
    assert silicon["density_g_cm3"] == pytest.approx(2.329, abs=1e-3)
    assert len(load_structure("silicon.cif").atoms) == 8
    assert analysed("black-p.cif", coordination="2.5A")["coordination"] == 3
    distances = np.sort(load_structure("black-p.cif").atoms.repeat(2).get_all_distances(True)[0])
    assert distances[1:4] == pytest.approx([2.224, 2.224, 2.244], abs=1e-3)


@pytest.mark.parametrize(
    ("cell", "density"), [(None, 0.4344), ("run-1.cell", 0.4344), ("8", 0.4018)]
)
def test_cp2ks_cells_are_found_or_given(samples, analysed, cell, density):
    samples("cp2k-cell-file")
    found = analysed("run-pos-1.xyz", cell=cell)
    assert found["density_g_cm3"] == pytest.approx(density, abs=1e-4)
    assert found["potential_energy_eV_per_atom"] == pytest.approx(-26.1 * 27.211386 / 4)
    assert ("run-1.cell" in analysis_text(found)) == (cell != "8")


@pytest.mark.parametrize("frames", [None, ":22"])
@pytest.mark.parametrize("name", ["run.lammpstrj", "XDATCAR"])
def test_the_whole_frames_before_a_cut_are_used(samples, analysed, name, frames):
    samples("cut-last-frame")
    found = analysed(name, elements="P", timestep="200fs", frames=frames)
    assert (found["frames"], found["diffusion_cm2_s"]) == (22, WALK_CM2_S)
    assert f"skipped: {name}: its last frame is cut short" in analysis_text(found)


@pytest.mark.parametrize("name", ["cp2k.dcd", "other.dcd"])
def test_a_dcd_needs_its_elements(samples, analysed, name):
    samples("dcd")
    with pytest.raises(InputError, match="names no elements. Give --elements"):
        analysed(name, cell="8", timestep="200fs")
    found = analysed(name, elements="P", timestep="200fs")
    assert (found["atoms"], found["elements"], found["density_g_cm3"]) == (4, ["P"], P4_G_CM3)
    assert found["diffusion_cm2_s"] == WALK_CM2_S


@pytest.mark.parametrize("name", ["nep.xyz", "mace.xyz"])
def test_training_sets_are_read_under_their_own_names(samples, name):
    samples("fit-label-names")
    frames = labels(name)
    assert (len(frames), frames[0].get_potential_energy()) == (12, -42.5172)
    assert frames[0].get_forces()[0].tolist() == [-0.980, 1.227, -0.201]


def test_gpumds_times_velocities_and_pressure(samples, analysed):
    samples("gpumd-vel-time")
    found = analysed("dump.xyz")
    assert (found["frame_interval_fs"], found["temperature_K"]) == (200, KELVIN)
    pressure = (3.2 + 4 * 8.617333e-5 * 1168.13) / 512 * 160.21766  # virial and ideal gas
    assert found["pressure_GPa"] == pytest.approx(pressure, rel=1e-5)


@pytest.mark.parametrize("cell", [None, "5.43"])
def test_ipis_lengths_are_in_bohr(samples, analysed, cell):
    samples("ipi-bohr")
    found = analysed("run.pos_0.xyz", cell=cell, coordination="2.8A")
    assert (found["coordination"], found["density_g_cm3"]) == (4, pytest.approx(2.3303, abs=1e-4))


def test_lammps_data_files_get_their_elements_from_their_masses(samples, analysed):
    samples("lammps-data-refused")
    atoms, notes = load_structure("si.data")
    assert (str(atoms.symbols), density_g_cm3(atoms)) == ("Si8", pytest.approx(2.3303, abs=1e-4))
    assert any("1 = Si" in note for note in notes)
    found = analysed("si.lmp")
    assert (found["atoms"], found["density_g_cm3"]) == (8, pytest.approx(2.3303, abs=1e-4))
    assert found["reading"]["files"] == [{"path": "si.lmp", "format": "lammps-data", "frames": 1}]


def test_a_dump_has_no_energy(samples, analysed):
    samples("lammps-dump-zero-energy")
    found = analysed("run.lammpstrj", ensemble="nvt", temperature="600K")
    assert found["frames"] == 12
    assert not [key for key in found if key.startswith(("potential_energy", "heat_capacity"))]
    with pytest.raises(InputError, match="frame 1 has no finite `energy`"):
        labels("run.lammpstrj")


def test_a_dump_in_real_units(samples, analysed):
    samples("lammps-real-units")
    assert analysed("run.lammpstrj", elements="P")["temperature_K"] == KELVIN
    with pytest.raises(InputError, match="its units are `real`"):
        analysed("run.lammpstrj", elements="P", units="metal")


def test_lammps_xyz_has_types_for_names(samples, analysed):
    samples("lammps-xyz-types")
    found = analysed("dump.xyz", elements="P", cell="8", timestep="200fs")
    assert found["diffusion_cm2_s"] == WALK_CM2_S
    with pytest.raises(InputError, match="1 atom type.*--elements"):
        analysed("dump.xyz")


@pytest.mark.parametrize(
    ("folder", "name", "interval_fs"),
    [
        ("other-formats-refused", "run.gro", 200),
        ("other-formats-refused", "run.pdb", None),
        ("other-formats-refused", "cp.pos", 200),
        ("other-formats-refused", "OUTCAR", None),
        ("xdatcar-variants", "XDATCAR_labels", None),
        ("xdatcar-variants", "XDATCAR_hash", None),
        ("xdatcar-variants", "XDATCAR_touching", None),
    ],
)
def test_three_frames_of_four_atoms(samples, analysed, read, folder, name, interval_fs):
    samples(folder)
    options = {"elements": "P"} if name == "cp.pos" else {}
    found = analysed(name, **options)
    assert (found["frames"], found["atoms"], found["elements"]) == (3, 4, ["P"])
    assert (found["density_g_cm3"], found["frame_interval_fs"]) == (P4_G_CM3, interval_fs)
    first = read(name, **options)[0][0]
    assert first.get_positions(wrap=True)[1] == pytest.approx([4.374, 4.926, 0.812], abs=5e-3)


@pytest.mark.parametrize(
    ("name", "options"), [("run-pos-1.xyz", {"cell": "8"}), ("run.lammpstrj", {"elements": "P"})]
)
def test_a_files_own_times_count(samples, analysed, name, options):
    samples("own-clock-ignored")
    found = analysed(name, **options)
    assert (found["frame_interval_fs"], found["diffusion_cm2_s"]) == (200, WALK_CM2_S)
    with pytest.raises(InputError, match="--timestep: the frames say that they are 200 fs apart"):
        analysed(name, timestep="2fs", **options)


@pytest.mark.parametrize(
    "names", ["joined.lammpstrj", "run-pos-1.xyz", "part1.lammpstrj part2.lammpstrj"]
)
def test_frames_that_a_restart_repeats_count_once(samples, analysed, names):
    samples("restart-repeats")
    found = analysed(*names.split(), elements="P", cell="8", timestep="200fs")
    assert (found["frames"], found["diffusion_cm2_s"]) == (30, pytest.approx(1.2042e-05, rel=1e-4))
    assert "that a restart repeats" in found["reading"]["skipped"][0]


def test_a_start_is_not_made_of_hydrogen_for_want_of_elements(samples):
    samples("structure-dump-types")
    with pytest.raises(InputError, match="structure.file: .* no elements.*structure.elements"):
        load_structure("last.lammpstrj")
    assert str(load_structure("last.lammpstrj", elements=["Si"]).atoms.symbols) == "Si8"


def test_a_changing_interval_gives_no_diffusion(samples, analysed):
    samples("uneven-dump-interval")
    found = analysed("run.lammpstrj", elements="P", timestep="200fs")
    assert "diffusion_cm2_s" not in found
    assert any("The time between frames changes" in what for what in found["missing"])
    with pytest.raises(InputError, match="100 to 400 steps apart.*--md-step"):
        analysed("run.lammpstrj", elements="P", timestep="200fs", frames="20:")
    later = analysed("run.lammpstrj", elements="P", md_step="2fs", frames="20:")
    assert later["frame_interval_fs"] == 800


def test_a_force_fields_steps_are_analysed_but_not_learned(samples, analysed):
    samples("vasprun-ml-steps")
    found = analysed("vasprun.xml")
    assert (found["frames"], found["frame_interval_fs"]) == (10, 2)
    assert found["density_g_cm3"] == pytest.approx(2.4569, abs=1e-4)
    assert [frame.cell[0, 0] for frame in labels("vasprun.xml")] == [3.3, 3.34, 3.46]


def test_blank_lines_part_an_old_xdatcars_frames(samples, analysed):
    samples("xdatcar-blank-separators")
    found = analysed("XDATCAR", timestep="200fs")
    assert (found["frames"], found["diffusion_cm2_s"]) == (22, WALK_CM2_S)
