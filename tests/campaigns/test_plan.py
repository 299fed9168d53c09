import time

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from aimd_flows.campaigns.checking import plan_record, plan_text
from aimd_flows.campaigns.plan import load_spec, make_plan
from aimd_flows.errors import InputError, RunError
from aimd_flows.execution import machine
from aimd_flows.spec.campaign_file import ready_campaigns
from aimd_flows.spec.rungs import plan_rungs
from aimd_flows.structures import density_g_cm3, scaled_to_density
from aimd_flows.studies.ladder.runs.start import continuing_atoms, starting_atoms

FROM_FILE = "structure={file: start.xyz}"


def write_dimer(folder, symbols="P2", bond_A=1.9, **more):
    atoms = Atoms(symbols, [[0, 0, 0], [bond_A, 0, 0]], cell=[5, 5, 5], **{"pbc": True} | more)
    ase.io.write(folder / "start.xyz", atoms)


@pytest.mark.parametrize("name", ready_campaigns())
def test_ready_campaigns_can_start(name, request):
    if ".psp" in ready_campaigns()[name].read_text():
        request.getfixturevalue("martins_troullier")
    plan = make_plan(load_spec(name), memory="64 GB")
    assert plan.spec.name == name
    assert len(plan.rungs) >= 3 if plan.spec.ladders else plan.studies
    assert any("Too short" in warning for warning in plan.warnings) == ("-quick" in name)


def test_the_default_timestep_follows_the_lightest_atom(load):
    assert load("dynamics=").dynamics.timestep_fs == 2.0
    assert load("dynamics=", "structure.builder=carbon-liquid").dynamics.timestep_fs == 0.5


def test_starting_atoms_follow_from_the_seed(load):
    spec = load("replicas=2", "ladders=[{temperature: 900 K, density: 1.1 g/cm3}]")
    first, second = (starting_atoms(spec, rung) for rung in plan_rungs(spec))
    again = starting_atoms(spec, plan_rungs(spec)[0])
    assert np.array_equal(first.get_momenta(), again.get_momenta())
    assert np.array_equal(first.positions, again.positions)
    assert not np.allclose(first.positions, second.positions)
    assert density_g_cm3(first) == pytest.approx(1.1)


def test_a_structure_file_is_kept_in_the_spec(load, tmp_path):
    momenta = [[1.0, 0, 0], [-1.0, 0, 0]]
    write_dimer(tmp_path, momenta=momenta, masses=[31, 33])
    spec = load(FROM_FILE, "replicas=2")
    (tmp_path / "start.xyz").rename(tmp_path / "moved.xyz")
    assert load("structure={file: moved.xyz}", "replicas=2").changes_from(spec) == []
    first, second = (starting_atoms(spec, rung) for rung in plan_rungs(spec) if not rung.parent)
    assert first.get_distance(0, 1) == pytest.approx(1.9)
    assert first.get_masses().tolist() == [31, 33]
    assert np.allclose(first.get_momenta(), momenta)
    assert not np.allclose(second.get_momenta(), momenta)
    write_dimer(tmp_path, bond_A=2.0, momenta=momenta, masses=[31, 33])
    (change,) = load(FROM_FILE, "replicas=2").changes_from(spec)
    assert change.startswith("structure.file: was")


@pytest.mark.parametrize(
    ("symbols", "bond_A", "complaint"), [("P2", 0.3, "overlap"), ("Es2", 2.5, "Es")]
)
def test_unusable_structure_files(load, tmp_path, symbols, bond_A, complaint):
    write_dimer(tmp_path, symbols, bond_A)
    with pytest.raises(InputError, match=complaint):
        load(FROM_FILE)


def test_a_slip_in_a_density_ladder_is_caught_before_it_is_reached(load):
    with pytest.raises(InputError, match="rung 2.*overlap"):
        make_plan(load("ladders=[{temperature: 900 K, density: [1.2 g/cm3, 13 g/cm3]}]"))


def test_a_run_that_cannot_fit_is_refused(load):
    with pytest.raises(InputError, match="memory: 20000 atoms"):
        make_plan(load("structure.atoms=20000", "engine="), memory="16 GB")


def test_workers_share_the_machine(load, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert make_plan(load(), workers=8).workers == 1  # a single chain of rungs
    plan = make_plan(load("replicas=2"), workers=2, memory="8 GB")
    assert plan.workers == min(2, machine.cores())
    assert plan.workers * plan.resources.threads <= machine.cores()
    assert plan.workers * plan.resources.memory_GB == 8
    for name, value in machine.worker_environment(plan.resources).items():
        monkeypatch.setenv(name, value)
    assert machine.share(1) == plan.resources


@pytest.mark.parametrize(
    ("held", "complaint"),
    [
        ("pressure: [2 GPa, 2200 GPa, 2400 GPa]", "Check the sign"),
        ("pressure: [0, -50 GPa]", "Check the sign"),
        ("density: [1.2 g/cm3, 0.12 g/cm3]", "break bonds"),
        ("pressure: [-1 GPa, 0, 3 Mbar]", None),
        ("density: [1.2 g/cm3, 0.8 g/cm3, 0.5 g/cm3]", None),
    ],
)
def test_likely_slips_of_a_unit_get_one_warning(load, held, complaint):
    plan = make_plan(load(f"ladders=[{{temperature: 900 K, {held}}}]"))
    slips = [warning for warning in plan.warnings if warning.startswith("Rung")]
    assert ["Rung 2" in slip and complaint in slip for slip in slips] == [True] * bool(complaint)


def test_nvt_after_npt_is_held_to_the_density_that_npt_reaches(load):
    def plan(density):
        squeeze = "{name: a, temperature: 900 K, pressure: [1 GPa, 7 GPa]}"
        return make_plan(load(f"ladders=[{squeeze}, {{after: a, density: {density} g/cm3}}]"))

    assert not [warning for warning in plan(2.6).warnings if warning.startswith("Rung")]
    assert any("Check the unit" in warning for warning in plan(26).warnings)
    rung, atoms = plan(2.6).rungs[-1], Atoms("P2", [[0, 0, 0], [2, 0, 0]], cell=[4, 4, 4])
    reached = scaled_to_density(atoms, 2.4)
    assert density_g_cm3(continuing_atoms(reached, rung)) == pytest.approx(2.6)
    with pytest.raises(RunError, match="over twice the 1.25 g/cm3"):
        continuing_atoms(scaled_to_density(atoms, 1.25), rung)


@pytest.mark.parametrize(
    "structure",
    [
        "{builder: p4-liquid, atoms: 50000}",
        "{builder: carbon-liquid, atoms: 50000}",
        "{builder: geo2-quartz, atoms: 46818}",
        "{file: start.xyz}",
    ],
)
def test_the_largest_cell_is_checked_quickly_at_many_densities(load, tmp_path, structure):
    if "file" in structure:
        ase.io.write(tmp_path / "start.xyz", bulk("Ar", cubic=True).repeat((25, 25, 20)))
    roots = ", ".join(f"{{temperature: 900 K, density: {1 + n / 20} g/cm3}}" for n in range(20))
    engine = "engine={name: lammps, pair_style: lj/cut 5, pair_coeff: ['* * 0.01 2']}"
    began = time.process_time()
    plan = make_plan(load(f"structure={structure}", engine, f"ladders=[{roots}]"), memory="9 GB")
    assert time.process_time() - began < 15
    assert len(plan.rungs) == 20 and plan.spec.structure.atoms > 46_000


@pytest.mark.parametrize(
    ("structure", "complaint"),
    [
        ("{builder: p4-liquid, atoms: 49998}", "multiple of 4, not 49998"),
        ("{builder: p4-liquid, atoms: 50000, density: 7 g/cm3}", "too high"),
        ("{builder: carbon-liquid, atoms: 50000, density: 7 g/cm3}", "too high"),
        ("{builder: geo2-quartz, atoms: 1125, density: 30 g/cm3}", "overlap"),
    ],
)
def test_a_large_cell_that_cannot_be_built_is_still_refused(load, structure, complaint):
    engine = "engine={name: lammps, pair_style: lj/cut 5, pair_coeff: ['* * 0.01 2']}"
    with pytest.raises(InputError, match=complaint):
        make_plan(load(f"structure={structure}", engine), memory="9 GB")


@pytest.mark.parametrize(
    ("more", "saying"),
    [
        ({"charges": [1.5, -0.5]}, "charges in start.xyz, which sum to 1 e, are dropped"),
        ({"pbc": [True, True, False]}, "start.xyz is not periodic along c"),
    ],
)
def test_what_a_file_holds_and_the_dynamics_leaves_out_is_named(load, tmp_path, more, saying):
    write_dimer(tmp_path)
    plain = load(FROM_FILE)
    write_dimer(tmp_path, **more)
    spec = load(FROM_FILE)
    assert plain.structure.warnings == []
    assert [saying in warning for warning in spec.structure.warnings] == [True]
    assert spec.structure.warnings[0] in make_plan(spec).warnings
    assert spec.changes_from(plain) == []
    assert starting_atoms(spec, plan_rungs(spec)[0]).pbc.all()


DUMP = """\
ITEM: TIMESTEP
100
ITEM: NUMBER OF ATOMS
2
ITEM: BOX BOUNDS pp pp pp
0 5
0 5
0 5
ITEM: ATOMS id type x y z
1 2 0 0 0
2 1 2 0 0
"""


def test_a_structure_files_format_and_elements_can_be_given(load, tmp_path):
    (tmp_path / "last.txt").write_text(DUMP)
    with pytest.raises(InputError, match="structure.elements"):
        load("structure={file: last.txt, format: lammps-dump}")
    spec = load("structure={file: last.txt, format: lammps-dump, elements: Si O}")
    assert spec.structure.content.numbers == [8, 14]
    plan = make_plan(spec)
    assert plan_record(plan)["structure_notes"] == spec.structure.notes != []
    assert all(note in plan_text(plan) for note in spec.structure.notes)
    assert any("Γ" in warning for warning in plan.warnings)
    with pytest.raises(InputError, match="describe a file"):
        load("structure.elements=[P]")
