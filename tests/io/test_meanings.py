"""Units, signs, elements and symmetry, against the programs themselves or known values."""

import ase.calculators.lj
import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.spacegroup import crystal
from scipy.io import netcdf_file

from aimd_flows.engines.lammps import library
from aimd_flows.errors import InputError
from aimd_flows.io import read_structure
from aimd_flows.postprocessing.fit_sources import gather
from aimd_flows.structures import load_structure

CUBE = 'Lattice="5 0 0 0 5 0 0 0 5"'
PAIR = "Si 0 0 0 1 0 0\nSi 2.3 0 0 -1 0 0\n"


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def labels(path):
    (source,) = gather([str(path)], None, 0.0, print)
    return source.frames


@pytest.mark.parametrize(("style", "eV", "fs"), [("metal", 1, 1e-3), ("real", 23.060548, 1)])
def test_what_lammps_writes_gives_what_lammps_says(tmp_path, read, analysed, style, eV, fs):
    pytest.importorskip("lammps")
    program = library.start()
    program.commands_string(f"""
        units {style}
        lattice fcc 5.1
        region box prism 0 2 0 2 0 2 0.5 -0.5 0
        create_box 1 box
        create_atoms 1 box
        mass 1 39.948
        pair_style lj/cut 6
        pair_coeff 1 1 {0.0104 * eV} 3.4
        velocity all create 300 1
        timestep {2 * fs}
        fix 1 all nve
        thermo 5
        thermo_style custom temp pe press pxx pyy pzz pxy pxz pyz
        dump 1 all custom 5 {tmp_path}/told id mass xs ys zs vx vy vz fx fy fz
        dump_modify 1 units yes time yes
        dump 2 all extxyz 5 {tmp_path}/ext
        dump_modify 2 element Ar
        dump 3 all custom 5 {tmp_path}/untold id type element x y z vx vy vz
        run 10
        write_data {tmp_path}/data
    """)
    kelvin, pressure, energy = map(program.get_thermo, ("temp", "press", "pe"))
    xx, yy, zz, xy, xz, yz = (
        program.get_thermo(f"p{x}") for x in ("xx", "yy", "zz", "xy", "xz", "yz")
    )
    program.close()
    # Only some versions write the pressure themselves.
    tensor = f'Stress="{xx} {xy} {xz} {xy} {yy} {yz} {xz} {yz} {zz}" Properties'
    (tmp_path / "ext").write_text((tmp_path / "ext").read_text().replace("Properties", tensor))
    untold = {"units": style, "elements": "Ar"}
    for name, options in {"told": {}, "ext": {}, "untold": untold}.items():
        found = analysed(tmp_path / name, frames="2:", **options)
        assert (found["elements"], found["atoms"]) == (["Ar"], 32)
        assert found["temperature_K"] == pytest.approx(kelvin, rel=1e-4)
    assert analysed(tmp_path / "data")["temperature_K"] == pytest.approx(kelvin, rel=1e-4)
    told, ext = (read(tmp_path / name)[0] for name in ("told", "ext"))
    assert [x.info["time_fs"] for x in told + ext] == pytest.approx([0, 10, 20] * 2)
    assert told[2].cell.array == pytest.approx(ext[2].cell.array)
    assert ext[2].get_potential_energy() == pytest.approx(energy / eV, rel=1e-5)
    atoms = ext[2].copy()
    atoms.calc = ase.calculators.lj.LennardJones(sigma=3.4, epsilon=0.0104, rc=6)
    assert ext[2].get_forces() == pytest.approx(atoms.get_forces(), abs=1e-4)
    assert ext[2].get_stress() == pytest.approx(atoms.get_stress(), abs=1e-6)
    in_bar = -ext[2].get_stress(include_ideal_gas=True)[:3].mean() / units.bar
    assert in_bar == pytest.approx(pressure * (1.01325 if style == "real" else 1), rel=1e-4)
    doubted = "Give --units real" in read(tmp_path / "untold", elements="Ar")[1]
    assert doubted == (style == "real")


@pytest.mark.parametrize(
    "keys",
    [
        'energy=-8 stress="-0.1 0 0 0 -0.2 0 0 0 -0.3"',
        'Energy=-8 Virial="12.5 0 0 0 25 0 0 0 37.5"',
        'dft_energy=-8 dft_virial="12.5 0 0 0 25 0 0 0 37.5"',
        'REF_energy=-8 REF_stress="-0.1 -0.2 -0.3 0 0 0"',
        'energy=-8 stress="0.1 0 0 0 0.2 0 0 0 0.3" virial="12.5 0 0 0 25 0 0 0 37.5"',
        'energy=-0.29399458 energy-unit=hartree stress="-16.021766 -32.043532 -48.065299 0 0 0" '
        "stress-unit=GPa",
    ],
)
def test_every_spelling_of_a_label_means_the_same(write, keys):
    path = write(
        "a.xyz", f"2\n{CUBE.lower()} properties=species:S:1:pos:R:3:force:R:3 {keys}\n{PAIR}"
    )
    (label,) = labels(path)
    assert label.get_potential_energy() == pytest.approx(-8)
    assert label.get_stress() == pytest.approx([-0.1, -0.2, -0.3, 0, 0, 0])


def test_a_models_energy_is_not_paired_with_the_reference_forces(write):
    columns = "Properties=species:S:1:pos:R:3:REF_forces:R:3"
    lone = f"1\n{columns} REF_energy=-1 config_type=IsolatedAtom\nSi 0 0 0 0 0 0\n"
    zeros = 'REF_stress="0 0 0 0 0 0"'
    path = write("a.xyz", f"{lone}2\n{CUBE} {columns} energy=-7 REF_energy=-8 {zeros}\n{PAIR}")
    atom, label = labels(path)
    assert (atom.info["reason"], atom.get_potential_energy()) == ("atom", -1)
    assert label.get_potential_energy() == -8 and "stress" not in label.calc.results


def test_the_placeholders_of_a_dump_that_ase_converted_are_not_data(samples, tmp_path, analysed):
    samples("lammps-dump-zero-energy")
    ase.io.write(path := tmp_path / "zeros.xyz", ase.io.read("run.lammpstrj", ":"))
    assert "potential_energy_eV_per_atom" not in analysed(path)
    with pytest.raises(InputError, match="every frame has an `energy` of zero"):
        labels(path)
    samples("structure-dump-types")
    for name in ("hydrogen.xyz", "hydrogen.traj"):
        atoms = ase.io.read("last.lammpstrj")
        atoms.symbols = "H8" if name.endswith("xyz") else "X8"
        ase.io.write(path := tmp_path / name, atoms)
        with pytest.raises(InputError, match="structure.elements"):
            load_structure(path)
        assert str(load_structure(path, elements=["Si"]).atoms.symbols) == "Si8"


def test_a_column_of_velocities_with_no_unit_is_not_guessed_at(write, read):
    path = write("a.xyz", f"2\n{CUBE} Properties=species:S:1:pos:R:3:vel:R:3\n{PAIR}")
    (frame,), notes = read(path)
    assert not frame.has("momenta") and "`vel`, which has no unit" in notes
    (frame,), _ = read(path, units="metal")
    assert frame.get_velocities()[0, 0] * units.fs == pytest.approx(1e-3)


@pytest.mark.parametrize(
    ("name", "comment", "complaint"),
    [
        ("a-vel-1.xyz", " i = 1, time = 0.5, E = -1.0", "velocities or forces"),
        ("a.xyz", "# CELL(abcABC): 9 9 9 90 90 90 forces{atomic_unit}", "i-PI's forces"),
        ("a.xyz", "# CELL(abcABC): 9 9 9 90 90 90", "names no unit of length"),
    ],
)
def test_what_only_looks_like_positions_in_angstroms_is_refused(
    write, read, name, comment, complaint
):
    with pytest.raises(InputError, match=complaint):
        read(write(name, f"2\n{comment}\n{PAIR}"))


def test_an_ipi_file_with_no_unit_may_be_given_one(write, read):
    path = write("a.xyz", f"2\n# CELL(abcABC): 9 9 9 90 90 90\n{PAIR}")
    (frame,), _ = read(path, units="electron")
    assert (frame.positions[1, 0], frame.cell[0, 0]) == pytest.approx([1.21711, 4.76259], abs=1e-5)


def test_force_fields_names_become_elements(write, read):
    names = [
        ("ALA", "CA"),
        ("SER", "OG"),
        ("SOL", "OW"),
        ("SOL", "HW1"),
        ("CA", "CA"),
        ("QTZ", "SI"),
    ]
    atoms = "".join(
        f"    1{residue:5}{name:>5}    1{n:8.3f}   0.000   0.000  0.5000  0.0000  0.0000\n"
        for n, (residue, name) in enumerate(names)
    )
    (frame,), notes = read(write("a.gro", f"x\n6\n{atoms}9 9 9\n"))
    assert list(frame.symbols) == ["C", "O", "O", "H", "Ca", "Si"] and "CA = C," in notes
    assert frame.get_velocities()[:, 0] * units.fs == pytest.approx(0.005)  # 0.5 nm/ps
    (frame,), _ = read(write("a.xyz", "3\n\nFe1 0 0 0\nO_h 2 0 0\nD 3 0 0\n"))
    assert list(frame.symbols) == ["Fe", "O", "H"]
    assert frame.get_masses()[2] == pytest.approx(2.014, abs=1e-3)


def test_elements_may_be_counted_or_taken_from_a_file(samples, write, read):
    samples("dcd")
    named = write("named.xyz", "4\n\nGe 0 0 0\nO 1 0 0\nO 2 0 0\nO 3 0 0\n")
    for given in ("Ge,O3", "GeO3", str(named)):
        assert str(read("other.dcd", elements=given, frames=":1")[0][0].symbols) == "GeO3"
    with pytest.raises(InputError, match="its 4 atoms.* not 2"):
        read("other.dcd", elements="Ge,O")


@pytest.mark.parametrize("mass", ["1.0", "15.035", "40.0"])  # a placeholder, CH3, and Ar or Ca
def test_a_mass_that_is_no_one_elements_names_none(samples, write, mass):
    samples("lammps-data-refused")
    with open("si.data") as file:
        path = write("data.x", file.read().replace("28.085", mass))
    with pytest.raises(InputError, match="structure.elements"):
        read_structure(path)
    weight = read_structure(path, elements=["Si"]).atoms.get_masses()[0]
    assert weight == pytest.approx(28.085 if mass == "1.0" else float(mass))


def test_dl_polys_velocities_are_in_angstroms_per_picosecond(write, read):
    record = "Ar {} 39.948 0.0\n{} 0 0\n5.0 0 0\n9648.533 0 0\n"  # a force of 1 eV/Å
    head = "run\n2 1 2\ntimestep 10 2 2 1 0.001 0.01\n8 0 0\n0 8 0\n0 0 8\n"
    (frame,), _ = read(write("HISTORY", head + record.format(1, 0) + record.format(2, 4)))
    assert frame.get_velocities()[0, 0] * units.fs == pytest.approx(0.005)
    assert frame.get_forces()[0, 0] == pytest.approx(1)


def test_ambers_times_and_scaled_velocities(tmp_path, read):
    with netcdf_file(path := tmp_path / "run.nc", "w", version=2) as file:
        file.Conventions, file.ConventionVersion = "AMBER", "1.0"
        for name, size in {"frame": None, "spatial": 3, "atom": 2}.items():
            file.createDimension(name, size)
        file.createVariable("time", "f", ["frame"])[:] = [0.5, 1.0]
        for name, unit in {"coordinates": "angstrom", "velocities": "angstrom/picosecond"}.items():
            variable = file.createVariable(name, "f", ["frame", "atom", "spatial"])
            variable[:], variable.units = np.arange(12).reshape(2, 2, 3), unit
        variable.scale_factor = np.float64(20.455)
    frames, _ = read(path, elements="Ar")
    assert [frame.info["time_fs"] for frame in frames] == [500, 1000]
    assert frames[0].get_velocities()[0, 1] * units.fs == pytest.approx(0.020455)


def test_a_cp_x_cell_has_its_vectors_in_columns(write, read):
    write("cp.cel", "10 0.1\n10 2 0\n0 10 0\n0 0 10\n")
    write("cp.in", "ATOMIC_SPECIES\nGe 72.6 a\nO 16.0 b\nATOMIC_POSITIONS\nGe 0 0 0\nO 3 0 0\n")
    (frame,), _ = read(write("cp.pos", "10 0.1\n0 0 0\n3 0 0\n"))
    assert frame.cell[1] / units.Bohr == pytest.approx([2, 10, 0])
    assert str(frame.symbols) == "GeO"


def test_pw_x_gives_its_whole_steps_and_their_times(write, read):
    head = """     Program PWSCF v.7.2 starts
     lattice parameter (alat)  =      10.0000  a.u.
     number of atoms/cell      =            2
     number of atomic types    =            1
     celldm(1)=  10.000000  celldm(2)=   0.000000
     crystal axes: (cart. coord. in units of alat)
               a(1) = (   1.000000   0.000000   0.000000 )
               a(2) = (   0.000000   1.000000   0.000000 )
               a(3) = (   0.000000   0.000000   1.000000 )
     site n.     atom                  positions (alat units)
         1           Si  tau(   1) = (   0.0000000   0.0000000   0.0000000  )
         2           Si  tau(   2) = (   0.4000000   0.0000000   0.0000000  )
     Time step             =    20.00 a.u.,  0.9676 femto-seconds
"""
    step = """!    total energy              =     -15.{0}0000000 Ry
     Entering Dynamics:    iteration =     {0}
ATOMIC_POSITIONS (angstrom)
Si 0.0{0} 0.0 0.0
Si 2.2 0.0 0.0
"""
    frames, notes = read(write("md.out", head + "".join(map(step.format, (1, 2, 3)))[:-9]))
    assert [x.info["time_fs"] for x in frames] == pytest.approx([0, 0.9676, 1.9351], abs=1e-4)
    assert [x.positions[0, 0] for x in frames] == [0, 0.01, 0.02]
    assert frames[2].get_potential_energy() == pytest.approx(-15.3 * units.Rydberg)
    assert "a job that did not end" in notes
    frames, notes = read(write("md.out", head + "".join(map(step.format, (4, 5))) + "JOB DONE"))
    assert [x.info["step"] for x in frames] == [4] and "its input's" in notes


def test_vasps_own_outputs_may_be_cut_and_dft_replaces_a_force_fields_step(samples, write, read):
    samples("vasprun-ml-steps")
    with open("vasprun.xml") as file:
        frames, notes = read(write("vasprun.xml", file.read()[:-400]))
    assert len(frames) == 9 and "cut off" in notes
    samples("other-formats-refused")
    with open("OUTCAR") as file:
        whole = "   IBRION =      0\n   POTIM  = 1.5000\n" + file.read()
    frames, notes = read(write("OUTCAR", whole[:-250]))
    assert len(frames) == 2 and "cut short" in notes
    checked = whole[whole.rindex(" direct lattice") :].replace("ML ", "").replace("20.5", "21.0")
    frames, _ = read(write("OUTCAR", f"{whole}  in kB  10.0 20.0 30.0 4.0 5.0 6.0\n{checked}"))
    assert [x.info["time_fs"] for x in frames] == [0, 1.5, 3]
    assert [x.get_potential_energy() for x in frames] == [-20.5, -20.5, -21]
    assert frames[2].get_stress() / units.GPa == pytest.approx([-1, -2, -3, -0.5, -0.6, -0.4])


def test_a_step_that_used_every_iteration_is_no_label(samples, write, analysed):
    samples("vasprun-ml-steps")
    with open("vasprun.xml") as file:
        text = file.read().replace("<parameters>", '<parameters><i name="NELM">2</i>')
    iteration = text[text.index("<scstep>") : text.index("</scstep>")] + "</scstep>"
    path = write("vasprun.xml", text.replace(iteration, 2 * iteration, 1))
    assert [frame.cell[0, 0] for frame in labels(path)] == [3.34, 3.46]
    assert "may not have converged" in analysed(path)["warnings"][0]


def cif(cell, symmetry, *sites):
    tags = [f"length_{x}" for x in "abc"] + [f"angle_{x}" for x in ("alpha", "beta", "gamma")]
    lines = [f"_cell_{tag} {value}" for tag, value in zip(tags, cell, strict=True)]
    loop = [f"_atom_site_{x}" for x in ("label", "fract_x", "fract_y", "fract_z")]
    return "\n".join(["data_x", *lines, symmetry, "loop_", *loop, *sites, ""])


NAME = "_symmetry_space_group_name_H-M"
DIAMOND = [5.431] * 3 + [90] * 3


@pytest.mark.parametrize(
    ("symmetry", "site"),
    [
        (f"{NAME} 'F d -3 m Z'", "SI1 0.125 0.125 0.125"),
        (f"{NAME} 'F d -3 m S'", "Si1 0 0 0"),
        (f"{NAME} Fd-3m", "Si1 0 0 0"),
        ("_space_group_name_Hall '-F 4vw 2vw 3'", "Si1 0.125 0.125 0.125"),
        (f"{NAME} Fd-3m\n_cell_formula_units_Z 8\n_chemical_formula_sum Si", "Si .125 .125 .125"),
        (
            "_space_group_IT_number 227\n_space_group_IT_coordinate_system_code 2",
            "Si .125 .125 .125",
        ),
    ],
)
def test_every_way_to_say_diamond_gives_diamond(write, symmetry, site):
    atoms, notes = read_structure(write("a.cif", cif(DIAMOND, symmetry, site)))
    assert str(atoms.symbols) == "Si8"
    assert np.sort(atoms.get_all_distances(True))[:, 1:5] == pytest.approx(5.431 * 3**0.5 / 4)
    assert any("two origins" in note for note in notes) == symmetry.endswith("Fd-3m")


def test_a_rhombohedral_cell_and_a_cell_that_does_not_fit(write):
    bismuth = cif([4.746] * 3 + [57.23] * 3, f"{NAME} 'R -3 m'", "Bi 0.234 0.234 0.234")
    assert len(read_structure(write("a.cif", bismuth)).atoms) == 2
    with pytest.raises(InputError, match="does not have the symmetry"):
        read_structure(write("a.cif", bismuth.replace("R -3 m", "P 21/c")))


@pytest.mark.parametrize(
    "name", ["a.xyz", "a.traj", "a.cif", "POSCAR", "XDATCAR", "a.gro", "a.pdb", "a.lammps-data"]
)
def test_a_start_has_the_very_numbers_that_ase_reads(tmp_path, name):
    """A stored campaign resumes only if its structure's digest is unchanged."""
    atoms = bulk("NaCl", "rocksalt", a=5.64).repeat((2, 1, 1))
    atoms.rattle(0.1)
    atoms = Atoms("C2O2", atoms.positions, cell=atoms.cell.cellpar(), pbc=True)
    atoms.set_velocities(atoms.positions / 77)
    options = {"masses": True, "velocities": True} if "lammps" in name else {}
    ase.io.write(path := tmp_path / name, atoms, **options)
    ours, theirs = read_structure(path).atoms, ase.io.read(path)
    for key in ("get_atomic_numbers", "get_positions", "get_cell", "get_masses", "get_momenta"):
        assert np.array_equal(getattr(ours, key)(), getattr(theirs, key)()), key


@pytest.mark.parametrize("spread_A", [0, 0.3])  # on a face, rounding decides which side it is
def test_a_cif_that_lists_every_atom_is_read_as_ase_reads_it(tmp_path, spread_A):
    atoms = bulk("NaCl", "rocksalt", a=5.64).repeat(3)
    atoms.rattle(spread_A)
    ase.io.write(path := tmp_path / "a.cif", atoms, wrap=False)
    assert read_structure(path).atoms == ase.io.read(path)


def test_a_cif_that_ase_reads_rightly_keeps_its_order_of_atoms(write):
    cell = [4.594, 4.594, 2.959, 90, 90, 90]
    path = write("a.cif", cif(cell, f"{NAME} 'P 42/m n m'", "Ti1 0 0 0", "O1 0.305 0.305 0"))
    rutile = crystal("TiO", [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=cell)
    assert read_structure(path).atoms == rutile


def test_a_format_may_be_named(samples, write, read):
    samples("other-formats-refused")
    with open("run.gro") as file:
        path = write("frames.txt", file.read())
    with pytest.raises(InputError, match="--format takes castep-md, cif"):
        read(path)
    assert len(read(path, format="GRO")[0]) == 3
    with pytest.raises(InputError, match="^structure.format: 'grow' is not known"):
        load_structure(path, "grow")
