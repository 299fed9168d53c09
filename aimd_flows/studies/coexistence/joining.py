"""The job that joins one temperature's windows, checks them, and says what more they need."""

import math
from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any

import numpy as np
from ase import Atoms, units

from aimd_flows.analysis.free_energy import reweighting, two_phases
from aimd_flows.analysis.free_energy.critical_point import fit_critical_point
from aimd_flows.analysis.free_energy.reweighting import WALKERS, Joined, Samples, Window
from aimd_flows.analysis.free_energy.two_phases import CRITICAL_KURTOSIS, Balance
from aimd_flows.structures.cells import G_CM3_PER_AMU_A3
from aimd_flows.studies.coexistence import placing, runs
from aimd_flows.studies.coexistence.runs import LOG_VOLUME, Setup
from aimd_flows.studies.protocol import Job
from aimd_flows.studies.running_job import RunningJob

TWO_PHASES, ONE_PHASE = "two phases", "one phase"
#: What MBAR needs: Klimovich, Shirts and Mobley, J. Comput. Aided Mol. Des. 29, 397 (2015).
LEAST_OVERLAP = 0.03
#: Under it the tails must be sampled too, for two phases or for a fit of the critical point.
NEARLY_CRITICAL_KURTOSIS = 2.0
#: Of the density over its mean, to each of which a critical point's response is found. In a free
#: energy they stand for a constant pressure, and for the second and third virial terms.
POWERS = (-1, 1, 2)
_VERDICT_SIGMAS = 2.0
_TAIL = 0.02  # of a phase, which may lie past the mean of the last window
_REPLICATES = 64
_LINKED = 3  # windows on either side of a cut
_PORTIONS, _NEARLY_IDEAL = 5, 1.5
_HISTOGRAM_BINS = 16
_MOST_SAMPLES = 400_000
_WARMER = 1.002  # for the barrier's slope

Found = dict[str, Any]


def join_windows(
    job: RunningJob, setup: Setup, jobs: list[Job], stiffest_eV: float | None
) -> Found:
    """Windows are numbered as in `jobs`.

    Returns:
        `used`, the windows that are fluid and side by side, by rising coordinate; `frozen`,
        `means`, `histograms` and `overlap`; `add`, any placements that are needed; and `cut_off`,
        if crystals are in the way. Windows that overlap also give what `_measured` does, whose
        `verdict` is None while the error allows either.
    """
    items = [job.items_of(window) for window in jobs]
    windows, atoms = _windows(setup, jobs, items), runs.last_frames(items[0])[0]
    means = [float(window.coordinate.mean()) for window in windows]
    rising = np.argsort(means)
    frozen = np.array([runs.has_frozen(items[k]) for k in rising])
    fluid = placing.longest_stretch(~frozen)
    used = rising[fluid].tolist()
    found: Found = {"used": used, "frozen": rising[frozen].tolist(), "means": means, "add": []}
    found["histograms"] = [_histogram(window.coordinate) for window in windows]
    if len(used) < 3:
        return found | {"cut_off": True}
    windows = [windows[k] for k in used]
    found["overlap"], found["add"] = _gaps(windows, stiffest_eV or math.inf)
    if found["add"]:
        return found
    joined = Joined(windows, setup.temperature_K)
    if (best := _most_bimodal(joined, windows)) is None:
        return found
    fractions = {
        name: joined.arranged([runs.ends_of(items[k], name, _stride(items)) for k in used])
        for name in runs.fractions_in([item for own in items for item in own])
    }
    found |= _measured(joined, best, atoms, fractions, np.random.default_rng(job.seed))
    needed = np.ones(len(used), bool)
    if best.kurtosis < NEARLY_CRITICAL_KURTOSIS:
        low, high = two_phases.span(joined.samples, best, _TAIL)
        places = np.array([means[k] for k in used])
        needed = (np.append(places[1:], np.inf) > low) & (np.append(-np.inf, places[:-1]) < high)
        first, last = covered(windows, setup)
        ends = (first > low, fluid.start > 0), (last < high, fluid.stop < len(jobs))
        for end, direction, (short, blocked) in zip((0, -1), (-1, 1), ends, strict=True):
            if short and blocked:
                found["cut_off"] = True
            elif short:
                found["add"] += placing.beyond(windows[end], direction, setup)
    counting = np.array(used)[needed].tolist()
    found["stuck"] = [k for k in counting if not runs.has_diffused(items[k])]
    found["crystals_seen"] = sum(runs.crystals_seen(items[k]) for k in counting)
    found["largest_volume_spread_A3"] = max(
        window.volume_A3.std() for window, counts in zip(windows, needed, strict=True) if counts
    )
    densities = [atoms.get_masses().sum() / x.volume_A3.mean() * G_CM3_PER_AMU_A3 for x in windows]
    if (
        best.kurtosis >= NEARLY_CRITICAL_KURTOSIS
        and (soft := _soft_end(windows, setup)) is not None
    ):
        found["soft_end_g_cm3"] = densities[soft]
    return found | {"density_range_g_cm3": [min(densities), max(densities)]}


def find_critical_point(job: RunningJob, setup: Setup, jobs: list[Job]) -> Found:
    """From windows that overlap, by rising coordinate."""
    items = [job.items_of(window) for window in jobs]
    windows, atoms = _windows(setup, jobs, items), runs.last_frames(items[0])[0]
    joined = Joined(windows, setup.temperature_K)
    best = _most_bimodal(joined, windows)
    assert best is not None
    # Further than this, the energies that were sampled are not those that count.
    spread_eV = np.median([window.energy_eV.std() for window in windows])
    reach_K = setup.temperature_K * min(setup.kT_eV / spread_eV, 0.1)
    replicates = joined.resampled(_REPLICATES, np.random.default_rng(job.seed))
    densities = atoms.get_masses().sum() * G_CM3_PER_AMU_A3 / joined.samples.volume_A3
    mean = best.weights @ densities
    spread = np.sqrt(best.weights @ (densities - mean) ** 2)
    added_eV = [(densities / mean) ** power for power in POWERS]
    # By Sommerfeld's expansion, the electrons' entropy lowers the free energy by TS/2.
    entropy_eV = joined.arranged([runs.entropy_term_eV(own, _stride(items)) for own in items])
    point = fit_critical_point(
        joined.samples, best, reach_K, replicates, [*added_eV, -entropy_eV / 2]
    )
    density = np.multiply(point.per_volume_A3, atoms.get_masses().sum() * G_CM3_PER_AMU_A3)
    found = point._asdict() | {"density_g_cm3": density, "reach_K": reach_K}
    found |= {"densities_g_cm3": [mean, spread], "responses": point.responses[:-1]}
    found["by_electrons"] = point.responses[-1].tolist() if entropy_eV.any() else None
    inflation = reweighting.inflation(
        joined.influence(two_phases.gibbs_response(joined.samples, best))
    )
    measured = ("temperature_K", "pressure_GPa", "density_g_cm3")
    return found | {name: np.multiply(found[name], [1, inflation]) for name in measured}


def covered(windows: list[Window], setup: Setup) -> tuple[float, float]:
    """The range of the coordinate that these windows sample well. They are in rising order."""
    first, last = (float(x.coordinate.mean()) for x in (windows[0], windows[-1]))
    if setup.coordinate == LOG_VOLUME:
        return first, last
    # A fluid may lie against a bound, as a count of molecules does at 1, which no mean can pass.
    # Up to its centre, a window favours all that lies beyond its mean.
    return min(first, windows[0].umbrella.centre), max(last, windows[-1].umbrella.centre)


def _stride(items: list[list[Found]]) -> int:
    samples = sum(map(len, items)) * WALKERS * runs.ITEM_STEPS // runs.SAMPLE_STEPS
    return math.ceil(samples / _MOST_SAMPLES)


def _windows(setup: Setup, jobs: list[Job], items: list[list[Found]]) -> list[Window]:
    atoms, stride, windows = runs.last_frames(items[0])[0], _stride(items), []
    for job, own in zip(jobs, items, strict=True):
        coordinate, volume = (
            runs.series_of(own, name, stride) for name in (setup.coordinate, "volume_A3")
        )
        order, energy = setup.order(coordinate, atoms), runs.internal_energy_eV(own, stride)
        windows.append(Window(job.inputs["umbrella"], coordinate, order, volume, energy))
    return windows


def _histogram(coordinate: np.ndarray) -> np.ndarray:
    heights, edges = np.histogram(coordinate, _HISTOGRAM_BINS)
    return np.array([(edges[1:] + edges[:-1]) / 2, heights / heights.max()])


def _gaps(windows: list[Window], stiffest_eV: float) -> tuple[float, list[placing.Placement]]:
    """The weakest link, and a window for each gap. Each walker must span the range alone."""
    least, added, filled = 0.5, [], set()
    for walker in range(WALKERS):
        rising = np.argsort([window.coordinate[walker].mean() for window in windows]).tolist()
        samples = [windows[k].coordinate[walker] for k in rising]
        for cut, pair in enumerate(pairwise(rising), 1):
            # A narrow window may lie inside a wide one, which then makes the link.
            across = product(samples[:cut][-_LINKED:], samples[cut:][:_LINKED])
            overlap = max(reweighting.overlap(*x) for x in across)
            least = min(least, overlap)
            if overlap < LEAST_OVERLAP and pair not in filled:
                filled.add(pair)
                added.append(
                    placing.between(windows[pair[0]], windows[pair[1]], walker, stiffest_eV)
                )
    return least, added


def _soft_end(windows: list[Window], setup: Setup) -> int | None:
    """0 or -1 if the fluid is softest at that end of the windows, and not between them.

    A metastable fluid softens towards its spinodal, so there a second phase may lie beyond.
    """
    pressures_GPa, centres, stiffnesses_eV = np.transpose([x.umbrella for x in windows])
    forces = stiffnesses_eV * (centres - [x.coordinate.mean() for x in windows])
    if setup.coordinate == LOG_VOLUME:  # minus the pressure
        forces = forces / [x.volume_A3.mean() for x in windows] - pressures_GPa * units.GPa
    orders = np.array([x.order.mean() for x in windows])
    places, rising = np.linspace(orders[0], orders[-1], _PORTIONS + 1), np.argsort(orders)
    rises = np.diff(np.interp(places, orders[rising], forces[rising]))
    softest = int(np.argmin(rises))
    if setup.coordinate == LOG_VOLUME and softest == _PORTIONS - 1:
        # Nothing lies beyond a gas, whose pressure is nearly proportional to its density.
        ideal = forces[-1] * (1 - places[-2] / places[-1])
        if ideal > 0 and 1 / _NEARLY_IDEAL < rises[-1] / ideal < _NEARLY_IDEAL:
            return None
    return {0: 0, _PORTIONS - 1: -1}.get(softest)


def _most_bimodal(joined: Joined, windows: list[Window]) -> Balance | None:
    trials = ((float(x.order.mean()), x.umbrella.pressure_GPa) for x in windows[1:-1])
    return two_phases.most_bimodal(joined.samples, trials)


def _measured(
    joined: Joined,
    best: Balance,
    atoms: Atoms,
    fractions: dict[str, np.ndarray],
    rng: np.random.Generator,
) -> Found:
    """`values` has each as [value, error]. Pairs have the less dense phase first."""
    samples, mass = joined.samples, atoms.get_masses().sum() * G_CM3_PER_AMU_A3
    edges = two_phases.profile_edges(samples, best)
    profile = two_phases.profile_kT(samples, best, edges)
    divide = samples.coordinate[np.searchsorted(samples.order, best.divide)]
    divide_bin = int(np.clip(np.searchsorted(edges, divide), 1, len(edges) - 2))
    bins = two_phases.barrier_bins(profile, divide_bin)
    phases = np.argsort(-best.volumes_A3)

    def quantities(own: Samples, found: Balance) -> Found:
        heat_eV, volume_A3 = (
            -np.diff(x[phases])[0] for x in (found.enthalpies_eV, found.volumes_A3)
        )
        profile = two_phases.profile_kT(own, found, edges)
        return {
            "kurtosis": found.kurtosis,
            "orders": found.orders[phases],
            **{name: two_phases.side_means(own, found, x)[phases] for name, x in fractions.items()},
            "latent_heat_eV_per_atom": heat_eV / len(atoms),
            "slope_GPa_per_K": heat_eV / (own.temperature_K * volume_A3) / units.GPa,
            "barrier_kT": two_phases.barrier_kT(profile, bins),
            "profile_kT": profile - (profile[bins[0]] + profile[bins[2]]) / 2,
        }

    def again(others: Iterator[Samples]) -> list[Found]:
        pairs = ((x, two_phases.balance(x, best.divide, best.pressure_GPa)) for x in others)
        return [quantities(own, found) for own, found in pairs if found]

    influence = joined.influence(two_phases.gibbs_response(samples, best))
    variances, inflation = reweighting.variances(influence), reweighting.inflation(influence)
    replicates = again(joined.resampled(_REPLICATES, rng))
    values = {
        name: [value, inflation * np.std([x[name] for x in replicates], axis=0, ddof=1)]
        for name, value in quantities(samples, best).items()
    }
    densities = mass / best.volumes_A3[phases]
    responses = (two_phases.volume_response(samples, best, side) for side in phases)
    of_densities = np.array([reweighting.variances(joined.influence(x)) for x in responses])
    of_densities *= densities[:, None] ** 2
    values["densities_g_cm3"] = [densities, np.sqrt(of_densities.sum(axis=1))]
    kT_per_GPa = samples.per_GPa_A3 * abs(best.volumes_A3[1] - best.volumes_A3[0])
    values["pressure_GPa"] = [best.pressure_GPa, math.sqrt(variances.sum()) / kT_per_GPa]
    values["pressures_by_start_GPa"] = [*two_phases.pressures_by_walker(samples, best, influence)]
    warmer = again(iter([samples.at(_WARMER * samples.temperature_K)]))
    rise_kT = warmer[0]["barrier_kT"] - values["barrier_kT"][0] if warmer else 0.0
    kurtosis, error = values["kurtosis"]
    sides = (samples.order >= best.divide).astype(int)
    squares = 2 * best.weights * (samples.volume_A3 - best.volumes_A3[sides]) ** 2
    compressibilities = np.bincount(sides, squares) / best.volumes_A3 * samples.per_GPa_A3
    verdict = TWO_PHASES if kurtosis < CRITICAL_KURTOSIS else ONE_PHASE
    return {
        "verdict": verdict if abs(kurtosis - CRITICAL_KURTOSIS) > _VERDICT_SIGMAS * error else None,
        "values": values,
        "profile_coordinates": (edges[1:] + edges[:-1]) / 2,
        # The part of each window that is used, in those of the pressure and the two densities.
        "variances": np.array([variances / kT_per_GPa**2, *of_densities]),
        "kT_per_GPa": kT_per_GPa,
        "compressibilities_per_GPa": compressibilities[phases],
        "barrier_slope_kT_per_K": rise_kT / ((_WARMER - 1) * samples.temperature_K),
        "hysteresis_sigmas": reweighting.hysteresis_sigmas(influence),
        "drift_sigmas": reweighting.drift_sigmas(influence),
    }
