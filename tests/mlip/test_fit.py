"""`fit` and SurrogateCalculator, against their teachers, plain LAMMPS and finite differences."""

import csv
import json
import os
import shutil
import subprocess
import tarfile
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.fd import calculate_numerical_forces

from aimd_flows import SurrogateCalculator
from aimd_flows.engines.protocol import Resources, with_results
from aimd_flows.engines.registry import engine_class, resolve_block
from aimd_flows.errors import InputError
from aimd_flows.mlip import labels
from aimd_flows.mlip.ace.fitting import split
from aimd_flows.mlip.ace.pace import write_pace
from aimd_flows.mlip.corrections import keep_correction
from aimd_flows.mlip.potentials import unpack_potential
from aimd_flows.mlip.stability import configurational_temperature_K, stability

pytest.importorskip("lammps")
LEARNING = """\
name: pupil
structure: {builder: crystal, formula: Si, lattice: diamond, a: 5.43 A}
engine: {name: lammps, pair_style: sw, pair_coeff: '* * Si.sw Si'}
learn: {budget: 1 h}
studies: [{kind: learn, temperature: 500 K, atoms: 8, labels: 8}]
"""


def read(path):
    return unpack_potential(path.read_bytes(), path.name)


def alloy_labels():
    """EMT's, with a made-up entropy of the electrons, and isolated atoms as MACE gives them."""
    frames = []
    for number in range(20):
        frame, kelvin = bulk("Cu", a=3.7 + 0.01 * number, cubic=True) * (2, 1, 1), 600 + 40 * number
        frame.symbols[: 2 + 2 * (number % 2)] = "Au"
        frame.rattle(0.1, seed=number)
        frame.calc, term = EMT(), 1e-8 * len(frame) * kelvin**2
        results = {"stress": frame.get_stress(), "forces": frame.get_forces()}
        frames.append(
            with_results(frame, results | {"energy": frame.calc.results["energy"] - term})
        )
        frames[-1].info = {labels.KELVIN: float(kelvin), labels.ENTROPY_TERM: 2 * term}
    for symbol, energy in (("Cu", 3.51), ("Au", 3.8)):
        frames.append(with_results(Atoms(symbol), {"energy": energy}))
        frames[-1].info = {labels.KELVIN: 1000.0}
    return frames


@pytest.fixture(scope="module")
def alloy(shared_program):
    ase.io.write(shared_program.folder / "alloy.xyz", alloy_labels())
    options = "--steps=40", "--md-steps=20", "--temperature=800 K"
    printed = shared_program("fit", "alloy.xyz", "-o", "alloy", *options).stdout
    folder = shared_program.folder / "alloy"
    return folder, json.loads((folder / "provenance.json").read_text()), printed


@pytest.fixture(scope="module")
def lmp():
    program = os.environ.get("AIMD_FLOWS_LMP") or shutil.which("lmp")
    styles = program and subprocess.run([program, "-h"], capture_output=True, text=True).stdout
    if "ML-PACE" not in (styles or ""):
        pytest.skip("needs `lmp` with ML-PACE, such as conda-forge's, on PATH or in AIMD_FLOWS_LMP")
    return program


def by_lammps(lmp, folder, words, atoms, elements, scratch):
    """The energy, forces and stress of atoms whose cell is as LAMMPS wants it."""
    ase.io.write(scratch / "data", atoms, "lammps-data", specorder=elements, masses=True)
    commands = [
        *("units metal", f'read_data "{scratch}/data"', f"pair_style {words['pair_style']}"),
        *(f"pair_coeff {line}" for line in words["pair_coeff"]),
        *([f"neigh_modify {words['neigh_modify']}"] if "neigh_modify" in words else []),
        "thermo_style custom pe pxx pyy pzz pyz pxz pxy",
        f'dump f all custom 1 "{scratch}/forces" fx fy fz',
        *("dump_modify f sort id format float %.15g", "run 0"),
        f'print "$(pe) $(pxx) $(pyy) $(pzz) $(pyz) $(pxz) $(pxy)" file "{scratch}/totals"',
    ]
    (scratch / "in").write_text("\n".join(commands) + "\n")
    ran = subprocess.run(
        [lmp, "-in", scratch / "in", "-log", "none"], cwd=folder, capture_output=True
    )
    assert ran.returncode == 0, ran.stdout[-2000:]
    energy, *bars = np.loadtxt(scratch / "totals")
    return energy, np.loadtxt(scratch / "forces", skiprows=9), -units.bar * np.array(bars)


def squeezed(atoms, radii):
    """Sheared, with one pair where neighbours fade out, and one where only the core is left."""
    atoms = atoms.copy()
    atoms.set_cell(atoms.cell.array @ [[1, 0, 0], [0.1, 1, 0], [0.05, -0.1, 1]], scale_atoms=True)
    atoms.set_distance(0, len(atoms) - 1, 0.8 * radii[..., 1].min(), mic=True)
    atoms.set_distance(1, 2, 0.9 * radii[..., 0].min(), mic=True)
    atoms.wrap()
    return atoms


@pytest.mark.parametrize("elements", [1, 2])
def test_plain_lammps_gives_our_energy_forces_and_stress(lmp, request, tmp_path, elements):
    if elements == 1:
        path, folder, kelvin = request.getfixturevalue("silicon_potential"), tmp_path, None
        words = write_pace(read(path), None, folder)
    else:
        folder, record, _ = request.getfixturevalue("alloy")
        path, words, kelvin = folder / "potential.npz", record["lammps"], 800
    potential = read(path)
    atoms = squeezed(potential.labels[5], potential.radii)
    energy, forces, stress = by_lammps(lmp, folder, words, atoms, potential.elements, tmp_path)
    atoms.calc = SurrogateCalculator(path, kelvin)
    assert energy == pytest.approx(atoms.get_potential_energy(), abs=1e-6 * len(atoms))
    assert forces == pytest.approx(atoms.get_forces(), abs=1e-5)
    assert stress == pytest.approx(atoms.get_stress(), rel=1e-6, abs=1e-7)


def test_a_fit_of_two_elements_reports_what_its_calculator_gives(alloy):
    folder, record, printed = alloy
    calculator, given = SurrogateCalculator(folder, 1000), alloy_labels()
    assert calculator.get_potential_energy(Atoms("Au")) == pytest.approx(3.8, abs=1e-3)
    rows = [(x["composition"], x["phase"]) for x in record["fitted"] if x["atoms"] == 1]
    assert rows == [("Au", "atom"), ("Cu", "atom")]
    assert sum(row["frames"] for row in record["held_out"]) == 4
    errors = []
    for label in given[:20]:
        calculator.set(electronic_temperature_K=label.info[labels.KELVIN])
        errors.append(calculator.get_forces(label) - label.get_forces())
    reported = [x["frames"] * x["force_difference_eV_per_A"] ** 2 for x in record["fitted"]]
    assert sum(reported) == pytest.approx(np.mean(np.square(errors), axis=(1, 2)).sum())
    with (folder / "parity-force.csv").open() as file:
        points = [list(x.values()) for x in csv.DictReader(file)]
    drawn = [float(x[2]) - float(x[1]) for x in points if x[0].startswith("fitted")]
    assert drawn == pytest.approx(np.ravel(errors), abs=1e-4)
    assert len(points) - len(drawn) == 4 * 8 * 3
    assert {x.name for x in folder.glob("*.png")} == {
        f"parity-{x}.png" for x in ("energy", "force", "pressure")
    }
    assert "Stability test" in printed and "800 (given)" in printed
    assert [x["pair"] for x in record["stability"]["dimers"]] == ["Au-Au", "Au-Cu", "Cu-Cu"]


def test_whole_rungs_are_held_out_but_never_an_elements_only_frames():
    frames = [Atoms("Si2", info={"rung": f"r{number // 3}"}) for number in range(30)]
    learned, held_out = split(frames)
    assert len(held_out) == 6
    assert not {x.info["rung"] for x in learned} & {x.info["rung"] for x in held_out}
    held_out[0].symbols[0] = "C"
    assert len(split(frames)[1]) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["alloy.xyz", "--model=pod"], "--model: pod is for one element"),
        (["alloy", "--steps=5"], "Add --refit"),
    ],
)
def test_a_bad_request_is_refused_and_leaves_nothing(shared_program, alloy, options, message):
    assert message in shared_program("fit", *options, "-o", "bad", status=2).stderr
    assert not list(shared_program.folder.glob("*bad")) + list(shared_program.folder.glob(".fit*"))


def test_a_frozen_campaign_gives_its_own_potential_with_its_history(shared_program):
    shared_program("run", shared_program.write(LEARNING))
    (study,) = shared_program.json("results", "pupil")
    folder = shared_program.home / "campaigns" / "pupil"
    keep_correction(folder, "solid", correction := {"digest": study["potential"], "values": {}})
    record = shared_program.json("fit", "pupil", "-o", "ready", "--md-steps=0")
    written = read(shared_program.folder / "ready" / "potential.npz")
    assert written.digest == record["digest"] == study["potential"]
    assert (written.corrections, record["held_out"]) == ([correction], study["held_out"])
    counted, history = shared_program.json("labels", "pupil"), record["sources"][0]["history"]
    assert counted["labels"] == history["labels"] == len(written.labels)
    assert counted["teaching_core_s"] == pytest.approx(study["reference_core_s"], abs=0.05)
    assert "lammps" in history["software"][0] and "/tmp" not in json.dumps(record)
    assert f"{len(written.labels)} by the reference" in shared_program("labels", "pupil").stdout
    again = shared_program.json("fit", "ready", "-o", "copy", "--md-steps=0")
    assert (again["digest"], again["held_out"]) == (record["digest"], record["held_out"])
    assert again["sources"][0]["history"]["sources"] == record["sources"]


def test_the_stability_test_passes_a_sound_potential_and_fails_one_with_a_hole(silicon_potential):
    sound = read(silicon_potential)
    found = stability(sound, sound.labels, steps=60)
    assert found["passed"] and [run["ensemble"] for run in found["runs"]] == ["nvt", "npt"]
    assert found["runs"][0]["temperature_K"] == 3200
    weights = [own._replace(embedding=-5 * own.embedding) for own in sound.weights]
    found = stability(replace(sound, weights=weights), sound.labels, steps=100)
    assert not found["passed"] and found["runs"][0]["failure"] and found["nve"] is None


def test_a_frames_temperature_is_inferred_from_its_forces(silicon_potential):
    calculator = SurrogateCalculator(silicon_potential)
    frames = calculator.potential.labels[::3]
    found = [configurational_temperature_K(calculator, x) / x.info["temperature_K"] for x in frames]
    assert np.mean(found) == pytest.approx(1, abs=0.15)


@pytest.fixture(scope="module")
def pod_folder(tmp_path_factory):
    """As the last release's `fit` wrote it."""
    root = tmp_path_factory.mktemp("pod")
    with tarfile.open(Path(__file__).parents[1] / "data" / "released" / "0.1.0.tar.xz") as archive:
        archive.extractall(root, [x for x in archive if "/fitted/" in x.name], filter="data")
    return root / "user" / "fitted"


def test_either_model_takes_a_molecule_with_no_cell(silicon_potential, pod_folder):
    for source, symbol in ((silicon_potential, "Si"), (pod_folder, "P")):
        corners = 0.79 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1.1]])
        molecule = Atoms(f"{symbol}4", corners, calculator=SurrogateCalculator(source))
        boxed = Atoms(molecule.numbers, corners, cell=[25] * 3, pbc=True)
        energy = SurrogateCalculator(source).get_potential_energy(boxed)
        assert molecule.get_potential_energy() == pytest.approx(energy, abs=1e-8)
        numerical = calculate_numerical_forces(molecule, 1e-4)
        assert molecule.get_forces() == pytest.approx(numerical, abs=1e-4)
        grade = molecule.calc.get_property("extrapolation_grade", molecule)
        molecule.positions *= 0.7
        assert molecule.calc.get_property("extrapolation_grade", molecule) > max(3, grade)


def test_the_electrons_temperature_is_never_silently_assumed(alloy, silicon_potential):
    with pytest.warns(UserWarning, match="its labels' mean, 980 K"):
        calculator = SurrogateCalculator(alloy[0])
    with pytest.warns(UserWarning, match="600 to 1360 K, so their free energy at 5000 K"):
        calculator.set(electronic_temperature_K=5000)
    with pytest.raises(InputError, match="electronic_temperature_K: this potential does not"):
        SurrogateCalculator(silicon_potential, 1000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"potential": "phosphorous"}, "potential: .* mean .phosphorus"),
        ({"potential": 3}, "potential: give a ready"),
        ({"electronic_temperature_K": "hot"}, "give a number of kelvin"),
        ({"dispersion": "d3"}, "dispersion: "),
    ],
)
def test_a_bad_argument_is_named(silicon_potential, arguments, message):
    with pytest.raises(InputError, match=message):
        SurrogateCalculator(**{"potential": silicon_potential} | arguments)


def test_dispersion_is_that_of_the_d3_library(silicon_potential, tmp_path):
    d3 = pytest.importorskip("dftd3.ase")
    teacher, path = {"name": "pyscf", "xc": "pbe", "dispersion": None}, tmp_path / "pbe.npz"
    path.write_bytes(replace(read(silicon_potential), teacher=teacher).packed())
    trimer = Atoms("Si3", [[0, 0, 0], [2.3, 0, 0], [0, 4, 0]])
    with_it, without = (
        SurrogateCalculator(path, dispersion=x).get_potential_energy(trimer) for x in ("d3bj", None)
    )
    expected = d3.DFTD3(method="pbe", damping="d3bj").get_potential_energy(trimer)
    assert with_it - without == pytest.approx(expected, rel=1e-3)


def test_the_ase_engine_takes_it_by_its_import_path(silicon_potential, tmp_path):
    direct, folder = SurrogateCalculator(silicon_potential), silicon_potential.parent
    frame = direct.potential.labels[0]
    block = {"name": "ase", "calculator": "aimd_flows.SurrogateCalculator", "seconds_per_step": 0.1}
    settings = resolve_block(
        block | {"arguments": {"potential": folder.name}}, frame, folder.parent
    )
    calculator = engine_class("ase")(settings, Resources(1, 1.0)).calculator(frame, tmp_path)
    assert calculator.get_stress(frame) == pytest.approx(direct.get_stress(frame))
