import json
import os
import resource
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.lj import LennardJones
from ase.geometry import get_distances
from ase.neighborlist import neighbor_list
from ase.spacegroup import crystal
from scipy.spatial.transform import Rotation
from scipy.special import erfc

from aimd_flows.analysis.statistics.averages import average
from aimd_flows.engines.lammps import library
from aimd_flows.engines.lammps.engine import LAMMPSEngine
from aimd_flows.engines.lammps.failures import BlowUp
from aimd_flows.engines.protocol import Checkpoint
from aimd_flows.errors import InputError, RunError
from aimd_flows.md.dynamics import Dynamics, draw_velocities
from aimd_flows.spec.rungs import Conditions
from aimd_flows.structures.quartz import geo2_quartz

pytest.importorskip("lammps", reason="needs the lammps extra")
CUT = {"pair_style": "lj/cut 7", "pair_coeff": "Ar Ar 0.0104 3.4"}
GAS = {"pair_style": "zero 0.5", "pair_coeff": "* *", "sample_interval": "50"}


def held_at(steps, ensemble="nve", kelvin=50.0, pressure=None, timestep=2.0):
    return Conditions(
        ensemble=ensemble,
        temperature_K=kelvin,
        pressure_GPa=pressure,
        timestep_fs=timestep,
        thermostat_time_fs=100 * timestep,
        barostat_time_fs=500 * timestep,
        frame_interval_steps=min(steps, 100),
        levels_interval_steps=1,
    )


def run(block, start, steps, *held, folder=None, conditions=None, **more):
    start = start if isinstance(start, Checkpoint) else Checkpoint(start)
    conditions = conditions or held_at(steps, *held, **more)
    engine = LAMMPSEngine(LAMMPSEngine.resolve(block, start.atoms, folder), None)
    return engine.advance(start, conditions, steps, folder, lambda row: None, lambda: False)


def column(segment, name):
    return np.array([row[name] for row in segment.series])


def argon(repeat=2):
    """In a skewed, turned and left-handed cell, with some atoms outside it."""
    atoms, rng = bulk("Ar", a=5.3).repeat(repeat), np.random.default_rng(0)
    atoms.rattle(0.1, rng=rng)
    turn = -Rotation.from_rotvec([0.3, 1.0, -0.5]).as_matrix()
    atoms.set_cell(atoms.cell.array @ turn, scale_atoms=True)
    atoms.positions[1] += 3 * atoms.cell[0] - 2 * atoms.cell[2]
    draw_velocities(atoms, 50, rng)
    return atoms


@pytest.mark.parametrize("repeat", [2, (1, 5, 2), (1, 2, 7)])
def test_the_dynamics_follows_ases_in_any_cell(repeat):
    atoms = argon(repeat)
    segment = run(CUT, atoms, 20)
    atoms.calc = LennardJones(epsilon=0.0104, sigma=3.4, rc=7)
    dynamics = Dynamics(atoms, "nve", 2.0, 50)
    for _ in range(20):
        dynamics.step()
    (frame,) = segment.frames
    assert frame.cell.array == pytest.approx(atoms.cell.array, abs=1e-10)
    assert frame.positions == pytest.approx(atoms.positions, abs=1e-6)
    assert frame.get_momenta() == pytest.approx(atoms.get_momenta(), abs=1e-6)
    assert frame.get_forces() == pytest.approx(atoms.get_forces(), abs=1e-6)
    assert frame.get_stress() == pytest.approx(atoms.get_stress(), abs=1e-8)
    for name in ("temperature_K", "pressure_GPa", "density_g_cm3", "kinetic_energy_eV"):
        assert segment.series[-1][name] == pytest.approx(dynamics.observe()[name], rel=1e-5)


@pytest.mark.parametrize("cell", ["isotropic", "flexible"])
def test_a_checkpoint_holds_the_thermostat_and_the_barostat(cell):
    block, held = CUT | {"cell": cell}, ("npt", 50.0, 0.1)
    whole, half = (run(block, argon(3), steps, *held) for steps in (400, 200))
    rest = run(block, half.checkpoint, 200, *held)
    assert rest.checkpoint.step == 400
    for name in ("positions", "cell"):
        ends = (np.array(getattr(x.checkpoint.atoms, name)) for x in (whole, rest))
        assert next(ends) == pytest.approx(next(ends), abs=1e-8)
    assert rest.series[-1] == pytest.approx(whole.series[-1], rel=1e-8)
    angles = whole.checkpoint.atoms.cell.angles()
    assert np.allclose(angles, 60) == (cell == "isotropic")
    older = Checkpoint(half.checkpoint.atoms, 200, half.checkpoint.state | {"version": np.array(1)})
    assert "afresh" in run(block, older, 200, *held).notes[0]


def test_npt_holds_its_targets():
    rows = run(CUT, argon(4), 12000, "npt", 60.0, 0.2, timestep=5.0).series[200:]
    for name, target in (("temperature_K", 60), ("pressure_GPa", 0.2)):
        found = average([row[name] for row in rows])
        assert found.mean == pytest.approx(target, rel=0.02)


def ideal_gas():
    """Four atoms, and conditions in which kT/P is the unit of volume that is given too."""
    rng = np.random.default_rng(0)
    atoms = Atoms("Ar4", scaled_positions=rng.random((4, 3)), cell=[6, 6, 6], pbc=True)
    draw_velocities(atoms, 300, rng)
    quick = {"thermostat_time_fs": 300.0, "barostat_time_fs": 500.0, "frame_interval_steps": 10**6}
    conditions = held_at(1, "npt", 300.0, 0.1, 15.0).model_copy(update=quick)
    return atoms, conditions, units.kB * 300 / (0.1 * units.GPa)


def test_npt_weighs_volumes_as_the_ase_integrator_does():
    """With the weight V^N an ideal gas has the mean volume (N + 1) kT/P."""
    atoms, conditions, unit = ideal_gas()
    segment = run(GAS, atoms, 30_000, conditions=conditions)
    assert (column(segment, "volume_A3") / unit).mean() == pytest.approx(5, abs=0.25)
    assert column(segment, "pressure_GPa").mean() == pytest.approx(0.1, rel=0.1)
    assert segment.notes == []


def test_a_rung_that_began_with_lammpss_plain_npt_keeps_it_and_says_so():
    """There the mean volume is (N - 1/N) kT/P. Its child has the corrected ensemble."""
    atoms, conditions, unit = ideal_gas()
    end = run(GAS, atoms, 50, conditions=conditions).checkpoint
    end = replace(end, state={key: end.state[key] for key in ("restart", "conditions", "version")})
    end = run(GAS, end, 50, conditions=conditions).checkpoint
    segment = run(GAS, end, 30_000, conditions=conditions)
    assert (column(segment, "volume_A3") / unit).mean() == pytest.approx(3.75, abs=0.25)
    assert "kT/V above its target" in segment.notes[0]
    assert run(GAS, replace(segment.checkpoint, step=0), 1, conditions=conditions).notes == []


@pytest.mark.parametrize("cell", ["isotropic", "anisotropic", "flexible"])
def test_npt_conserves_its_energy(cell):
    atoms = bulk("Ar", a=5.3, cubic=True).repeat(2)
    draw_velocities(atoms, 60, np.random.default_rng(0))
    block = CUT | {"pair_style": "lj/smooth/linear 6", "cell": cell}
    segment = run(block, atoms, 2000, "npt", 40.0, 0.1)
    assert np.ptp(column(segment, "conserved_energy_eV")) < 0.05 * units.kB * 40


@pytest.mark.parametrize("cell", ["isotropic", "flexible"])
def test_npt_is_the_same_in_a_tilted_cell_as_in_an_upright_one_of_its_lattice(cell):
    tilted = argon((2, 8, 2))
    upright, basis = tilted.copy(), np.array([[1, 0, 0], [-2, 1, 0], [0, 0, 1]])
    upright.cell = basis @ tilted.cell.array
    block, held = CUT | {"cell": cell}, ("npt", 50.0, 0.1)
    expected = run(block, upright, 200, *held).frames[-1]
    found = run(block, run(block, tilted, 100, *held).checkpoint, 100, *held).frames[-1]
    assert basis @ found.cell.array == pytest.approx(expected.cell.array, abs=1e-7)
    assert found.positions == pytest.approx(expected.positions, abs=1e-7)


def test_a_flexible_cell_may_shear_without_limit_and_nothing_jumps():
    atoms, conditions, _ = ideal_gas()
    conditions = conditions.model_copy(update={"frame_interval_steps": 4, "timestep_fs": 5.0})
    block, end, frames = GAS | {"cell": "flexible"}, atoms.repeat((1, 1, 4)), []
    draw_velocities(end, 300, np.random.default_rng(1))
    for _ in range(3):
        segment = run(block, end, 200, conditions=conditions)
        end, frames = segment.checkpoint, frames + segment.frames
    cells = np.array([frame.cell.array for frame in frames])
    assert np.abs(cells[:, 2, 0] / cells[:, 0, 0]).max() > 1.5  # where LAMMPS would stop
    assert np.abs(np.linalg.solve(cells[:-1], cells[1:]) - np.eye(3)).max() < 0.05
    fractions = np.array([frame.get_scaled_positions(wrap=False) for frame in frames])
    assert np.abs(np.diff(fractions, axis=0) @ cells[1:]).max() < 0.5


def test_a_run_with_pppm_does_not_depend_on_where_the_clock_ends_its_segments(monkeypatch):
    monkeypatch.setattr("aimd_flows.engines.lammps.engine._MESH_STEPS", 25)
    atoms, conditions = geo2_quartz(9), held_at(60, "npt", 300.0, 5.0)
    draw_velocities(atoms, 300, np.random.default_rng(0))
    whole = run({"potential": "geo2"}, atoms, 60, conditions=conditions)
    engine = LAMMPSEngine(LAMMPSEngine.resolve({"potential": "geo2"}, atoms, None), None)
    ends, rows = [Checkpoint(atoms)], []
    while (left := 60 - ends[-1].step) > 0:
        segment = engine.advance(ends[-1], conditions, left, None, rows.append, lambda: False, 0)
        ends.append(segment.checkpoint)
    assert len(ends) == 7 and rows == whole.series
    assert (ends[-1].atoms.positions == whole.checkpoint.atoms.positions).all()
    # A new process fits a new mesh, which changes the forces within PPPM's accuracy.
    resumed = run({"potential": "geo2"}, ends[3], 30, conditions=conditions).checkpoint
    assert resumed.atoms.positions == pytest.approx(whole.checkpoint.atoms.positions, abs=1e-4)


def test_the_geo2_model_gives_the_static_energy_of_rutile():
    """By direct lattice sums with the published table's formula, in its own units."""
    atoms = crystal(
        ["Ge", "O"],
        [(0, 0, 0), (0.302, 0.302, 0)],
        spacegroup=136,
        cellpar=[4.421, 4.421, 2.83, 90, 90, 90],
    )
    table = {"Ge": (2.0, 0.8680, 0.034, 47.876), "O": (-1.0, 2.0330, 0.172, 144.243)}
    q, a, b, c = np.array([table[symbol] for symbol in atoms.symbols]).T

    i, j, r = neighbor_list("ijd", atoms, 30.0)
    damping = 0.12  # Wolf's sum, which converges fast in a crystal
    coulomb = (q[i] * q[j] * erfc(damping * r) / r).sum() / 2 - damping / np.pi**0.5 * (q @ q)
    repulsion = 4.184 * (b[i] + b[j]) * np.exp((a[i] + a[j] - r) / (b[i] + b[j]))
    exact = (1389.35 * coulomb + (repulsion - c[i] * c[j] / r**6).sum() / 2) / 2
    energy = (
        run({"potential": "geo2"}, atoms.repeat(2), 1, timestep=1e-3)
        .frames[0]
        .get_potential_energy()
    )
    assert energy / 16 / (units.kJ / units.mol) == pytest.approx(exact, abs=1.0)


def test_quartz_is_built_of_corner_sharing_tetrahedra():
    atoms = geo2_quartz(72)
    germanium, oxygen = (atoms.positions[atoms.symbols == symbol] for symbol in ("Ge", "O"))
    distances = get_distances(germanium, oxygen, atoms.cell, True)[1]
    bonded = distances < 2.5
    assert (bonded.sum(axis=1) == 4).all() and (bonded.sum(axis=0) == 2).all()
    assert distances[bonded] == pytest.approx(1.739, abs=0.005)


@pytest.mark.parametrize(
    ("name", "cohesion_eV"), [("lcbop", 7.349), ("rebo", 7.37), ("airebo", 7.46)]
)
def test_the_carbon_potentials_bind_diamond(name, cohesion_eV):
    atoms = bulk("C", a=3.567, cubic=True).repeat(2)
    frame = run({"potential": name}, atoms, 1, timestep=0.1).frames[0]
    assert frame.get_potential_energy() / 64 == pytest.approx(-cohesion_eV, abs=0.02)


def test_a_users_own_file_is_stored_with_the_settings(tmp_path):
    shutil.copy(library.shipped_file("Si.sw"), tmp_path / "mine.sw")
    block = {"pair_style": "sw", "pair_coeff": ["* * mine.sw Si"], "files": ["mine.sw"]}
    frame = run(block, bulk("Si", a=5.431).repeat(2), 1, folder=tmp_path).frames[0]
    assert frame.get_potential_energy() / 16 == pytest.approx(-2 * 2.1683, abs=1e-4)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({}, "choose one of lcbop"),
        ({"potential": "lcbop"}, "lcbop is for C"),
        ({"potential": "geo2"} | CUT, "brings its own"),
        (CUT | {"pair_style": "lj/kut 7"}, "no such style.*Unrecognized pair style"),
        ({"pair_style": "sw", "pair_coeff": "* * Si.sw Ar"}, "reads a file for Si"),
        ({"pair_style": "tersoff", "pair_coeff": "* * SiC.tersoff Ar"}, "lacks an element"),
        ({"pair_style": "eam/alloy", "pair_coeff": "* * AlCu.eam.alloy Ar"}, "lacks an element"),
        (CUT | {"pair_style": "lj/cut/coul/long 7"}, "needs charges"),
        (CUT | {"pair_style": "lj/cut 7\nprint x"}, "on one line"),
        (CUT | {"pair_coeff": "* * ${HOME} 3"}, r"remove '\$'"),
        ({"pair_style": "sw", "pair_coeff": "* * absent.sw Ar"}, "not found.*absent.sw"),
        (CUT | {"files": "absent.sw"}, "cannot be read"),
        (CUT | {"charges": {"Ar": "1"}}, "Make it neutral"),
    ],
)
def test_bad_settings_are_refused_at_once(block, message, tmp_path):
    with pytest.raises(InputError, match=message):
        LAMMPSEngine.resolve(block, argon(), tmp_path)


def test_a_blow_up_is_a_failure_with_a_fix():
    with pytest.raises(BlowUp, match="^The dynamics blew up: .*--set dynamics.timestep"):
        run(CUT, argon(3), 2000, "npt", 5000.0, 0.1, timestep=500.0)


def test_atoms_on_top_of_each_other_are_not_blamed_on_the_timestep():
    atoms = argon()
    atoms.positions[2] = atoms.positions[3]
    with pytest.raises(RunError, match="cannot start.*overlap") as caught:
        run(CUT, atoms, 10, "npt", 50.0, 0.1)
    assert not isinstance(caught.value, BlowUp)


def test_lammps_starts_under_a_limit_on_file_size_and_opens_no_port():
    script = (
        "import os, psutil; from aimd_flows.engines.lammps import library; library.start();"
        "print(psutil.Process().net_connections(), os.environ['UCX_TLS'])"
    )
    ended = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"UCX_TLS": "all"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2**16, 2**16)),
        capture_output=True,
        text=True,
    )
    assert (ended.stdout, ended.stderr) == ("[] all\n", "")


def test_npt_reads_no_uninitialised_memory():
    """glibc then fills new memory with huge numbers."""
    script = (
        "import sys; from ase.build import bulk;"
        "from aimd_flows.engines.lammps.simulation import Conditions, Settings, Simulation;"
        "given = Settings.model_validate_json(sys.argv[1]), bulk('Ar', a=5.3).repeat(2);"
        "run = Simulation(*given, Conditions.model_validate_json(sys.argv[2]), None);"
        "run.set_up(); run.step(10); print(run.observe()['volume_A3'])"
    )
    atoms, conditions = bulk("Ar", a=5.3).repeat(2), held_at(10, "npt", 50.0, 0.1)
    given = json.dumps(LAMMPSEngine.resolve(CUT, atoms, None)), conditions.model_dump_json()
    poison = {"MALLOC_PERTURB_": "128", "GLIBC_TUNABLES": "glibc.malloc.tcache_count=0"}
    ended = subprocess.run(
        [sys.executable, "-c", script, *given], env=os.environ | poison, capture_output=True
    )
    assert ended.returncode == 0, ended.stderr
    assert float(ended.stdout) == run(CUT, atoms, 10, conditions=conditions).series[-1]["volume_A3"]
