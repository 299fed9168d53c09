"""The estimators of coexistence, on samples that are drawn from exact distributions."""

import numpy as np
import pytest
from ase import units
from scipy.optimize import brentq
from scipy.signal import lfilter
from scipy.special import ndtr

from aimd_flows.analysis.free_energy import reweighting, two_phases
from aimd_flows.analysis.free_energy.critical_point import fit_critical_point
from aimd_flows.analysis.free_energy.gibbs_duhem import Line, State
from aimd_flows.analysis.free_energy.isotherm import maxwell
from aimd_flows.analysis.free_energy.reweighting import Joined, Samples, Umbrella, Window

N = 400
# Van der Waals's fluid, with its critical point at this temperature and volume an atom.
TC, VC = 150.0, 120.0
PC = 3 * units.kB * TC / (8 * VC) / units.GPa
# T/Tc: p/pc, and ρ/ρc of the vapour and the liquid, by equal areas.
MAXWELL = {0.9: (0.646998, 0.425742, 1.657270), 0.7: (0.200458, 0.128022, 2.140440)}


def attraction_eV(volume):
    return -3 * PC * units.GPa * VC**2 * N**2 / volume


def van_der_waals(kelvin):
    def free_kT(volume):
        return -N * np.log(volume - N * VC / 3) + attraction_eV(volume) / (units.kB * kelvin)

    return free_kT


def draw(free_kT, energy_eV, kelvin, ends, count, rng, samples=400, memory=0.0, stiffness=3 * N):
    """Windows on ln V, each at the pressure that centres it. `memory` correlates the samples."""
    kT, windows = units.kB * kelvin, []
    grid = np.linspace(ends[0] - 0.2, ends[1] + 0.2, 6000)
    volumes, free = np.exp(grid), free_kT(np.exp(grid))
    for centre in np.linspace(*ends, count):
        pressure = -np.interp(centre, grid, np.gradient(free, volumes))  # in kT/Å³
        logs = grid - free - pressure * volumes - stiffness * (grid - centre) ** 2 / 2
        heights = np.exp(logs - logs.max())
        noise = rng.normal(size=(2, samples + 200))
        normal = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[:, 200:]
        x = np.interp(ndtr(normal), (np.cumsum(heights) - heights / 2) / heights.sum(), grid)
        umbrella = Umbrella(pressure * kT / units.GPa, centre, stiffness * kT)
        windows.append(Window(umbrella, x, np.exp(-x), np.exp(x), energy_eV(np.exp(x))))
    return windows


def located(windows, kelvin):
    joined = Joined(windows, kelvin)
    trials = [(x.order.mean(), x.umbrella.pressure_GPa) for x in windows[1:-1]]
    return joined, two_phases.most_bimodal(joined.samples, trials)


def pressure_error(joined, found):
    influence = joined.influence(two_phases.gibbs_response(joined.samples, found))
    per_GPa = joined.samples.per_GPa_A3 * np.ptp(found.volumes_A3)
    return np.sqrt(reweighting.variances(influence).sum()) / per_GPa


def fluid(reduced_T, rng, **more):
    ends = np.log(N * VC / np.array([1.95, 0.27]))
    free = van_der_waals(reduced_T * TC)
    return draw(free, attraction_eV, reduced_T * TC, ends, 40, rng, **more)


def test_an_ideal_gas_is_one_phase_whose_density_has_no_term_in_one_over_n():
    count, kelvin, rng = 10, 300.0, np.random.default_rng(0)
    free = lambda volume: -count * np.log(volume)  # noqa: E731
    windows = draw(free, np.zeros_like, kelvin, (4.0, 9.0), 40, rng, 2000, stiffness=200)
    joined, found = located(windows, kelvin)
    assert found.kurtosis > two_phases.CRITICAL_KURTOSIS
    exact_A3 = np.exp(6.5)
    weights, _ = joined.samples.weights(count * units.kB * kelvin / exact_A3 / units.GPa)
    # The weight dV would give 10% more.
    assert weights @ joined.samples.volume_A3 == pytest.approx(exact_A3, rel=0.015)


def test_van_der_waals_has_maxwells_answer_and_one_phase_above_its_critical_point():
    rng, (pressure, *densities) = np.random.default_rng(1), MAXWELL[0.9]
    joined, found = located(fluid(0.9, rng), 0.9 * TC)
    # A mean-field cell keeps terms in 1/N, so Maxwell's answer is near and quadrature's is exact.
    assert found.pressure_GPa / PC == pytest.approx(pressure, rel=1.5 / N)
    grid = N * VC / np.geomspace(0.2, 2.2, 20_000)
    logs = -van_der_waals(0.9 * TC)(grid) - found.pressure_GPa * joined.samples.per_GPa_A3 * grid
    weights = np.exp(logs - logs.max()) * [1 / grid < found.divide, 1 / grid >= found.divide]
    weights /= weights.sum(axis=1, keepdims=True)
    assert found.volumes_A3 == pytest.approx(weights @ grid, rel=0.005)
    enthalpies = weights @ (attraction_eV(grid) + found.pressure_GPa * units.GPa * grid)
    assert np.diff(found.enthalpies_eV) == pytest.approx(np.diff(enthalpies), rel=0.005)
    volumes = N * VC / np.array(densities)
    edges = two_phases.profile_edges(joined.samples, found)
    profile = two_phases.profile_kT(joined.samples, found, edges)
    grid = np.linspace(*volumes, 1000)
    exact = van_der_waals(0.9 * TC)(grid) + pressure * PC * joined.samples.per_GPa_A3 * grid
    barrier = two_phases.barrier_kT(profile, two_phases.barrier_bins(profile, len(profile) // 2))
    assert barrier == pytest.approx(np.ptp(exact), abs=0.6)
    assert located(fluid(1.1, rng), 1.1 * TC)[1].kurtosis > 2.2


def test_reweighting_in_temperature_follows_a_two_state_models_line():
    """Each state is Gaussian in V, with its own energy and entropy. The line slopes down."""
    kelvin, volumes, energies, entropies = 1000.0, np.array([900.0, 1100.0]), [0.0, -3.0], [0, -20]

    def states(volume, kelvin=kelvin):
        own = np.subtract(entropies, np.divide(energies, units.kB * kelvin))
        return own - (volume[..., None] - volumes) ** 2 / (2 * 20.0**2)

    def energy(volume):
        chance = 1 / (1 + np.exp(-np.diff(states(volume))[..., 0]))
        return np.where(rng.random(volume.shape) < chance, energies[1], energies[0])

    def free(volume):  # the measure dV/V is undone, so that the weights are plain Gaussians
        return -np.logaddexp.reduce(states(volume), axis=-1) - np.log(volume)

    def exact_GPa(kelvin):
        gibbs_eV = energies[1] - units.kB * kelvin * entropies[1]
        return -gibbs_eV / 200.0 / units.GPa

    rng = np.random.default_rng(2)
    windows = draw(free, energy, kelvin, np.log([780.0, 1180.0]), 50, rng, 1000, stiffness=80_000)
    joined, found = located(windows, kelvin)
    error = pressure_error(joined, found)
    assert abs(found.pressure_GPa - exact_GPa(kelvin)) < 3 * error < 0.08
    warmer = two_phases.balance(joined.samples.at(1100.0), found.divide, found.pressure_GPa)
    change = warmer.pressure_GPa - found.pressure_GPa
    assert change == pytest.approx(exact_GPa(1100.0) - exact_GPa(kelvin), rel=0.02)


def test_errors_hold_for_correlated_samples_and_the_bootstrap_agrees():
    rng, pressures, errors = np.random.default_rng(3), [], []
    for _ in range(30):
        joined, found = located(fluid(0.9, rng, samples=100, memory=0.5), 0.9 * TC)
        pressures.append(found.pressure_GPa)
        errors.append(pressure_error(joined, found))
    assert 0.7 < np.std(pressures, ddof=1) / np.mean(errors) < 1.35
    again = [two_phases.balance(x, *found[:2]).pressure_GPa for x in joined.resampled(200, rng)]
    assert np.std(again) == pytest.approx(errors[-1], rel=0.15)


@pytest.mark.parametrize("fault", [None, "hysteresis", "drift"])
def test_walkers_or_halves_that_saw_different_fluids_are_told_apart(fault):
    rng = np.random.default_rng(4)
    windows = fluid(0.9, rng)
    shift = np.zeros((2, 400))
    if fault:
        shift[{"hysteresis": np.s_[0], "drift": np.s_[:, :200]}[fault]] = 0.003
    for k, window in enumerate(windows):
        x = window.coordinate + shift
        windows[k] = window._replace(coordinate=x, order=np.exp(-x), volume_A3=np.exp(x))
    joined, found = located(windows, 0.9 * TC)
    influence = joined.influence(two_phases.gibbs_response(joined.samples, found))
    assert (reweighting.hysteresis_sigmas(influence) > 3) == (fault == "hysteresis")
    assert (reweighting.drift_sigmas(influence) > 3) == (fault == "drift")


def test_each_walkers_own_pressure_is_that_of_its_samples_alone():
    kelvin, rng = 0.9 * TC, np.random.default_rng(3)
    ends = np.log(N * VC / np.array([1.85, 0.3]))
    windows = draw(van_der_waals(kelvin), attraction_eV, kelvin, ends, 40, rng)
    joined, found = located(windows, kelvin)
    influence = joined.influence(two_phases.gibbs_response(joined.samples, found))
    pressures, errors = two_phases.pressures_by_walker(joined.samples, found, influence)
    for walker in (0, 1):
        alone = [Window(x.umbrella, *(y[walker].reshape(2, -1) for y in x[1:])) for x in windows]
        shift = located(alone, kelvin)[1].pressure_GPa - found.pressure_GPa
        assert pressures[walker] - found.pressure_GPa == pytest.approx(shift, abs=0.1 * errors[0])
        assert abs(shift) > 0.3 * errors[0]
    assert errors == pytest.approx(2 * [np.sqrt(2) * pressure_error(joined, found)], rel=0.35)


@pytest.mark.parametrize("apart", [0.0, 2.5, 4.0, 12.0])
def test_overlap_is_that_of_two_gaussians(apart):
    first, second = np.random.default_rng(5).normal(size=(2, 20_000))
    x = np.linspace(-10, 22, 4000)
    p, q = (np.exp(-((x - mean) ** 2) / 2) / np.sqrt(2 * np.pi) for mean in (0, apart))
    exact = np.trapezoid(p * q / (p + q), x)
    assert reweighting.overlap(first, second + apart) == pytest.approx(exact, abs=0.004)


def test_maxwells_construction_on_van_der_waalss_isotherm():
    densities = np.geomspace(2.3, 0.1, 300)

    def loop(reduced_T):
        pressures = PC * (8 * reduced_T * densities / (3 - densities) - 3 * densities**2)
        return maxwell(np.log(N * VC / densities), pressures, reduced_T * TC)

    pressure, vapour, liquid = MAXWELL[0.9]
    assert loop(0.9).pressure_GPa / PC == pytest.approx(pressure, rel=1e-3)
    assert N * VC / np.exp(loop(0.9).log_volumes) == pytest.approx([liquid, vapour], rel=0.01)
    assert loop(1.05).barrier_kT == 0


def test_a_critical_point_is_found_from_beside_it_through_mixed_fields():
    """The ordering operator is Ising's at the critical point, and the energy is mixed into 1/V."""
    rng, kelvin, pressure, count = np.random.default_rng(6), 500.0, 0.3, 60_000
    m, scatter = rng.uniform(-1.9, 1.9, count), rng.normal(0, 1.3, count)
    ising = -((m**2 - 1) ** 2) * (0.158 * m**2 + 0.776)
    energy = scatter - 1.5 * m**2
    order = 1e-3 * (1 + 0.1 * m + 0.01 * energy)
    energy_eV = 5 * units.kB * kelvin * energy
    log_weight = ising - scatter**2 / 2 * (1 - 1 / 1.3**2)
    log_weight += pressure * units.GPa / (units.kB * kelvin) / order
    rising = np.argsort(order)
    columns = (x[rising] for x in (order, order, 1 / order, energy_eV, log_weight))
    samples = Samples(kelvin, *columns).at(0.97 * kelvin)
    found = two_phases.most_bimodal(samples, [(1e-3, pressure)])
    halves = [samples, samples.at(0.9701 * kelvin)]
    added_eV = [samples.energy_eV, units.GPa * samples.volume_A3]
    fit = fit_critical_point(samples, found, 0.06 * kelvin, halves, added_eV)
    # Twice the energy doubles both. A term P V lowers the pressure by P.
    assert fit.responses[0] == pytest.approx([kelvin, pressure], rel=0.05)
    assert fit.responses[1] / [kelvin, 1] == pytest.approx([0, -1], abs=0.05)
    assert fit.temperature_K[0] == pytest.approx(kelvin, rel=0.003)
    assert fit.pressure_GPa[0] == pytest.approx(pressure, rel=0.01)
    assert fit.misfit < 0.015


def phases_at(reduced_T, pressure_GPa, noise=0.0, rng=None):
    """Van der Waals's two fluids, as `State.of` would find them in a very large cell."""

    def excess(density):
        return PC * (8 * reduced_T * density / (3 - density) - 3 * density**2) - pressure_GPa

    turns = np.sort(np.roots([1, -6, 9, -4 * reduced_T]).real)  # the spinodals
    densities = np.array([brentq(excess, 1e-4, turns[0]), brentq(excess, turns[1], 2.9)])
    volumes = N * VC / densities
    per_GPa = -volumes / (PC * densities * (24 * reduced_T / (3 - densities) ** 2 - 6 * densities))
    blocks = volumes[:, None] * (1 + noise * (rng.normal(size=(2, 32)) if noise else np.zeros(32)))
    response = np.transpose([-attraction_eV(volumes) / volumes * per_GPa, per_GPa])
    return State(
        reduced_T * TC, pressure_GPa, np.stack([attraction_eV(blocks), blocks], 1), response
    )


def followed(start_GPa, logarithmic=True, **noise):
    states = [phases_at(0.9, start_GPa, **noise)]
    for reduced_T in np.geomspace(0.9, 0.7, 9)[1:]:
        pressure_GPa = Line(states, logarithmic).predicted_GPa(reduced_T * TC)
        states.append(phases_at(reduced_T, pressure_GPa, **noise))
    return Line(states, logarithmic)


@pytest.mark.parametrize("logarithmic", [True, False])
def test_gibbs_duhem_follows_van_der_waalss_line_within_its_step_error(logarithmic):
    point = followed(MAXWELL[0.9][0] * PC, logarithmic).point(0.0)
    pressure, *densities = MAXWELL[0.7]
    assert abs(point.pressure_GPa - pressure * PC) < 2 * point.step_error_GPa < 0.02 * pressure * PC
    assert N * VC / point.volumes_A3 == pytest.approx(densities, rel=0.01)


def test_gibbs_duhem_carries_the_first_points_error_and_adds_its_own():
    start, rng = MAXWELL[0.9][0] * PC, np.random.default_rng(7)
    point, moved = followed(start).point(0.005 * start), followed(1.005 * start).point(0.0)
    assert moved.pressure_GPa - point.pressure_GPa == pytest.approx(
        point.anchor_error_GPa, rel=0.03
    )
    noisy = [followed(start, noise=0.02, rng=rng) for _ in range(60)]
    scatter = np.std([line.pressure_GPa() for line in noisy], ddof=1)
    assert scatter == pytest.approx(noisy[0].point(0.0).sampling_error_GPa, rel=0.3)


def test_a_state_measures_an_ideal_gass_volume_and_compressibility():
    count, rng = 20, np.random.default_rng(8)
    per_A3 = 0.1 * units.GPa / (units.kB * 300)
    volumes = rng.gamma(count + 1, 1 / per_A3, (2, 64_000))  # the weight V^N
    state = State.of(300.0, 0.1, np.zeros_like(volumes), volumes)
    assert state.blocks[:, 1].mean(axis=1) == pytest.approx(count / per_A3, rel=0.004)
    assert state.response[:, 1] == pytest.approx(-(count + 1) / per_A3 / 0.1, rel=0.03)
