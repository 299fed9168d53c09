"""The plan that follows a line from a known point, with each phase run by itself."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from ase import Atoms, units

from aimd_flows.analysis.free_energy.gibbs_duhem import Line, Point, State
from aimd_flows.analysis.free_energy.reweighting import Umbrella
from aimd_flows.analysis.statistics.averages import average
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.studies.coexistence import runs
from aimd_flows.studies.coexistence.runs import Setup
from aimd_flows.studies.coexistence.sampling import AIM, MOST_SIGMAS, USUAL_PASSES, Allowed, Family
from aimd_flows.studies.protocol import Job, Plan, Study
from aimd_flows.studies.running_job import RunningJob

_LONGEST_STEP = 0.03  # in ln T
_FIRST_ITEMS = 8
_LEAST_SHARE = 0.5  # of the target, which the runs may add however large the known point's error
_VAPOUR_RATIO = 2.0  # of the volumes, from which the line is followed in ln P


@dataclass
class Followed:
    """A line, as far as it has passed its checks."""

    anchor_K: float
    points: list[Point] = field(default_factory=list)  # the known one is not among them
    orders: list[np.ndarray] = field(default_factory=list)  # [phases, (value, error)] of each
    fractions: list[dict[str, np.ndarray]] = field(default_factory=list)  # [(value, error), phases]
    crystals_seen: int = 0
    fault: str | None = None  # why it goes no further
    warnings: list[str] = field(default_factory=list)
    # At each point, a frame of each phase and their compressibilities, per GPa.
    fluids: list[tuple[list[Atoms], np.ndarray]] = field(default_factory=list)

    def todict(self) -> dict[str, Any]:
        """How it counts in the key of a job that has it as an input."""
        return {name: value for name, value in vars(self).items() if name != "fluids"}


def frames_job(study: Study, family: Family) -> Job:
    """It gives a frame of each of the two phases that the family's windows found."""
    setup, found = family.setup, family.found
    orders = setup.order(np.array(found["means"])[found["used"]], study.atoms)
    nearest = [found["used"][np.abs(orders - x).argmin()] for x in family.value("orders")]
    return study.job(
        f"{setup.name}-phases", frames_of, windows=[family.windows[k] for k in nearest]
    )


def frames_of(job: RunningJob, windows: list[Job]) -> list[Atoms]:
    """From each phase's window, the walker that began in that phase. The less dense is first."""
    return [runs.last_frames(job.items_of(x))[walker] for walker, x in enumerate(windows)]


def run_phases(
    job: RunningJob, setup: Setup, pressure_GPa: float, frames: list[Atoms]
) -> dict[str, Any]:
    def starts() -> list[Atoms]:
        copies = [atoms.copy() for atoms in frames]
        for atoms in copies:
            draw_velocities(atoms, setup.temperature_K, job.rng)
        return copies

    runs.walk(job, setup, Umbrella(pressure_GPa, 0.0, 0.0), starts)
    coordinate, volume = (runs.series_of(job.items, x) for x in (setup.coordinate, "volume_A3"))
    energy = runs.internal_energy_eV(job.items)
    orders = [[setup.order(x[setup.coordinate], frames[0]).mean(axis=1)] for x in job.items]
    fractions = runs.fractions_in(job.items)
    return {
        "state": State.of(setup.temperature_K, pressure_GPa, energy, volume),
        "orders": np.array([average(x)[:2] for x in setup.order(coordinate, frames[0])]),
        "orders_by_item": np.concatenate(orders),
        "fractions": {name: _means(runs.ends_of(job.items, name)) for name in fractions},
        "frozen": runs.has_frozen(job.items),
        "crystals_seen": runs.crystals_seen(job.items),
        "diffused": runs.has_diffused(job.items),
        "frames": runs.last_frames(job.items),
    }


def _means(series: np.ndarray) -> np.ndarray:
    """Each walker's, and then their errors."""
    return np.transpose([average(own[np.isfinite(own)])[:2] for own in series])


def follow(
    study: Study,
    setup: Setup,
    frames: list[Atoms],
    anchor: dict[str, Any],
    temperatures_K: list[float],
    allowed: Allowed,
) -> Plan:
    """Gibbs-Duhem integration. Returns a `Followed`.

    Args:
        setup: At the known point's temperature.
        frames: Of the two phases there, the less dense first.
        anchor: Its `pressure_GPa`, `densities_g_cm3` and `orders`, each as [value, error].
        temperatures_K: To pass through, in order.
    """
    pressure_GPa, anchor_error_GPa = anchor["pressure_GPa"]
    dilute, dense = anchor["densities_g_cm3"][0]
    logarithmic = pressure_GPa > 0 and dense > _VAPOUR_RATIO * dilute
    line = Followed(setup.temperature_K)
    jobs: list[Job] = []
    results: list[dict[str, Any]] = []

    def so_far(count: int) -> Line:
        return Line([State(*result["state"]) for result in results[:count]], logarithmic)

    def keep_sound() -> None:
        """Cut the line at the first state at which a phase was not itself."""
        before = [anchor["orders"][0], *(result["orders"][:, 0] for result in results)]
        for place, result in enumerate(results):
            if fault := _changed(result, before[place]):
                line.fault = f"On the way from {line.anchor_K:g} K, {fault}"
                del jobs[place:], results[place:]
                return

    for temperature_K in _path(setup.temperature_K, temperatures_K):
        if results:
            pressure_GPa = so_far(len(results)).predicted_GPa(temperature_K)
            frames = results[-1]["frames"]
        here = setup._replace(temperature_K=temperature_K)
        jobs.append(
            study.job(
                f"line-{here.name}" if results else f"anchor-{here.name}",
                run_phases,
                length=_FIRST_ITEMS,
                seconds_per_item=study.spent[jobs[-1].key] / _FIRST_ITEMS if jobs else 0.0,
                setup=here,
                pressure_GPa=float(f"{pressure_GPa:.8g}"),
                frames=frames,
            )
        )
        results.append((yield jobs[-1]))
        keep_sound()
        if line.fault:
            break

    first_pass_s = sum(study.spent[job.key] for job in jobs)
    while True:
        line.points = [so_far(n + 1).point(anchor_error_GPa) for n in range(1, len(results))]
        line.orders = [result["orders"] for result in results[1:]]
        line.fractions = [result.get("fractions", {}) for result in results[1:]]
        line.fluids = [(x["frames"], _compressibilities(State(*x["state"]))) for x in results[1:]]
        line.crystals_seen = sum(result["crystals_seen"] for result in results)
        asked = [x for x in line.points if x.temperature_K in temperatures_K]
        trouble = _first_trouble(line.points, results, temperatures_K)
        excess = max((_excess(point, allowed) for point in asked), default=0.0)
        if not trouble and excess <= 1:
            if any(x.pressure_error_GPa > _wanted_GPa(x, allowed) for x in asked):
                line.warnings.append(
                    "The line's errors are above their target, chiefly from that at "
                    f"{line.anchor_K:g} K. A lower `target_error` would reduce it."
                )
            return line
        slow = [not result["diffused"] for result in results]
        growths = [2.0 if x else 1.0 for x in slow]
        if not any(slow):
            growths = [2.0 if trouble else min(max(AIM * excess, 1.25), 3.0)] * len(jobs)
        costs_s = [study.spent[job.key] for job in jobs]
        if np.dot(growths, costs_s) <= allowed.limit_s(first_pass_s, bool(trouble)):
            jobs[:] = [
                replace(job, length=math.ceil(growth * job.length))
                for job, growth in zip(jobs, growths, strict=True)
            ]
            results[:] = yield jobs
            keep_sound()
            continue
        advice = allowed.advice(max(USUAL_PASSES, 2 * excess) * sum(costs_s))
        if trouble:  # the points before it do not rest on that state
            kept = max(trouble[0] - 1, 0)
            del line.points[kept:], line.orders[kept:], line.fractions[kept:]
            line.fault = f"{trouble[1]} {advice}"
        else:
            line.warnings.append(f"The line's errors are above their target. {advice}")
        return line


def _compressibilities(state: State) -> np.ndarray:
    return -state.response[:, 1] / state.blocks[:, 1].mean(axis=-1)


def _path(start_K: float, temperatures_K: list[float]) -> list[float]:
    path = [start_K]
    for end_K in temperatures_K:
        # Two steps at least, which the estimate of their error needs.
        steps = max(2, math.ceil(abs(math.log(end_K / path[-1])) / _LONGEST_STEP))
        path += [float(f"{x:.8g}") for x in np.geomspace(path[-1], end_K, steps + 1)[1:-1]]
        path.append(end_K)
    return path


def _changed(result: dict[str, Any], orders_before: np.ndarray) -> str | None:
    """Each phase must stay on its own side of what was midway between them a step before."""
    where = f"at {result['state'][0]:.5g} K"
    if result["frozen"]:
        return f"a fluid crystallised {where}. Ask only for higher temperatures."
    middle = orders_before.mean()
    if ((result["orders_by_item"] > middle) != (orders_before > middle)).any():
        return (
            f"one fluid turned into the other {where}. More atoms would raise the barrier between "
            "them, or sample that temperature in a study of its own."
        )
    return None


def _first_trouble(
    points: list[Point], results: list[dict[str, Any]], asked_K: list[float]
) -> tuple[int, str] | None:
    """The first state that fails a check which longer runs may mend, and how it does."""
    for place, result in enumerate(results):
        where = f"{result['state'][0]:.5g} K"
        if not result["diffused"]:
            return place, (
                f"At {where} most atoms of one fluid have not moved by their own spacing, so it is "
                "too slow for these runs, or is a glass."
            )
        sigmas = points[place - 1].drift_sigmas if place and result["state"][0] in asked_K else 0
        if sigmas > MOST_SIGMAS:
            return place, (
                f"The runs on the way to {where} drift: their halves disagree by {sigmas:.1f} "
                "standard errors."
            )
    return None


def _excess(point: Point, allowed: Allowed) -> float:
    """The variance that the runs add, over what they may add."""
    wanted_GPa = _wanted_GPa(point, allowed)
    room = wanted_GPa**2 - point.anchor_error_GPa**2 - point.step_error_GPa**2
    return point.sampling_error_GPa**2 / max(room, (_LEAST_SHARE * wanted_GPa) ** 2)


def _wanted_GPa(point: Point, allowed: Allowed) -> float:
    kT_per_GPa = np.ptp(point.volumes_A3) * units.GPa / (units.kB * point.temperature_K)
    return max(allowed.wanted_GPa(point.pressure_GPa, kT_per_GPa), 1e-100)
