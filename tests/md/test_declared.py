"""Declared dynamics gives the same exact answers natively in LAMMPS and on an ASE calculator."""

import gc
import signal
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import BaseCalculator
from scipy.spatial.transform import Rotation

from aimd_flows.analysis.statistics.averages import average
from aimd_flows.engines.lammps.engine import LAMMPSEngine
from aimd_flows.errors import RunError
from aimd_flows.md import order_parameters
from aimd_flows.md.declared import OBSERVABLES, MDRun
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.md.running import initial_state, run_md
from aimd_flows.md.timestep import choose_timestep
from aimd_flows.store.job_folder import decode, encode
from aimd_flows.structures.cells import density_g_cm3

pytest.importorskip("lammps", reason="needs the lammps extra")
T = 300.0
kT = units.kB * T
SPRINGS = {"Ne": 0.2, "Ar": 1.0}
TURN = Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix()
GAS = {"pair_style": "zero 0.5", "pair_coeff": "* *"}
SOLID = {"pair_style": "lj/smooth/linear 6", "pair_coeff": "* * 0.05 3.4"}


class Free(BaseCalculator):
    """No forces, or those of springs to the given sites. It has no stress if it has springs."""

    implemented_properties = ("energy", "forces", "stress")

    def __init__(self, spring=0.0, sites=0.0):
        self.spring, self.sites = spring, sites

    def get_property(self, name, atoms=None, allow_calculation=True):
        if name == "stress" and self.spring:
            raise NotImplementedError
        pull = self.spring * (self.sites - atoms.positions)
        if name in ("forces", "stress"):
            return pull if name == "forces" else np.zeros(6)
        return np.vdot(pull, self.sites - atoms.positions) / 2

    def calculate(self, atoms, properties, system_changes):
        raise AssertionError("get_property does the work")


def on_calculator(calculator):
    return SimpleNamespace(calculator=lambda *arguments: calculator)


@cache
def lammps(name):
    block = GAS if name == "gas" else SOLID
    engine = LAMMPSEngine(LAMMPSEngine.resolve(block, gas(), None), None)
    native = SimpleNamespace(declared_dynamics=engine.declared_dynamics)  # with no way round
    return SimpleNamespace(engine=engine, native=native, calculator=engine.calculator(gas(), None))


@pytest.fixture(params=["native", "calculator"])
def engines(request):
    if request.param == "native":
        return SimpleNamespace(gas=lammps("gas").native, solid=lammps("solid").native)
    solid = on_calculator(lammps("solid").calculator)
    return SimpleNamespace(gas=on_calculator(Free()), solid=solid)


def gas():
    """In a skewed and turned cell, with atoms outside it and on its faces."""
    cell = np.array([[6.0, 0, 0], [4.5, 6.5, 0], [-1, 2, 7]]) @ TURN
    fractions = [[0, 0, 0], [0.5, 0.5, -1], [1.5, 0, 0.5], [0, 0.5, 0.5]]
    atoms = Atoms("Ne2Ar2", scaled_positions=fractions, cell=cell, pbc=True)
    draw_velocities(atoms, T, np.random.default_rng(0))
    return atoms


def solid():
    atoms = bulk("Ar", a=5.2).repeat(2)
    atoms.symbols[:3] = "Ne"
    atoms.set_cell(atoms.cell.array @ TURN, scale_atoms=True)
    atoms.rattle(0.05, seed=1)
    draw_velocities(atoms, T, np.random.default_rng(0))
    return atoms


def declared(steps, **keys):
    usual = {"ensemble": "nvt", "timestep_fs": 2.0, "temperature_K": T, "stop": {"steps": steps}}
    observables = (*OBSERVABLES, "volume_A3", "density_g_cm3")
    return MDRun(**usual | {"observables": observables} | keys)


def series_of(engine, run, atoms, seed=1):
    return run_md(engine, run, initial_state(atoms, seed), None).series


def assert_mean(series, exact, resolution):
    result = average(series)
    assert abs(result.mean - exact) < 3.5 * result.error
    assert result.error < resolution * abs(exact)


SWITCH = {
    "engine_weight": (1.0, 0.0),
    "tethers": {"spring_eV_A2": SPRINGS, "weight": (0.0, 1.0)},
    "schedule": {"end": 1.0, "steps": 40, "shape": "smooth"},
    "thermostat": "langevin",
}
SQUEEZE = {
    "ensemble": "npt",
    "pressure_GPa": 0.5,
    "barostat_time_fs": 300.0,
    "engine_weight": (1.0, 0.5),
    "schedule": {"end": 1.0, "steps": 40},
    "bias": {"order_parameter": "density_g_cm3", "centre": 1.7, "stiffness": 20.0},
}
RUNS = {
    "switch": SWITCH,
    "switch in nve": SWITCH | {"ensemble": "nve"},
    "squeeze": SQUEEZE,
    "squeeze with a chain": SQUEEZE | {"thermostat": "nose-hoover"},
    "flexible squeeze": SQUEEZE | {"cell": "flexible", "thermostat": "langevin"},
}


def test_an_einstein_crystal_has_its_exact_energies(engines):
    tethers = {"spring_eV_A2": SPRINGS, "weight": (1.0, 3.0)}
    keys = {"thermostat": "langevin", "thermostat_time_fs": 60.0, "timestep_fs": 8.0}
    run = declared(6000, tethers=tethers, schedule={"start": 0.25}, **keys)
    result = run_md(engines.gas, run, initial_state(gas(), 1), None)
    series = result.series
    # With the centre of mass free there would be 12 degrees of freedom, a third more.
    assert_mean(series["kinetic_energy_eV"], 9 * kT / 2, 0.03)
    assert_mean(series["potential_energy_eV"], 9 * kT / 2, 0.03)
    assert_mean((series["potential_energy_eV"] - 9 * kT / 2) ** 2, 9 * kT**2 / 2, 0.12)
    # F = (9/2) kT ln s, for s = 1 + 2λ.
    assert_mean(series["dU_dlambda_eV"], 9 * kT / 2 * 2 / 1.5, 0.03)
    centre = result.state["atoms"].get_center_of_mass()
    assert centre == pytest.approx(gas().get_center_of_mass(), abs=1e-9)


@pytest.mark.parametrize(
    ("name", "centre", "stiffness", "keys"),
    [
        ("volume_A3", 150.0, 1e-6, {"thermostat": "csvr"}),
        ("density_g_cm3", 0.9, 0.3, {"thermostat": "langevin"}),
    ],
)
def test_a_biased_ideal_gas_has_its_exact_volumes(engines, name, centre, stiffness, keys):
    bias = {"order_parameter": name, "centre": centre, "stiffness": stiffness}
    keys = keys | {"timestep_fs": 10.0, "thermostat_time_fs": 60.0, "barostat_time_fs": 100.0}
    run = declared(4000, ensemble="npt", pressure_GPa=0.05, bias=bias, **keys)
    series = series_of(engines.gas, run, gas())
    volumes = np.linspace(10, 3000, 5000)
    q = volumes if name == "volume_A3" else density_g_cm3(gas()) * gas().cell.volume / volumes
    energies = 0.05 * units.GPa * volumes + stiffness * (q - centre) ** 2 / 2
    weights = volumes**4 * np.exp(-energies / kT)
    mean = np.average(volumes, weights=weights)
    assert mean < 0.8 * 5 * kT / (0.05 * units.GPa)  # so the bias matters
    assert_mean(series["volume_A3"], mean, 0.035)  # one power of V is a seventh or more
    # The order parameter's own spread. A bias on the density leaves the volume a long tail.
    middle = np.average(q, weights=weights)
    assert_mean((series[name] - middle) ** 2, np.average((q - middle) ** 2, weights=weights), 0.15)
    assert_mean(series["temperature_K"], T, 0.04)
    assert series["bias_energy_eV"] == pytest.approx(stiffness * (series[name] - centre) ** 2 / 2)


@pytest.mark.parametrize("keys", RUNS.values(), ids=RUNS)
def test_the_conserved_energy_gains_the_work_of_lambda(engines, keys):
    series = series_of(engines.solid, declared(50, sample_interval_steps=1, **keys), solid())
    slope = series["dU_dlambda_eV"]
    work = np.cumsum((slope[1:] + slope[:-1]) / 2 * np.diff(series["lambda"]))
    assert series["lambda"][[0, 40, 50]] == pytest.approx([0, 1, 1])
    assert abs(work[-1]) > 0.4
    gained = series["conserved_energy_eV"][1:] - series["conserved_energy_eV"][0]
    assert gained == pytest.approx(work, abs=2e-3)


@pytest.mark.parametrize("name", ["switch in nve", "squeeze with a chain"])
def test_both_routes_take_the_same_path(name):
    """But for the barostats, which differ by terms of order 1/N and in their own chains."""
    run, routes = declared(50, **RUNS[name]), lammps("solid")
    native, other = (
        series_of(x, run, solid()) for x in (routes.native, on_calculator(routes.calculator))
    )
    until = None if run.ensemble == "nve" else 1
    for series in (native, other):  # only its changes matter
        series["conserved_energy_eV"] -= series["conserved_energy_eV"][0]
    for key in run.observables:
        assert native[key][:until] == pytest.approx(other[key][:until], rel=1e-5, abs=1e-6), key


@pytest.mark.parametrize("keys", RUNS.values(), ids=RUNS)
def test_a_run_resumed_from_a_commit_follows_the_unbroken_one(engines, keys):
    run, start = declared(24, sample_interval_steps=5, **keys), initial_state(solid(), 2**60)
    unbroken = run_md(engines.solid, run, start, None)
    first = run_md(engines.solid, run, start, None, steps=12)
    second = run_md(engines.solid, run, decode(encode(first.state)), None, steps=100)
    assert (first.stopped, second.stopped) == (None, "steps")
    assert unbroken.series["step"].tolist() == [0, 5, 10, 15, 20, 24]
    # One small term of LAMMPS's isotropic barostat lags a rescaling, except after a restart.
    slack = 1e-3 if keys is SQUEEZE and engines.solid is lammps("solid").native else 1e-9
    for name, values in unbroken.series.items():
        joined = np.concatenate([first.series[name], second.series[name]])
        assert joined == pytest.approx(values, rel=slack, abs=slack), name
    positions = unbroken.state["atoms"].positions
    assert second.state["atoms"].positions == pytest.approx(positions, abs=slack)


def test_the_seed_decides_the_noise(engines):
    run = declared(10, thermostat="langevin")
    one, again, other = (series_of(engines.gas, run, gas(), seed) for seed in (1, 1, 2))
    np.testing.assert_equal(one, again)
    assert one["temperature_K"][-1] != pytest.approx(other["temperature_K"][-1])


@pytest.mark.parametrize(("pressure_GPa", "side"), [(0.0, "above"), (1.0, "below")])
def test_a_run_stops_at_the_first_sample_beyond_a_bound(engines, pressure_GPa, side):
    stop = {"steps": 5000, "observable": "volume_A3", "below": 250.0, "above": 300.0}
    keys = {"ensemble": "npt", "pressure_GPa": pressure_GPa, "barostat_time_fs": 300.0}
    run = declared(1, stop=stop, observables=(), sample_interval_steps=3, **keys)
    result = run_md(engines.gas, run, initial_state(gas(), 1), None)
    inside = (result.series["volume_A3"] > 250) & (result.series["volume_A3"] < 300)
    assert result.stopped == side and inside[:-1].all() and not inside[-1]
    assert result.state["step"] == result.series["step"][-1] > 3
    assert result.state["atoms"].cell.volume == pytest.approx(result.series["volume_A3"][-1])


def test_a_new_order_parameter_needs_only_its_entry(engines, monkeypatch):
    def distance(atoms):
        bond = atoms.positions[0] - atoms.positions[2]
        length, gradient = np.linalg.norm(bond), np.zeros((len(atoms), 3))
        if length < limit:
            raise RunError("too close")
        gradient[0], gradient[2] = bond / length, -bond / length
        strain = (np.outer(bond, bond) / length)[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]
        return order_parameters.OrderParameter(length, gradient, strain)

    monkeypatch.setitem(order_parameters.ORDER_PARAMETERS, "distance_A", distance)
    bias, limit = {"order_parameter": "distance_A", "centre": 8.0, "stiffness": 0.5}, 0.0
    keys = {"ensemble": "npt", "pressure_GPa": 0.05, "cell": "flexible", "timestep_fs": 0.5}
    run = declared(200, bias=bias, **keys)
    series = series_of(engines.gas, run, gas())
    assert np.ptp(series["conserved_energy_eV"]) < 1e-3 * np.ptp(series["bias_energy_eV"])
    limit = gas().get_distance(0, 2) - 0.05
    with pytest.raises(RunError, match="too close"):
        series_of(engines.gas, run.model_copy(update={"sample_interval_steps": 200}), gas())


def test_a_bias_with_settings_conserves_energy_at_constant_pressure(engines):
    settings = {"coordination": {"inner_A": 3.0, "outer_A": 6.0}}
    bias = {"order_parameter": "coordination", "centre": 3.0, "stiffness": 0.1}
    keys = {"ensemble": "npt", "pressure_GPa": 0.05, "timestep_fs": 0.5, "settings": settings}
    series = series_of(engines.gas, declared(200, bias=bias, **keys), gas())
    assert np.ptp(series["conserved_energy_eV"]) < 1e-3 * np.ptp(series["bias_energy_eV"])


def test_a_bias_on_ln_v_conserves_energy(engines):
    """LAMMPS has a route of its own for it."""
    bias = {"order_parameter": "log_volume", "centre": np.log(gas().cell.volume) + 0.3}
    keys = {"ensemble": "npt", "pressure_GPa": 0.05, "timestep_fs": 0.5}
    series = series_of(engines.gas, declared(200, bias=bias | {"stiffness": 5.0}, **keys), gas())
    assert np.ptp(series["conserved_energy_eV"]) < 1e-3 * np.ptp(series["bias_energy_eV"])


def test_ctrl_c_is_not_lost_inside_lammps():
    run = declared(10**5, sample_interval_steps=10**5, **SWITCH)
    engine, before = (
        lammps("gas").native,
        signal.signal(signal.SIGVTALRM, signal.default_int_handler),
    )
    gc.collect()  # Python drops an interrupt that lands in a finaliser of earlier tests' garbage
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.1)
            series_of(engine, run, gas())
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def test_isotopes_go_by_the_calculator():
    atoms, routes, run = solid(), lammps("solid"), declared(10, ensemble="nve")
    atoms.set_masses(atoms.get_masses() + np.arange(8))
    expected = series_of(on_calculator(routes.calculator), run, atoms)
    for name, values in series_of(routes.engine, run, atoms).items():
        assert values == pytest.approx(expected[name])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ensemble": "npt"}, "pressure_GPa: give one"),
        (SWITCH | {"thermostat": "csvr"}, "Use langevin"),
        (SWITCH | {"ensemble": "npt", "pressure_GPa": 0.0}, "fixed cell"),
        (SWITCH | {"tethers": {"spring_eV_A2": {"Ar": 1.0}}}, "one for Ne"),
        ({"observables": ["volume"]}, "observables: 'volume' is not known.*volume_A3"),
        ({"schedule": {"end": 1.0}}, "both `end` and `steps`"),
        ({"stop": {"steps": 5, "above": 1.0}}, "goes with a bound"),
        ({}, "no stress. Remove pressure_GPa"),
    ],
)
def test_a_run_that_cannot_be_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        series_of(on_calculator(Free(spring=1.0)), declared(5, **keys), gas())


@pytest.mark.parametrize(("period_fs", "expected_fs"), [(20.0, 0.5), (70.0, 2.0), (2000.0, 8.0)])
def test_the_timestep_is_the_longest_with_31_steps_a_period(period_fs, expected_fs):
    atoms = Atoms("Al8", bulk("Al").repeat(2).positions, cell=[9, 9, 9], pbc=True)
    spring = atoms.get_masses()[0] * (2 * np.pi / (period_fs * units.fs)) ** 2
    chosen = choose_timestep(
        on_calculator(Free(spring, atoms.positions)), atoms, T, None, steps=100
    )
    assert chosen.timestep_fs == expected_fs and chosen.warning is None
    assert chosen.energy_error == pytest.approx((np.pi * expected_fs / period_fs) ** 2, rel=0.03)
    assert f"{expected_fs:g} fs" in chosen.note


def test_an_energy_that_jumps_at_its_cutoff_is_reported():
    block, atoms = {"pair_style": "lj/cut 3.8", "pair_coeff": "* * 0.05 3.4"}, solid()
    engine = LAMMPSEngine(LAMMPSEngine.resolve(block, atoms, None), None)
    assert "may jump at a cutoff" in choose_timestep(engine, atoms, T, None, steps=60).warning
