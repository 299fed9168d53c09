"""Settings, pseudopotentials and the inputs written from them. No CPMD is needed."""

import re
from itertools import product

import numpy as np
import pytest
from ase import Atoms, units

from aimd_flows.campaigns.plan import load_spec, make_plan
from aimd_flows.engines.cpmd import physics, pseudopotentials
from aimd_flows.engines.cpmd.engine import CPMDEngine
from aimd_flows.engines.cpmd.input_reader import read_md_input
from aimd_flows.engines.cpmd.inputs import Inputs
from aimd_flows.engines.cpmd.layout import Layout
from aimd_flows.engines.cpmd.settings import CPMDBlock, Settings
from aimd_flows.engines.cpmd.state import State
from aimd_flows.errors import InputError, RunError
from aimd_flows.studies.ladder.runs.start import starting_atoms

CP = "engine={name: cpmd, method: cp, cutoff: 25 Ry}"
CP_STEP = "dynamics.timestep=5 a.u."


def dynamics_input(spec):
    rung = make_plan(spec).rungs[0]
    conditions = rung.stages(spec.dynamics)[-1][1]
    inputs = Inputs.first(Settings(**without_name(spec)), starting_atoms(spec, rung), conditions)
    return inputs, inputs.dynamics(conditions, 60, inputs.continuation(conditions.ensemble), 0.0044)


def without_name(spec):
    return {key: value for key, value in spec.engine.items() if key != "name"}


def below(keyword, text):
    return [float(x) for x in re.search(rf"^ *{keyword}\n(.*)", text, re.MULTILINE)[1].split()]


@pytest.fixture
def library(tmp_path, monkeypatch):
    folder = tmp_path / "my library"
    folder.mkdir()
    for xc in ("blyp", "pbe"):
        generated = pseudopotentials.choose("P", xc, "gth", None)
        (folder / f"P_{xc}.psp").write_bytes(pseudopotentials.contents("P", xc, generated))
    monkeypatch.setenv("PP_LIBRARY_PATH", str(folder))
    return folder


def test_npt_input_says_what_an_input_that_ran_said(load, recorded, tmp_path):
    structure = "structure={builder: p4-liquid, atoms: 8, density: 1.56 g/cm3}"
    pressure, offset = "ladders.0.pressure=2.2 GPa", "engine.offset_kinetic_pressure=false"
    _, ours = dynamics_input(load(CP, CP_STEP, structure, pressure, offset))
    theirs = (recorded("cp-npt-continued") / "cpmd.inp").read_text()
    keywords = ["EMASS", "TIMESTEP", "MAXSTEP", "NOSE IONS", "NOSE ELECTRONS", "NOSE CELL"]
    for keyword in [*keywords, "SPLINE RANGE", "SYMMETRY", "CUTOFF", "CONSTANT CUTOFF", "PRESSURE"]:
        assert below(keyword, ours) == pytest.approx(below(keyword, theirs)), keyword
    for keyword in ("CELL", "REFERENCE CELL"):
        assert below(keyword, ours)[0] * units.Bohr == pytest.approx(
            below(keyword, theirs)[0], 1e-5
        )


def test_the_barostat_is_given_the_target_less_the_ideal_gas(load):
    inputs, text = dynamics_input(load(CP, CP_STEP))
    ideal_kbar = 4 * 1.380649e-23 * 1500 / (inputs.atoms.cell.volume * 1e-30) / 1e8
    assert below("PRESSURE", text) == pytest.approx([10 - ideal_kbar], abs=1e-3)


@pytest.mark.parametrize(
    ("method", "ensemble"),
    [*product(["cp", "bo", "free-energy"], ["nve", "nvt"]), ("cp", "npt"), ("bo", "npt")],
)
def test_an_input_reads_back_as_what_was_asked(load, tmp_path, method, ensemble):
    held = "pressure: 3 GPa" if ensemble == "npt" else "density: 1.2 g/cm3"
    ladder = f"ladders=[{{temperature: 900 K, {held}, ensemble: {ensemble}}}]"
    spec = load(CP, CP_STEP, f"engine.method={method}", "structure.cell=fcc", ladder)
    inputs, text = dynamics_input(spec)
    assert max(map(len, text.splitlines())) <= 80
    assert ("CONSTANT CUTOFF" in text) == (ensemble == "npt")
    (tmp_path / "md.inp").write_text(text)
    md = read_md_input(tmp_path / "md.inp")
    assert (md.method, md.isotropic_npt) == (method, ensemble == "npt")
    assert md.temperature_K == (None if ensemble == "nve" else 900)
    assert md.timestep_fs == pytest.approx(0.120944, abs=1e-6)
    assert md.atoms.cell.cellpar() == pytest.approx(inputs.atoms.cell.cellpar())


def test_mixed_species_in_a_turned_cell_come_back_as_they_went_in(tmp_path):
    rng = np.random.default_rng(0)
    for handedness in (1, -1):
        cell = handedness * (6 * np.eye(3) + rng.normal(size=(3, 3)))
        atoms = Atoms("PCPOC", rng.normal(size=(5, 3)), cell=cell, pbc=True)
        atoms.set_velocities(rng.normal(size=(5, 3)))
        layout = Layout(atoms)
        assert np.array_equal(np.triu(layout.cell(atoms), 1), np.zeros((3, 3)))
        assert str(atoms[layout.order].symbols) == "C2OP2"
        (tmp_path / "GEOMETRY").write_text(layout.geometry(atoms))
        back, _ = layout.read_geometry(tmp_path / "GEOMETRY", layout.cell(atoms))
        assert str(back.symbols) == "PCPOC"
        assert back.cell.array == pytest.approx(cell)
        assert back.positions == pytest.approx(atoms.positions)
        assert back.get_velocities() == pytest.approx(atoms.get_velocities())


def test_the_electron_target_for_the_published_cell_is_the_published_one(tmp_path):
    atoms = Atoms("P64", cell=[13, 13, 13], pbc=True)
    settings = CPMDBlock.read({"method": "cp"}, "engine").resolved(atoms, tmp_path)
    kinetic_Ha = 8 * 19.21789313  # eight times that of the recorded 8 atoms
    by_hand = 2 * (1500 / 315775.0) * 1000 / (30.97376 * 1822.888) * kinetic_Ha
    assert physics.electron_target_Ha(settings, atoms, 1500, kinetic_Ha) == pytest.approx(by_hand)
    assert by_hand == pytest.approx(0.035, rel=0.3)


def test_keywords_and_a_template_of_ones_own_reach_the_input(load, tmp_path):
    (tmp_path / "mine.j2").write_text(
        '{% extends "cpmd/input.inp.j2" %}{% block dft %}{{ super() }}  OLDCODE\n{% endblock %}'
    )
    spec = load(CP, CP_STEP, "engine.template=mine.j2", "engine.keywords.cpmd=[MEMORY BIG]")
    (tmp_path / "mine.j2").unlink()  # its text is stored with the campaign
    _, text = dynamics_input(spec)
    assert "  MEMORY BIG\n&END\n\n&DFT" in text
    assert "  OLDCODE\n&END\n\n&SYSTEM" in text


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["dynamics.timestep=1 fs"], "dynamics.timestep: Car-Parrinello orbitals.*unstable"),
        (["engine.method=car"], "engine.method"),
        (["engine.npt_cutoff=20 Ry"], "engine.npt_cutoff: give more than"),
        (["engine.electronic_temperature=900 K"], "only method: free-energy"),
        (["engine.keywords.cpmd=['&END']"], "engine.keywords.cpmd.*no '&'"),
        ([f"engine.keywords.dft=[{'X' * 80}]"], "under 80 characters"),
        (["engine.template=absent.j2"], "engine.template: .*absent.j2"),
        (["engine.pseudopotentials={C: gth}"], "the structure has no 'C'"),
        (["engine.pseudopotentials={P: P.psp}"], "PP_LIBRARY_PATH is not set"),
    ],
)
def test_bad_settings_are_refused_while_planning(load, overrides, message):
    with pytest.raises(InputError, match=message):
        make_plan(load(CP, CP_STEP, *overrides))


@pytest.mark.parametrize("text", ["{{ nothing }}", "{% if %}", "{{ ''.__class__.__mro__ }}"])
def test_a_broken_template_is_refused_while_planning(load, tmp_path, text):
    (tmp_path / "mine.j2").write_text(text)
    with pytest.raises(InputError, match="engine.template"):
        make_plan(load(CP, CP_STEP, "engine.template=mine.j2"))


def test_the_library_is_searched_by_element_and_functional(load, library):
    assert load(CP, "engine.xc=pbe").engine["pseudopotentials"]["P"]["file"] == "P_pbe.psp"
    with pytest.raises(InputError, match="has no pseudopotentials for P and lda"):
        load(CP, "engine.xc=lda")
    with pytest.raises(InputError, match="P_pbe.psp was made for pbe, and the campaign uses blyp"):
        load(CP, "engine.pseudopotentials={P: P_pbe.psp}")
    with pytest.raises(InputError, match="no file '../P_blyp.psp'"):
        load(CP, "engine.pseudopotentials={P: ../P_blyp.psp}")


def test_a_file_that_changes_or_goes_after_planning_is_named(library):
    chosen = pseudopotentials.choose("P", "blyp", None, None)
    (library / chosen.file).write_text("edited")
    with pytest.raises(InputError, match="P_blyp.psp has changed"):
        pseudopotentials.contents("P", "blyp", chosen)
    (library / chosen.file).unlink()
    with pytest.raises(InputError, match="P_blyp.psp is missing"):
        pseudopotentials.contents("P", "blyp", chosen)


def test_the_published_phosphorus_protocol(martins_troullier):
    _, text = dynamics_input(load_spec("phosphorus-1500K-cpmd"))
    assert "*P_MT_BLYP.psp KLEINMAN-BYLANDER\n  LMAX=D\n  64\n" in text
    assert below("CUTOFF", text) + below("CONSTANT CUTOFF", text) == [35, 40, 6, 25]
    assert below("NOSE PARAMETERS", text)[:3] == [4, 4, 4]
    total_mass_au = 64 * 30.97376 * 1822.888
    assert below("CMASS", text) == pytest.approx([3 * total_mass_au / (4 * np.pi)], rel=1e-3)


@pytest.mark.parametrize(
    "change",
    [
        lambda engine: engine["pseudopotentials"]["P"].update(file="../outside.txt"),
        lambda engine: engine["pseudopotentials"]["P"].update(lmax="P\n&END"),
        lambda engine: engine["keywords"].update(cpmd=["&END"]),
        lambda engine: engine.update(xc="other"),
    ],
)
def test_stored_settings_are_checked_like_a_file(load, change):
    engine = load(CP).engine
    change(engine)
    with pytest.raises(InputError, match="engine.*stored settings are damaged"):
        CPMDEngine(engine, None)


def test_a_checkpoint_names_no_file_outside_its_folder():
    with pytest.raises(RunError, match="damaged"):
        State.unpacked({"cpmd": np.array('{"restart": "../../outside"}')})


def test_light_atoms_drag_only_their_own_electrons(tmp_path):
    settings = CPMDBlock.read({"method": "cp"}, "engine").resolved(Atoms("OH2"), tmp_path)
    water, oxygen, hydrogen = (
        physics.planned_electron_target_Ha(settings, Atoms(formula), 300)
        for formula in ("OH2", "O", "H2")
    )
    assert water == pytest.approx(oxygen + hydrogen)


def test_another_version_of_cpmd_is_warned_of_the_offset(load):
    spec = load(CP, CP_STEP)
    settings, npt = Settings(**spec.engine), make_plan(spec).rungs[0].stages(spec.dynamics)[-1][1]
    assert physics.offset_notes(settings, npt, "4.3-r") == []
    assert "offset_kinetic_pressure=false" in physics.offset_notes(settings, npt, "4.1")[0]


@pytest.mark.parametrize(
    ("lines", "reason"),
    [("MEMORY BIG", None), ("ANNEALING IONS, 0.99", "annealed"), ("TEMPERATURE, 300", "at 300 K")],
)
def test_keywords_that_change_the_ensemble_are_warned_of(load, lines, reason):
    warnings = make_plan(load(CP, CP_STEP, f"engine.keywords.cpmd=[{lines}]")).warnings
    found = [warning for warning in warnings if "engine.keywords" in warning]
    assert (reason in found[0]) if reason else not found
