"""Potentials for other elements, with the files that LAMMPS ships."""

import shutil

import pytest
from ase import Atoms

from aimd_flows.engines.lammps import library
from aimd_flows.engines.lammps.engine import LAMMPSEngine
from aimd_flows.engines.lammps.simulation import AT_REST
from aimd_flows.engines.protocol import Checkpoint
from aimd_flows.errors import InputError

pytest.importorskip("lammps", reason="needs the lammps extra")


def atoms_of(formula):
    atoms = Atoms(formula, cell=[6, 6, 6], pbc=True)
    atoms.positions[:, 0] = [2.5 * index for index in range(len(atoms))]
    return atoms


def resolved(formula, style, lines, folder=None, **more):
    block = {"pair_style": style, "pair_coeff": lines.split("; ")} | more
    return LAMMPSEngine.resolve(block, atoms_of(formula), folder)


@pytest.mark.parametrize(
    ("formula", "style", "lines", "message"),
    [
        ("Si", "eam/alloy", "* * Cu_mishin1.eam.alloy Cu", "the Si atoms the potential of Cu"),
        ("Si", "eam/alloy", "* * Cu_mishin1.eam.alloy Si", "reads a file for Cu"),
        ("NiCu", "eam/alloy", "* * CuNi.eam.alloy Ni Cu", "alphabetical.*end it with `Cu Ni`"),
        ("NiCu", "eam/alloy", "* * CuNi.eam.alloy Cu Cu", "the Ni atoms the potential of Cu"),
        ("NiCu", "eam/alloy", "* * CuNi.eam.alloy Cu", "one for each of Cu, Ni"),
        ("Cu", "eam/alloy", "* * CuNi.eam.alloy Cu Ni", "one for each of Cu"),
        ("SiC", "tersoff", "* * SiC.tersoff Si C", "end it with `C Si`"),
        ("Ge", "tersoff", "* * SiCGe.tersoff Si(B)", "the Ge atoms the potential of Si"),
        ("SiC", "meam", "* * library.meam Si C SiC.meam Si C", "end it with `C Si`"),
        ("Si", "meam/spline", "* * Ti.meam.spline Si", "reads a file for Ti"),
        ("Si", "eam", "* * Cu_u3.eam", "the Si atoms the potential of Cu"),
        ("NiCu", "eam", "1 1 Ni_u3.eam; 2 2 Cu_u3.eam", "the Cu atoms the potential of Ni"),
        ("Kr", "lj/cut 7", "Ar Ar 0.0104 3.4", "is for Ar, and the atoms are Kr"),
        ("WBe", "zbl 3 4", "1 1 74 74; 1 2 74 4; 2 2 4 4", "the Be atoms the potential of W-W"),
        ("Ne", "table linear 99", "1 1 He_He_JW2013.table He_He", "potential of He-He"),
        ("SiC", "hybrid sw lj/cut 5", "* * sw Si.sw Si NULL; * 2 lj/cut 0.01 3", "the C atoms"),
    ],
)
def test_a_potential_for_other_elements_is_refused(formula, style, lines, message):
    with pytest.raises(InputError, match=f"^engine.pair_coeff: .*{message}"):
        resolved(formula, style, lines)


@pytest.mark.parametrize(
    ("formula", "style", "lines"),
    [
        ("NiCu", "eam/alloy", "* * CuNi.eam.alloy Cu Ni"),
        ("Ni", "eam/alloy", "* * CuNi.eam.alloy Ni"),
        ("NiCu", "eam", "* * Cu_u3.eam; Ni Ni Ni_u3.eam"),
        ("Si", "tersoff", "* * SiCGe.tersoff Si(B)"),
        ("SiC", "meam", "* * library.meam Si C SiC.meam C Si"),
        ("Si", "meam", "* * library.meam Si NULL Si"),
        ("Ni", "meam", "* * library.meam Ni4 Ni.meam Ni4"),
        ("Al", "meam", "* * library.meam AlS SiS MgS CuS FeS AlSiMgCuFe.meam AlS"),
        ("Ti", "meam/spline", "* * Ti.meam.spline Ti"),
        ("WBe", "zbl 3 4", "* * 74 74; 1 1 4 4; 1 2 74 4"),
        ("SiC", "hybrid sw lj/cut 5", "* * sw Si.sw NULL Si; 1 * lj/cut 0.01 3"),
        ("Si", "hybrid/overlay sw sw", "* * sw 1 Si.sw Si; * * sw 2 Si.sw Si"),
    ],
)
def test_a_potential_for_these_elements_is_taken(formula, style, lines):
    assert resolved(formula, style, lines)["pair_coeff"] == lines.split("; ")


def test_a_file_is_judged_by_what_it_holds(tmp_path):
    shutil.copy(library.shipped_file("Cu_u3.eam"), tmp_path / "Si.eam")
    with pytest.raises(InputError, match="potential of Cu"):
        resolved("Si", "eam", "* * Si.eam", tmp_path, files=["Si.eam"])
    with pytest.raises(InputError, match="potential of Cu"):
        resolved("Si", "eam", f"* * {tmp_path / 'Si.eam'}")


def test_a_mismatch_that_is_meant_runs_with_a_warning():
    settings = resolved("Ge", "sw", "* * Si.sw Si", allow_other_elements="true")
    assert "allow_other_elements" not in settings  # or a campaign from before could not resume
    engine, atoms = LAMMPSEngine(settings, None), atoms_of("Ge2")
    segment = engine.advance(Checkpoint(atoms), AT_REST, 1, None, lambda row: None, lambda: False)
    for warnings in (engine.estimate(atoms, AT_REST).warnings, segment.notes):
        assert "the Ge atoms the potential of Si" in warnings[0]
