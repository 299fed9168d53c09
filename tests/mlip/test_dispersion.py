"""The analytic D3 term against the dftd3 library, LAMMPS's own D3, and finite differences."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.calculator import Calculator, all_changes
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.md.verlet import VelocityVerlet
from ase.stress import full_3x3_to_voigt_6_stress

from aimd_flows.engines.lammps import library
from aimd_flows.engines.protocol import Resources, with_results
from aimd_flows.engines.pyscf.calculator import _dispersion
from aimd_flows.engines.pyscf.method import resolve_method
from aimd_flows.engines.pyscf.settings import PySCFSettings
from aimd_flows.engines.surrogate.engine import SurrogateEngine
from aimd_flows.errors import InputError
from aimd_flows.mlip.ace.calculator import predicted
from aimd_flows.mlip.ace.training import train
from aimd_flows.mlip.dispersion import Dispersion, dispersion_of
from aimd_flows.mlip.dispersion.term import DispersionTerm

pytest.importorskip("dftd3")
BJ, ZERO = Dispersion("blyp", "d3bj"), Dispersion("bp86", "d3")
CAMPAIGN = """
name: dispersed
structure: {builder: liquid, formula: Si, atoms: 8, density: 2.4 g/cm3}
engine: {name: pyscf, dispersion: d3bj}
learn: {budget: 1 h, potential: given.npz}
ladders: [{temperature: 2000 K}]
"""


class Term(Calculator):
    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def __init__(self, dispersion, atoms):
        super().__init__()
        self.term = DispersionTerm(dispersion, atoms)

    def calculate(self, atoms=None, properties=None, system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        cell = atoms.cell.complete()
        energy, forces, virial = self.term(atoms.positions, cell.array)
        stress = full_3x3_to_voigt_6_stress(virial) / cell.volume
        self.results = {"energy": energy, "free_energy": energy, "forces": forces, "stress": stress}


def on(dispersion, atoms):
    atoms = atoms.copy()
    atoms.calc = Term(dispersion, atoms)
    return atoms


def engines_own(dispersion, atoms):
    return _dispersion(atoms, resolve_method([], dispersion.xc, dispersion=dispersion.name))


def errors(dispersion, atoms):
    """In meV an atom, and the largest in meV/Å and in GPa."""
    ours, theirs = on(dispersion, atoms), engines_own(dispersion, atoms)
    return (
        1e3 * (ours.get_potential_energy() - theirs["free_energy"]) / len(atoms),
        1e3 * np.abs(ours.get_forces() - theirs["forces"]).max(),
        np.abs(ours.get_stress() - theirs["stress"]).max() / units.GPa,
    )


def carbide():
    """Sheared, and with coordination numbers between D3's references."""
    atoms = bulk("SiC", "zincblende", 4.36, cubic=True)[:7]
    atoms.set_cell(atoms.cell.array @ [[1, 0.1, 0], [0, 1, 0.2], [0.1, 0, 1.1]], scale_atoms=True)
    atoms.rattle(0.25, seed=1)
    return atoms


@pytest.mark.parametrize("dispersion", [BJ, ZERO])
def test_phosphorus_has_the_librarys_energy_and_pressure_at_any_density(dispersion):
    p4 = 0.78 * np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
    fluid = Atoms("P4", p4, cell=bulk("P", "fcc", 11.0).cell, pbc=True).repeat((2, 1, 1))
    network = bulk("P", "sc", 2.8).repeat(2)
    for atoms in (fluid, network):
        atoms.rattle(0.2, seed=2)
        energy, force, stress = errors(dispersion, atoms)
        assert abs(energy) < 1 and force < 10 and stress < 0.02


@pytest.mark.parametrize("dispersion", [BJ, ZERO])
def test_c6_follows_the_coordination_of_graphite_diamond_and_a_compound(dispersion):
    places = [(0, 0, 1 / 4), (0, 0, 3 / 4), (1 / 3, 2 / 3, 1 / 4), (2 / 3, 1 / 3, 3 / 4)]
    graphite = Atoms("C4", scaled_positions=places, cell=[2.46, 2.46, 6.71, 90, 90, 120], pbc=True)
    for atoms in (graphite, bulk("C"), carbide()):
        energy, force, stress = errors(dispersion, atoms)
        assert abs(energy) < 1 and force < 3 and stress < 0.06


@pytest.mark.parametrize("pbc", [False, (True, True, False)])
def test_molecules_and_slabs_need_no_tail(pbc):
    atoms = molecule("CH3OH")
    atoms += Atoms("O", [(0, 0, 14)])  # beyond the cutoff of a periodic cell
    atoms.center(vacuum=2.5)
    atoms.pbc = pbc
    boxed = atoms.copy()
    boxed.center(vacuum=40, axis=2 if pbc else (0, 1, 2))
    boxed.pbc = True
    if not pbc:
        atoms.cell = None
    theirs = engines_own(BJ, boxed)
    assert on(BJ, atoms).get_potential_energy() == pytest.approx(theirs["free_energy"], abs=2e-5)
    assert on(BJ, atoms).get_forces() == pytest.approx(theirs["forces"], abs=1e-4)


def test_a_lone_atom_has_none():
    assert on(BJ, Atoms("P")).get_potential_energy() == 0


@pytest.mark.parametrize("dispersion", [BJ, ZERO])
def test_forces_and_stress_are_the_energys_derivatives(dispersion):
    atoms = on(dispersion, carbide())
    assert atoms.get_forces() == pytest.approx(calculate_numerical_forces(atoms, 1e-5), abs=1e-7)
    assert atoms.get_stress() == pytest.approx(calculate_numerical_stress(atoms, 1e-6), abs=1e-8)


def test_energy_is_conserved_as_pairs_come_and_go():
    atoms = bulk("P", "sc", 3.2).repeat((2, 2, 1))
    start = atoms.positions.copy()
    atoms.set_velocities(0.08 * np.random.default_rng(0).normal(size=start.shape))
    core = LennardJones(sigma=2.2, epsilon=0.02, rc=3.0, smooth=True)
    atoms.calc = SumCalculator([Term(BJ, atoms), core])
    energies = [atoms.get_total_energy() for _ in VelocityVerlet(atoms, units.fs).irun(250)]
    assert np.linalg.norm(atoms.positions - start, axis=1).max() > 1.5
    assert np.ptp(energies) / len(atoms) < 1e-4


@pytest.mark.parametrize("dispersion", [BJ, ZERO, Dispersion("pbe", "d3")])
def test_plain_lammps_has_the_same_term(dispersion):
    pytest.importorskip("lammps")
    atoms = bulk("SiC", "zincblende", 6.0, cubic=True)[:3]
    style, coefficients = dispersion.lammps_words(["C", "Si"])
    commands = ["units metal", "region box block 0 6 0 6 0 6", "create_box 2 box", "mass * 1"]
    for atom in atoms:
        place = " ".join(map(str, atom.position))
        commands.append(f"create_atoms {1 + (atom.symbol == 'Si')} single {place}")
    commands += [f"pair_style hybrid/overlay zero 5 {style}", "pair_coeff * * zero"]
    commands += [f"pair_coeff {coefficients}", "neigh_modify one 50000 page 500000", "run 0"]
    with library.start() as lammps:
        lammps.commands_list(commands)
        energy = lammps.get_thermo("pe")
    assert energy == pytest.approx(engines_own(dispersion, atoms)["free_energy"], rel=1e-4)


@pytest.fixture(scope="module")
def rough_fit():
    """Any potential will do, since only what is added to it counts."""
    frames = [bulk("Si", cubic=True) for _ in range(6)]
    for seed, frame in enumerate(frames):
        frame.rattle(0.15, seed=seed)
        frame.calc = LennardJones(sigma=2.1, epsilon=0.5)
        frame.get_stress()
    return train([with_results(x, x.calc.results) for x in frames], steps=2)


@pytest.fixture
def taught_by(rough_fit, tmp_path):
    def write(teacher):
        (tmp_path / "given.npz").write_bytes(replace(rough_fit, teacher=teacher).packed())

    pytest.importorskip("lammps")
    return write


def pyscf_teacher(**block):
    return {"name": "pyscf"} | PySCFSettings.read(block, "engine").resolved(bulk("Si"))


def test_one_fit_serves_a_functional_with_and_without_it(taught_by, load, tmp_path):
    taught_by(pyscf_teacher())
    atoms = bulk("Si", cubic=True)
    atoms.rattle(0.1, seed=1)
    for changes, share in [([], 1), (["engine.dispersion=none"], 0)]:
        settings = load("learn.trusted_grade=1000000", *changes, text=CAMPAIGN).engine
        engine = SurrogateEngine(settings, Resources(1, 1.0))
        atoms.calc = engine.calculator(atoms, tmp_path)
        bare, added = predicted(engine.potential, atoms), engines_own(BJ, atoms)
        added["energy"] = added["free_energy"]
        for key, tolerance in [("energy", 8e-3), ("forces", 0.01), ("stress", 3e-4)]:
            change = atoms.calc.get_property(key, atoms) - bare.calc.results[key]
            assert change == pytest.approx(share * added[key], abs=share * tolerance + 1e-9)
        text = SurrogateEngine.describe(settings, ())
        assert text.count("D3 dispersion") == text.count("as an analytic term") == share


def test_it_is_never_counted_twice(taught_by, load):
    for name in ("cpmd", "ase", "lammps"):
        assert dispersion_of({"name": name, "xc": "blyp", "dispersion": "d3"}) is None
    for teacher, message in [(None, "may hold it"), (pyscf_teacher(dispersion="d3bj"), "other")]:
        taught_by(teacher)
        with pytest.raises(InputError, match=message):
            load(text=CAMPAIGN)


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "dftd3", None)
    with pytest.raises(InputError, match="pip install dftd3"):
        DispersionTerm(BJ, Atoms("Ne"))
