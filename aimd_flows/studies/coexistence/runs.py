"""The study's dynamics, as jobs: sweeps across the range, and pairs of walkers at one state."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from aimd_flows.analysis.free_energy.reweighting import WALKERS, Umbrella
from aimd_flows.analysis.molecular_fractions import LABELS, molecular_fractions
from aimd_flows.analysis.structure.phase import bragg_strength
from aimd_flows.errors import RunError
from aimd_flows.md.declared import Bias, MDRun, Stop
from aimd_flows.md.dynamics import default_timestep_fs, draw_velocities
from aimd_flows.md.order_parameters import ORDER_PARAMETERS, choose_settings
from aimd_flows.md.running import MDResult, initial_state, run_md
from aimd_flows.md.timestep import choose_timestep
from aimd_flows.structures.cells import density_g_cm3, median_displacement, scaled_to_density
from aimd_flows.studies.protocol import Job
from aimd_flows.studies.running_job import RunningJob

#: What a bias on the density acts on. A fluid's width in it changes little from gas to liquid.
LOG_VOLUME = "log_volume"
_ENTROPY_TERM = "entropy_term_eV"
ITEM_STEPS = 1000  # of each walker
STAGE_STEPS = 500  # of a sweep
SAMPLE_STEPS = 20
EQUILIBRATION = 0.2  # of each run
LARGEST_RESCALING = 0.08  # in ln V, so that bonds stretch by under 3%
_SETTLING_STEPS, RESCALING_STEPS = 3000, 100
_BAROSTAT_STEPS = 150
_STEPS_PER_RADIAN = 13  # of the volume's swing under a stiff bias
# Velocity Verlet's error in a free energy is about half of this, in kT an atom.
_TIMESTEP_TOLERANCE = 0.004
_LARGEST_BIAS_PHASE = 0.2  # ω Δt of an order parameter's swing
_FRAMES_FOR_SETTINGS = 6
_END_STAGES, _LEAST_VOLUME_CHANGE = 4, 0.05
_CLEARLY_FLUID, _CLEARLY_CRYSTAL = 0.7, 1.5  # of `bragg_strength`, whose limit is 1
_MOST_TRIES = 3  # of one stretch
_MOST_CRYSTALS = 0.2  # of a walker's stretches


class Setup(NamedTuple):
    """What all runs at one temperature share."""

    temperature_K: float
    timestep_fs: float
    coordinate: str = LOG_VOLUME  # a name in ORDER_PARAMETERS
    settings: dict[str, float] = {}

    @property
    def name(self) -> str:
        return f"{self.temperature_K:.10g}K".replace("+", "")

    @property
    def kT_eV(self) -> float:
        return units.kB * self.temperature_K

    def order(self, coordinate: Any, atoms: Atoms) -> Any:
        """The order parameter as users know it, from the coordinate that is biased."""
        if self.coordinate != LOG_VOLUME:
            return coordinate
        return density_g_cm3(atoms) * atoms.cell.volume * np.exp(-coordinate)


def find_timestep(
    job: RunningJob, atoms: Atoms, temperature_K: float, density: float
) -> dict[str, Any]:
    """At the study's highest temperature and density, in g/cm3."""
    atoms = atoms.copy()
    draw_velocities(atoms, temperature_K, np.random.default_rng(job.seed))
    atoms = _brought_to(job, Setup(temperature_K, default_timestep_fs(atoms) / 2), atoms, density)
    return choose_timestep(
        job.engine, atoms, temperature_K, job.folder, job.seed, _TIMESTEP_TOLERANCE
    )._asdict()


def survey(job: RunningJob, setup: Setup, atoms: Atoms, densities: list[float]) -> dict[str, Any]:
    """NVT at each of these rising densities, and then back. That gives a rough isotherm.

    The first sweep starts each window's first walker, and the return its second.
    """
    path = [*densities, *densities[::-1]]
    for number in job.remaining():
        if (carried := job.carried) is None:
            carried = {"next": atoms.copy(), "fluid": None}
            draw_velocities(carried["next"], setup.temperature_K, job.rng)
        now = _brought_to(job, setup, carried["next"], path[number])
        if number % len(densities) == 0:  # so that each end has time to become its own fluid
            now = _run(job, _settling(setup), now).state["atoms"]
        result = _run(job, _at_fixed_volume(setup, STAGE_STEPS), now)
        now = result.state["atoms"]
        item = _stage(number // len(densities), math.log(now.cell.volume), now)
        item["pressure_GPa"] = float(settled(result.series["pressure_GPa"]).mean())
        fluid = now if item["bragg"] < _CLEARLY_FLUID else carried["fluid"]
        # A crystal would last far into densities at which the fluid does not freeze.
        if item["bragg"] > 1 and fluid is not None:
            now = fluid
        job.commit(item, carry={"next": now, "fluid": fluid})

    def column(name: str) -> np.ndarray:
        there, back = np.reshape([item[name] for item in job.items], (WALKERS, -1))
        return np.array([there[::-1], back])  # by rising volume

    found = {"pressures_GPa": column("pressure_GPa"), "bragg": column("bragg")}
    return found | {"log_volumes": column("coordinate")[0]}


def find_settings(job: RunningJob, source: Job, given: dict[str, Any]) -> dict[str, float]:
    """An order parameter's, from the two ends of a survey."""
    stages = sorted(job.items_of(source), key=lambda item: item["coordinate"])
    frames = [item["atoms"] for item in [x for x in stages if x["bragg"] <= 1] or stages]
    return choose_settings(given, frames[-_FRAMES_FOR_SETTINGS:], frames[:_FRAMES_FOR_SETTINGS])


def steer(
    job: RunningJob,
    setup: Setup,
    source: Job,
    pressure_GPa: float,
    log_volumes: tuple[float, float],
    widths: int,
) -> dict[str, Any]:
    """Drag each of a survey's two fluids along an order parameter, to the other's value of it.

    Args:
        source: The survey.
        log_volumes: Of the dense fluid and of the dilute one.
        widths: How many widths of the bias are to lie between them.
    """
    stages = job.items_of(source)
    starts = [_nearest(stages, walker, x)["atoms"] for walker, x in enumerate(log_volumes[::-1])]
    ends = [ORDER_PARAMETERS[setup.coordinate](atoms, **setup.settings) for atoms in starts]
    mobility = max((end.gradient**2 / starts[0].get_masses()[:, None]).sum() for end in ends)
    stiffest_eV = (_LARGEST_BIAS_PHASE / (setup.timestep_fs * units.fs)) ** 2 / max(mobility, 1e-30)
    width = abs(ends[1].value - ends[0].value) / widths
    if not width > 1e-6:
        raise RunError(
            f"order_parameter: {setup.coordinate} is the same at both ends of `density`, so it "
            "cannot tell two fluids apart. Choose another, or widen the range."
        )
    stiffness_eV = min(setup.kT_eV / width**2, stiffest_eV)
    centres = np.linspace(ends[0].value, ends[1].value, job.length // WALKERS)
    for number in job.remaining():
        walker, place = divmod(number, len(centres))
        now = job.carried if place else starts[walker].copy()
        if not place:
            draw_velocities(now, setup.temperature_K, job.rng)
        centre = centres[::-1][place] if walker else centres[place]
        run = _isobaric(setup, Umbrella(pressure_GPa, centre, stiffness_eV), len(now), STAGE_STEPS)
        result = _run(job, run, now)
        now = result.state["atoms"]
        item = _stage(walker, result.series[setup.coordinate][-1], now)
        item["pull_eV"] = stiffness_eV * (centre - result.series[setup.coordinate].mean())
        job.commit(item | {"volume_A3": result.series["volume_A3"].mean()}, carry=now)
    values = sorted(end.value for end in ends)
    found = {"ends": values, "stiffness_eV": stiffness_eV, "stiffest_eV": stiffest_eV}
    return found | {"pressure_GPa": _balancing_GPa(job.items, centres, pressure_GPa)}


def _balancing_GPa(stages: list[dict[str, Any]], centres: np.ndarray, pressure_GPa: float) -> float:
    """Where the two ends of the drags would have one Gibbs energy, to first order in the pressure.

    Friction cancels between the two directions. A survey cannot know this pressure, if squeezing
    alone is slow to change the fluid.
    """
    pulls, volumes = np.transpose([(x["pull_eV"], x["volume_A3"]) for x in stages])
    there, back = volumes.reshape(WALKERS, -1)[:, :_END_STAGES].mean(axis=1)
    if abs(back - there) < _LEAST_VOLUME_CHANGE * there:
        return pressure_GPa
    gibbs_eV = pulls.mean() * (centres[-1] - centres[0])
    balancing_GPa = pressure_GPa - gibbs_eV / (back - there) / units.GPa
    # A vapour's volume grows as the pressure falls, so a linear step would pass zero.
    return max(balancing_GPa, pressure_GPa / 2) if pressure_GPa > 0 else balancing_GPa


def run_window(job: RunningJob, setup: Setup, umbrella: Umbrella, source: Job, near: float) -> None:
    """Two walkers under one umbrella. They come from opposite ends, by the sweeps of `source`."""

    def starts() -> list[Atoms]:
        stages = job.items_of(source)
        found = [_nearest(stages, walker, near)["atoms"] for walker in range(WALKERS)]
        for atoms in found:
            draw_velocities(atoms, setup.temperature_K, job.rng)
        if setup.coordinate != LOG_VOLUME:
            return found
        return [_brought_to(job, setup, atoms, setup.order(near, atoms)) for atoms in found]

    walk(job, setup, umbrella, starts)


def walk(
    job: RunningJob, setup: Setup, umbrella: Umbrella, starts: Callable[[], list[Atoms]]
) -> None:
    """Commit the job's items, each a stretch of every walker. No stiffness means no bias."""
    for number in job.remaining():
        walkers = job.carried or [
            {
                "state": initial_state(atoms, job.seed + place),
                "origin": atoms.get_scaled_positions(wrap=False),
                "fluid": atoms,
                "lost": False,
            }
            for place, atoms in enumerate(starts())
        ]
        parts, walkers = zip(*(_stretch(job, setup, umbrella, x) for x in walkers), strict=True)
        item = {name: np.array([part[name] for part in parts]) for name in parts[0]}
        frames = [_light(walker["state"]["atoms"]) for walker in walkers]
        kept = number & (number + 1) == 0  # at lengths 1, 2, 4 and so on, to save room
        job.commit(item | {"frames": frames} if kept else item, carry=walkers)


def _stretch(
    job: RunningJob, setup: Setup, umbrella: Umbrella, walker: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """One walker's part of an item, and the walker afterwards.

    A supercooled fluid may freeze at any time. That stretch is then run again, from the last frame
    that was clearly fluid. A walker that keeps freezing is lost.
    """
    state, strengths = walker["state"], []
    while True:
        run = _isobaric(setup, umbrella, len(state["atoms"]), state["step"] + ITEM_STEPS)
        result = run_md(job.engine, run, state, job.folder)
        atoms = result.state["atoms"]
        strengths.append(bragg_strength(atoms))
        if strengths[-1] <= 1 or walker["lost"] or len(strengths) == _MOST_TRIES:
            break
        again = walker["fluid"].copy()
        draw_velocities(again, setup.temperature_K, job.rng)
        state = initial_state(again, int(job.rng.integers(1, 2**31)))
    part: dict[str, Any] = {
        name: result.series[name][-ITEM_STEPS // SAMPLE_STEPS :] for name in run.observables
    }
    lost = walker["lost"] or strengths[-1] > 1
    part |= {"bragg": max(strengths), "lost": lost}
    part |= {"moved": median_displacement(atoms, walker["origin"]), **molecular_fractions(atoms)}
    fluid = walker["fluid"]
    if strengths[-1] < _CLEARLY_FLUID:
        fluid = atoms.copy()
        fluid.set_array("momenta", None)
    return part, walker | {"state": result.state, "fluid": fluid, "lost": lost}


def series_of(items: list[dict[str, Any]], name: str, stride: int = 1) -> np.ndarray:
    """[walkers, an even number of samples] from the items of `walk`, after the equilibration."""
    values = settled(np.concatenate([item[name] for item in items], axis=1))[:, ::stride]
    return values[:, values.shape[1] % 2 :]


def fractions_in(items: list[dict[str, Any]]) -> list[str]:
    """The names of the molecular fractions that were counted at the end of each."""
    return [name for name in LABELS if all(name in item for item in items)]


def ends_of(items: list[dict[str, Any]], name: str, stride: int = 1) -> np.ndarray:
    """As `series_of`, for what is known only at the end of each item. Other samples are NaN."""
    last = np.arange(ITEM_STEPS // SAMPLE_STEPS)[::-1] < stride
    filled = [{name: np.where(last, item[name][:, None], np.nan)} for item in items]
    return series_of(filled, name, stride)


def internal_energy_eV(items: list[dict[str, Any]], stride: int = 1) -> np.ndarray:
    """E = F + TS = d(F/T)/d(1/T), which heats and reweighting in temperature need."""
    return series_of(items, "engine_energy_eV", stride) + entropy_term_eV(items, stride)


def entropy_term_eV(items: list[dict[str, Any]], stride: int = 1) -> np.ndarray:
    """TS. Items that were stored without it are of Hamiltonians that have none."""
    filled = [{_ENTROPY_TERM: 0 * item["volume_A3"]} | item for item in items]
    return series_of(filled, _ENTROPY_TERM, stride)


def frames_near(job: RunningJob, windows: list[Job], densities: list[float]) -> list[Atoms]:
    """Of the windows' last frames, the nearest to each density in g/cm3."""
    frames = [frame for window in windows for frame in last_frames(job.items_of(window))]
    return [min(frames, key=lambda x: abs(density_g_cm3(x) - density)) for density in densities]


def last_frames(items: list[dict[str, Any]]) -> list[Atoms]:
    return next(item["frames"] for item in reversed(items) if "frames" in item)


def has_frozen(items: list[dict[str, Any]]) -> bool:
    """Whether a walker is lost, or freezes too soon for its fluid to count as a phase."""
    too_often = _crystals(items).max() > _MOST_TRIES + _MOST_CRYSTALS * len(items)
    return bool(items[-1]["lost"].any() or too_often)


def crystals_seen(items: list[dict[str, Any]]) -> int:
    return int(_crystals(items).sum())


def _crystals(items: list[dict[str, Any]]) -> np.ndarray:
    """Each walker's stretches with a Bragg peak that not even a structured liquid has by chance."""
    return np.sum([item["bragg"] > _CLEARLY_CRYSTAL for item in items], axis=0)


def has_diffused(items: list[dict[str, Any]]) -> bool:
    """Whether most atoms of every walker have moved by more than their mean spacing."""
    return bool(items[-1]["moved"].min() > 1)


def settled(series: np.ndarray) -> np.ndarray:
    return series[..., round(EQUILIBRATION * series.shape[-1]) :]


def _at_fixed_volume(setup: Setup, steps: int) -> MDRun:
    return MDRun(
        ensemble="nvt",
        timestep_fs=setup.timestep_fs,
        temperature_K=setup.temperature_K,
        thermostat_time_fs=RESCALING_STEPS / 4 * setup.timestep_fs,
        observables=("pressure_GPa",),
        stop=Stop(steps=steps),
    )


def _settling(setup: Setup) -> MDRun:
    """One rescaling of all velocities would leave the vibrations of new molecules cold."""
    friction = {"thermostat": "langevin", "thermostat_time_fs": STAGE_STEPS * setup.timestep_fs}
    return _at_fixed_volume(setup, _SETTLING_STEPS).model_copy(update=friction)


def _isobaric(setup: Setup, umbrella: Umbrella, atoms: int, steps: int) -> MDRun:
    bias, barostat_steps = None, float(_BAROSTAT_STEPS)
    if stiffness_eV := umbrella.stiffness_eV:
        bias = Bias(
            order_parameter=setup.coordinate, centre=umbrella.centre, stiffness=stiffness_eV
        )
    if setup.coordinate == LOG_VOLUME:
        frequency = math.sqrt(3 * stiffness_eV / (atoms * setup.kT_eV))  # per barostat time
        barostat_steps = max(barostat_steps, round(_STEPS_PER_RADIAN * frequency))
    return MDRun(
        ensemble="npt",
        timestep_fs=setup.timestep_fs,
        temperature_K=setup.temperature_K,
        pressure_GPa=umbrella.pressure_GPa,
        barostat_time_fs=barostat_steps * setup.timestep_fs,
        bias=bias,
        observables=(setup.coordinate, "volume_A3", "engine_energy_eV", _ENTROPY_TERM),
        settings={setup.coordinate: setup.settings},
        sample_interval_steps=SAMPLE_STEPS,
        stop=Stop(steps=steps),
    )


def _run(job: RunningJob, run: MDRun, atoms: Atoms) -> MDResult:
    job.stop_if_asked()
    seed = int(job.rng.integers(1, 2**31))
    return run_md(job.engine, run, initial_state(atoms, seed), job.folder)


def _brought_to(job: RunningJob, setup: Setup, atoms: Atoms, density: float) -> Atoms:
    """Rescaled in small steps, with a short run after each. The density is in g/cm3."""
    start = density_g_cm3(atoms)
    count = max(1, math.ceil(abs(math.log(density / start)) / LARGEST_RESCALING - 1e-6))
    for now in np.geomspace(start, density, count + 1)[1:]:
        run = _at_fixed_volume(setup, RESCALING_STEPS)
        atoms = _run(job, run, scaled_to_density(atoms, now)).state["atoms"]
    return atoms


def _stage(walker: int, coordinate: float, atoms: Atoms) -> dict[str, Any]:
    found = {"walker": walker, "coordinate": float(coordinate), "atoms": _light(atoms)}
    return found | {"bragg": bragg_strength(atoms)}


def _nearest(stages: list[dict[str, Any]], walker: int, coordinate: float) -> dict[str, Any]:
    """Of that walker's stages, and of those that are clearly fluid if there are any."""
    own = (stage for stage in stages if stage["walker"] == walker)
    return min(own, key=lambda x: (x["bragg"] >= _CLEARLY_FLUID, abs(x["coordinate"] - coordinate)))


def _light(atoms: Atoms) -> Atoms:
    """A copy that is quick to store and to read."""
    light = atoms.copy()
    light.set_array("momenta", None)
    light.positions = light.get_positions(wrap=True).round(4)
    return light
