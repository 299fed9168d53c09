"""The dynamics on models whose statistical mechanics is known exactly."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator, all_changes
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.md import nose_hoover_chain as chains

from aimd_flows.analysis.statistics.averages import average
from aimd_flows.errors import InputError, RunError
from aimd_flows.md.dynamics import Dynamics, draw_velocities

T = 1500.0
kT = units.kB * T
ENSEMBLES = ["nve", "nvt", "npt"]
# Every kind of step, by the arguments that follow the atoms' and the state point's.
KINDS = {ensemble: (ensemble, {}) for ensemble in ENSEMBLES} | {
    "anisotropic": ("npt", {"cell": "anisotropic"}),
    "flexible": ("npt", {"cell": "flexible"}),
}
STOCHASTIC = {
    "csvr": ("nvt", {"thermostat": "csvr"}),
    "langevin": ("nvt", {"thermostat": "langevin"}),
    "csvr flexible": ("npt", {"thermostat": "csvr", "cell": "flexible"}),
    "langevin anisotropic": ("npt", {"thermostat": "langevin", "cell": "anisotropic"}),
}
TRICLINIC = np.array([[6.0, 0.0, 0.4], [1.5, 6.5, 0.0], [-1.0, 2.0, 7.0]])
START_VOLUME = np.linalg.det(TRICLINIC)


class Model(Calculator):
    """Atoms tied to their centre by springs of fixed stiffness in scaled coordinates.

    With L = (V / V0)^(1/3) and u the offset from the centre, E = sum k u² / 2L² + a / V. The
    springs keep the atoms moving but add nothing to the pressure, so P = NkT / V + a / V² and the
    isobaric weight of a volume is V^N exp(-(a / V + PV) / kT). For a = 0 that is the ideal gas.
    `net_force` pushes every atom the same way, as the errors of a grid can.
    """

    implemented_properties = ("energy", "free_energy", "forces", "stress")

    def __init__(self, count, repulsion=0.0, net_force=0.0):
        super().__init__()
        self.stiffness = np.linspace(1.0, 4.0, 3 * count).reshape(count, 3)
        self.repulsion, self.net_force = repulsion, net_force
        self.visited = []

    def check_state(self, atoms, tol=None):  # stricter than ASE's, and much faster
        same = self.visited and self.visited[-1] == geometry(atoms)
        return [] if same else all_changes

    def calculate(self, atoms, properties, system_changes):
        self.visited.append(geometry(atoms))
        volume = atoms.cell.volume
        offsets = atoms.positions - atoms.positions.mean(axis=0)
        length = np.cbrt(volume / START_VOLUME)
        pull, push = self.stiffness * offsets / length**2, self.net_force / length
        free_energy = np.sum(pull * offsets / 2 - push * atoms.positions) + self.repulsion / volume
        self.results = {
            "free_energy": free_energy,
            "energy": free_energy + 1.0,
            "forces": pull.mean(axis=0) - pull + push,
            "stress": -self.repulsion / volume**2 * np.array([1.0, 1, 1, 0, 0, 0]),
        }


class Rubber(Model):
    """The springs follow any strain F of the cell, whose shape costs a neo-Hookean energy.

    That is μ (tr B - 3) / 2, for B = FᵀF / det(F)^(2/3). It does not depend on the volume, which is
    distributed as the ideal gas's.
    """

    MODULUS_eV = 2.0
    UNSTRAINING = np.linalg.inv(TRICLINIC)

    def calculate(self, atoms, properties, system_changes):
        self.visited.append(geometry(atoms))
        strain, volume = self.UNSTRAINING @ atoms.cell.array, atoms.cell.volume
        back = np.linalg.inv(strain)
        unstrained = atoms.positions @ back
        offsets = unstrained - unstrained.mean(axis=0)
        pull = self.stiffness * offsets
        springs_eV = np.vdot(pull, offsets) / 2 - self.net_force * unstrained.sum()
        shape = strain.T @ strain / (volume / START_VOLUME) ** (2 / 3)
        self.shape_eV = self.MODULUS_eV * (shape.trace() - 3) / 2
        self.results = {
            "free_energy": springs_eV + self.shape_eV,
            "forces": (pull.mean(axis=0) - pull + self.net_force) @ back.T,
            "stress": self.MODULUS_eV * (shape - shape.trace() / 3 * np.eye(3)) / volume,
        }


def mean_shape_eV(cell):
    """By quadrature over the three logarithmic stretches, which sum to zero."""
    a, b = (x.ravel() for x in np.meshgrid(*[np.linspace(-1.5, 1.5, 151)] * 2))
    stretches = np.stack([a, b, -a - b], axis=1)
    if cell == "anisotropic":  # of the cell's vectors
        axes, measure = TRICLINIC, 1.0
    else:  # along principal axes, whose directions are integrated out
        axes, measure = np.eye(3), np.abs(np.sinh(stretches - np.roll(stretches, 1, 1))).prod(1)
    strains = np.linalg.inv(axes) * np.exp(stretches)[:, None] @ axes
    energies = Rubber.MODULUS_eV * ((strains**2).sum(axis=(1, 2)) - 3) / 2
    return np.average(energies, weights=measure * np.exp(-energies / kT))


def each(kinds):
    return pytest.mark.parametrize(("ensemble", "options"), kinds.values(), ids=kinds)


def geometry(atoms):
    return atoms.positions.tobytes() + atoms.cell.array.tobytes()


def model(symbols="P2C2", kind=Model, **settings):
    rng = np.random.default_rng(0)
    atoms = Atoms(symbols, cell=TRICLINIC, pbc=True)
    atoms.positions = rng.normal(-10, 0.2, (len(atoms), 3))  # outside the cell, to show wrapping
    atoms.calc = kind(len(atoms), **settings)
    draw_velocities(atoms, T, rng)
    return atoms


def alloy():
    atoms = bulk("Cu", a=3.7).repeat((2, 2, 1))
    atoms.symbols[0] = "Al"
    atoms.set_cell(atoms.cell.array + [[0, 0.1, 0], [0, 0, 0.2], [0.1, 0, 0]], scale_atoms=True)
    atoms.calc = EMT()
    draw_velocities(atoms, T, np.random.default_rng(0))
    return atoms


def run(dynamics, steps, every=1):
    rows = []
    for step in range(1, steps + 1):
        dynamics.step()
        if step % every == 0:
            rows.append(dynamics.observe())
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def assert_mean(series, exact, resolution):
    """The mean is right within its error, and the run is long enough to resolve that fraction."""
    result = average(series)
    assert abs(result.mean - exact) < 3.5 * result.error
    assert result.error < resolution * abs(exact)


def assert_canonical(energies, degrees):
    """A quadratic energy has a gamma distribution."""
    assert_mean(energies, degrees * kT / 2, 0.03)
    assert_mean((energies - degrees * kT / 2) ** 2, degrees * kT**2 / 2, 0.1)


def test_drawn_velocities_have_the_temperature_and_no_net_momentum():
    atoms = Atoms("H3000Au3000")
    draw_velocities(atoms, T, np.random.default_rng(0))
    assert atoms.get_kinetic_energy() == pytest.approx((3 * 6000 - 3) * kT / 2)
    assert atoms.get_momenta().sum(axis=0) == pytest.approx(0, abs=1e-9)
    assert atoms[:3000].get_temperature() == pytest.approx(T, rel=0.04)
    reduced = atoms.get_momenta() / np.sqrt(kT * atoms.get_masses()[:, None])
    assert np.mean(reduced**4) == pytest.approx(3, rel=0.05)


def test_nvt_samples_a_harmonic_solid():
    atoms = model(repulsion=100.0)
    volume = atoms.get_volume()
    series = run(Dynamics(atoms, "nvt", 2.0, T), 48000, every=10)
    # Counting 12 degrees of freedom for these 9 would miss by a third.
    assert_canonical(series["kinetic_energy_eV"], 9)
    assert_canonical(series["potential_energy_eV"] - 100.0 / volume, 9)
    assert_mean(series["temperature_K"], T, 0.02)
    assert_mean(series["pressure_GPa"], (4 * kT / volume + 100.0 / volume**2) / units.GPa, 0.02)
    assert (series["volume_A3"] == volume).all()


@pytest.mark.parametrize(
    ("repulsion", "pressure_GPa", "barostat_time_fs"), [(0.0, 0.35, 60.0), (1500.0, 3.5, 120.0)]
)
def test_npt_samples_the_isobaric_ensemble(repulsion, pressure_GPa, barostat_time_fs):
    atoms = model(repulsion=repulsion)
    dynamics = Dynamics(atoms, "npt", 5.0, T, pressure_GPa, 50.0, barostat_time_fs)
    series = run(dynamics, 10000, every=3)
    volumes = np.linspace(1, 5000, 50000)
    enthalpy = repulsion / volumes + pressure_GPa * units.GPa * volumes
    weights = volumes**4 * np.exp(-(enthalpy - enthalpy.min()) / kT)
    mean = np.average(volumes, weights=weights)
    variance = np.average((volumes - mean) ** 2, weights=weights)  # kT V times compressibility
    # One power of V too few would lower the ideal gas's mean volume by a fifth.
    assert_mean(series["volume_A3"], mean, 0.035)
    assert_mean((series["volume_A3"] - mean) ** 2, variance, 0.15)
    assert_mean(series["pressure_GPa"], pressure_GPa, 0.03)
    assert_canonical(series["kinetic_energy_eV"], 9)
    assert atoms.cell.array / np.cbrt(atoms.get_volume()) == pytest.approx(
        TRICLINIC / np.cbrt(START_VOLUME)
    )


@pytest.mark.parametrize(
    ("thermostat", "cell"), [("csvr", "anisotropic"), ("langevin", "flexible")]
)
def test_a_cell_that_changes_shape_samples_the_isobaric_ensemble(thermostat, cell):
    atoms, rows = model(kind=Rubber), []
    dynamics = Dynamics(atoms, "npt", 5.0, T, 0.35, 30.0, 60.0, thermostat=thermostat, cell=cell)
    for _ in range(2500):
        for _ in range(3):
            dynamics.step()
        rows.append(dynamics.observe() | {"shape_eV": atoms.calc.shape_eV})
    series = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    scale = kT / (0.35 * units.GPa)  # of the gamma distribution V^4 exp(-PV/kT)
    assert_mean(series["volume_A3"], 5 * scale, 0.035)
    assert_mean((series["volume_A3"] - 5 * scale) ** 2, 5 * scale**2, 0.15)
    assert_mean(series["shape_eV"], mean_shape_eV(cell), 0.07)
    assert_canonical(series["kinetic_energy_eV"], 9)
    assert_canonical(series["potential_energy_eV"] - series["shape_eV"], 9)
    same_angles = np.allclose(atoms.cell.angles(), model().cell.angles())
    assert same_angles == (cell == "anisotropic")


@pytest.mark.parametrize(("thermostat", "times"), [("csvr", 1), ("langevin", 0.5)])
def test_a_hot_gas_cools_with_the_time_constant(thermostat, times):
    atoms = model("H500Au500")
    atoms.calc.stiffness[:] = 0
    draw_velocities(atoms, 5 * T, np.random.default_rng(0))
    series = run(Dynamics(atoms, "nvt", 2.0, T, None, 40.0, thermostat=thermostat), 20)
    assert series["temperature_K"][-1] == pytest.approx(T + 4 * T / np.e ** (1 / times), rel=0.06)


@pytest.mark.parametrize("ensemble", ["nvt", "npt"])
def test_the_chains_follow_ases_own(ensemble):
    """Earlier checkpoints were made with these, set up for 3N - 3 degrees of freedom."""
    ours, theirs = model(repulsion=500.0), model(repulsion=500.0)
    run(Dynamics(ours, ensemble, 2.0, T, 1.0, 10.0, 80.0), 50)
    step, heat = 2.0 * units.fs, 10.0 * units.fs
    if ensemble == "nvt":
        ase = chains.NoseHooverChainNVT(theirs, step, T, heat)
    else:
        ase = chains.IsotropicMTKNPT(theirs, step, T, units.GPa, heat, 80.0 * units.fs, pchain=4)
        ase._barostat._R[:] = kT * (20.0 * units.fs) ** 2
        ase._num_atoms_global = 9 / 6
    ase._thermostat = chains.NoseHooverChainThermostat(
        ndof=9, masses=ase.masses, temperature_K=T, tdamp=heat, tchain=4, tloop=2
    )
    for _ in range(50):
        ase.step()
    assert ours.positions == pytest.approx(theirs.positions, abs=1e-10)
    assert ours.get_momenta() == pytest.approx(theirs.get_momenta(), abs=1e-10)
    assert ours.cell.array == pytest.approx(theirs.cell.array, abs=1e-10)


@each(STOCHASTIC)
def test_the_heat_of_a_stochastic_thermostat_is_accounted_for(ensemble, options):
    series = run(Dynamics(model(kind=Rubber), ensemble, 0.5, T, 1.0, **options), 200)
    total = series["potential_energy_eV"] + series["kinetic_energy_eV"]
    assert np.ptp(series["conserved_energy_eV"]) < 0.002 * np.ptp(total)


@each(KINDS)
def test_conserved_energy_errs_as_the_square_of_the_timestep(ensemble, options):
    coarse, fine = (
        run(
            Dynamics(alloy(), ensemble, timestep, T, 2.0, 20.0, 200.0, **options),
            int(80 / timestep),
        )
        for timestep in (2.0, 1.0)
    )
    wander = np.ptp(fine["conserved_energy_eV"])
    assert wander < 0.003 * np.ptp(fine["potential_energy_eV"])
    assert np.ptp(coarse["conserved_energy_eV"]) / wander == pytest.approx(4, rel=0.2)


@each(KINDS)
def test_reversing_every_momentum_retraces_the_path(ensemble, options):
    atoms = model(repulsion=500.0)
    start = atoms.copy()
    dynamics = Dynamics(atoms, ensemble, 2.0, T, 1.0, **options)
    run(dynamics, 40)
    assert np.abs(atoms.positions - start.positions).max() > 0.1
    atoms.set_momenta(-atoms.get_momenta())
    state = dynamics.export_state()
    dynamics.import_state({k: -v if "moment" in k else v for k, v in state.items()})
    run(dynamics, 40)
    assert atoms.positions == pytest.approx(start.positions, abs=1e-9)
    assert atoms.get_momenta() == pytest.approx(-start.get_momenta(), abs=1e-9)
    assert atoms.cell.array == pytest.approx(start.cell.array, abs=1e-9)


@each(KINDS | STOCHASTIC)
def test_a_restart_repeats_the_unbroken_run_bit_for_bit(ensemble, options, tmp_path):
    unbroken = Dynamics(model(repulsion=500.0), ensemble, 2.0, T, 1.0, **options)
    run(unbroken, 30)
    np.savez(tmp_path / "state.npz", **unbroken.export_state())
    atoms = unbroken.atoms.copy()
    atoms.calc = Model(4, repulsion=500.0)
    restored = Dynamics(atoms, ensemble, 2.0, T, 1.0, **options)
    with np.load(tmp_path / "state.npz") as state:
        restored.import_state(state)
    np.testing.assert_equal(run(restored, 30), run(unbroken, 30))
    assert geometry(restored.atoms) == geometry(unbroken.atoms)


@pytest.mark.parametrize(
    ("parent", "child", "kept"),
    [
        (("npt", 2.0, T, 1.0), ("npt", 1.0, T, 2.0), ("thermostat", "barostat")),
        (("npt", 2.0, T, 1.0), ("npt", 2.0, 2 * T, 1.0), ()),
        (("npt", 2.0, T, 1.0), ("npt", 2.0, T, 1.0, 50.0), ("barostat",)),
        (("nvt", 2.0, T), ("npt", 2.0, T, 1.0), ("thermostat",)),
        (("npt", 2.0, T, 1.0), ("nvt", 2.0, T), ("thermostat",)),
        (("nve", 2.0, T), ("npt", 2.0, T, 1.0), ()),
    ],
)
def test_a_child_keeps_only_the_state_that_fits_it(parent, child, kept):
    atoms = model()
    parent = Dynamics(atoms, *parent)
    run(parent, 10)
    child = Dynamics(atoms, *child)
    child.import_state(parent.export_state())
    for name, value in child.export_state().items():
        if name.startswith(kept):
            assert value.all() and np.array_equal(value, parent.export_state()[name])
        elif not name.endswith(("settings", "version")):
            assert not value.any()


def test_noise_carries_on_under_the_same_seed_alone():
    def state_of(parent, temperature_K=T, **options):
        child = Dynamics(model(), "npt", 2.0, temperature_K, 1.0, **options)
        child.import_state(parent)
        return child.export_state()

    parent = Dynamics(model(), "npt", 2.0, T, 1.0, thermostat="csvr", seed=2**47)
    run(parent, 5)
    parent = parent.export_state()
    cooled = state_of(parent, T / 2, thermostat="csvr", seed=2**47)
    assert np.array_equal(cooled["random_state"], parent["random_state"])
    other = {"thermostat": "csvr", "seed": 2**47 + 1}
    noise = state_of(parent, **other)["random_state"]
    assert np.array_equal(noise, state_of({}, **other)["random_state"])
    assert not np.array_equal(noise, state_of({}, thermostat="csvr", seed=2**47)["random_state"])
    another_kind = state_of(parent, cell="flexible")
    assert not another_kind["thermostat_momenta"].any()
    assert not another_kind["barostat_strain_momentum"].any()


@pytest.mark.parametrize(
    "damage",
    [
        {"format_version": [2]},
        {"thermostat_momenta": [0.0]},
        {"barostat_strain_momentum": [np.nan]},
    ],
)
def test_an_unusable_state_is_refused(damage):
    dynamics = Dynamics(model(), "npt", 2.0, T, 1.0)
    with pytest.raises(RunError, match="checkpoint"):
        dynamics.import_state(dynamics.export_state() | damage)


@pytest.mark.parametrize("ensemble", ENSEMBLES)
def test_one_evaluation_a_step_at_the_reported_unwrapped_positions(ensemble):
    atoms = model()
    dynamics = Dynamics(atoms, ensemble, 2.0, T, 1.0)
    path = [geometry(atoms)]
    assert dynamics.observe()["temperature_K"] == pytest.approx(T)
    for _ in range(20):
        dynamics.step()
        free_energy = atoms.get_potential_energy(force_consistent=True)
        assert dynamics.observe()["potential_energy_eV"] == free_energy
        path.append(geometry(atoms))
    assert atoms.calc.visited == path
    assert (atoms.positions < -5).all()


@each(KINDS | STOCHASTIC)
def test_neither_a_net_force_nor_a_net_momentum_moves_the_centre_of_mass(ensemble, options):
    atoms = model(kind=Rubber if "cell" in options else Model, net_force=0.05)
    atoms.set_velocities(atoms.get_velocities() + 0.1)
    centre = atoms.cell.scaled_positions(atoms.get_center_of_mass())
    series = run(Dynamics(atoms, ensemble, 0.5, T, 0.3, **options), 200)
    assert atoms.get_momenta().sum(axis=0) == pytest.approx(0, abs=1e-11)
    assert atoms.cell.scaled_positions(atoms.get_center_of_mass()) == pytest.approx(centre)
    assert np.ptp(series["conserved_energy_eV"]) < 1e-3


def test_zero_pressure_lets_a_gas_expand():
    volumes = run(Dynamics(model(), "npt", 2.0, T, 0.0), 30)["volume_A3"]
    assert (np.diff(volumes) > 0).all()


@each(KINDS | STOCHASTIC)
@pytest.mark.parametrize("fault", ["free_energy", "forces", "stress", "interrupt"])
def test_a_failed_step_raises_and_changes_nothing(ensemble, options, fault):
    failing, sound = (Dynamics(model(), ensemble, 2.0, T, 1.0, **options) for _ in range(2))
    run(failing, 3)
    run(sound, 3)
    calculator = failing.atoms.calc

    def spoil(*arguments):
        Model.calculate(calculator, *arguments)
        if fault == "interrupt":
            raise KeyboardInterrupt
        calculator.results[fault] *= np.nan

    calculator.calculate = spoil
    with pytest.raises(KeyboardInterrupt if fault == "interrupt" else RunError):
        failing.step()
    assert geometry(failing.atoms) == geometry(sound.atoms)
    failing.atoms.calc = Model(4)
    np.testing.assert_equal(run(failing, 3), run(sound, 3))


@each(KINDS | STOCHASTIC)
def test_a_run_that_explodes_raises_without_warnings(ensemble, options, recwarn):
    with pytest.raises(RunError, match="shorter timestep"):
        run(Dynamics(model(), ensemble, 300.0, T, 1.0, 300.0, **options), 400)
    assert not recwarn.list


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("nph", 2.0, T), "ensemble"),
        (("nve", 0.0, T), "timestep"),
        (("nvt", 2.0, 0.0), "temperature"),
        (("nvt", 2.0, T, None, 0.1), "thermostat_time"),
        (("npt", 2.0, T), "pressure"),
        (("npt", 2.0, T, np.nan), "pressure"),
        (("npt", 2.0, T, 1.0, 20.0, -1.0), "barostat_time"),
    ],
)
def test_bad_settings_name_the_field(arguments, message):
    with pytest.raises(InputError, match=f"^{message}:"):
        Dynamics(model(), *arguments)


def test_unusable_atoms_are_refused():
    fixed, lone, stressless = model(), model(), model()
    fixed.set_constraint(FixAtoms([0]))
    del lone[1:]
    stressless.calc.implemented_properties = ("energy", "forces")
    cases = {"constraints": fixed, "2 atoms": lone, "stress": stressless, "calc": model().copy()}
    for message, atoms in cases.items():
        with pytest.raises(InputError, match=message):
            Dynamics(atoms, "npt", 2.0, T, 1.0).observe()


def test_fixed_volume_needs_no_stress():
    stressless = model()
    stressless.calc.implemented_properties = ("energy", "free_energy", "forces")
    without, with_stress = (run(Dynamics(x, "nvt", 2.0, T), 5) for x in (stressless, model()))
    assert np.isnan(without.pop("pressure_GPa")).all()
    assert np.isfinite(with_stress.pop("pressure_GPa")).all()
    np.testing.assert_equal(without, with_stress)
