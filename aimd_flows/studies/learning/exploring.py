"""Short runs of small cells over a range of states, each of which ends in labels."""

import math
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from scipy.stats import qmc

from aimd_flows.engines.surrogate.guard import LeftTrustedRegion, Visit
from aimd_flows.errors import RunError, TransientError
from aimd_flows.md.declared import MDRun, Stop
from aimd_flows.md.dynamics import default_timestep_fs, draw_velocities
from aimd_flows.md.running import initial_state, run_md
from aimd_flows.mlip import labels
from aimd_flows.structures.cells import density_g_cm3, scaled_to_density
from aimd_flows.structures.pairs import pairs_within
from aimd_flows.studies.learning.labelling import frozen_engine, label, tally
from aimd_flows.studies.running_job import RunningJob

_MARGIN = 0.12  # beyond the temperatures, so that the ends of the range lie inside the data
_DENSITY_MARGIN, _STRAIN = 0.04, 0.025
_FRESH_SHARE, _BETWEEN_SHARE = 0.35, 0.35  # of the runs
_RATTLES = (0.02, 0.04, 0.06, 0.08)  # of the shortest distance, for the first labels
_NEAREST = 12  # labels, in density, of which a run starts from one
_COMPRESSIONS = (1.0, 1.2, 0.85)
_RESCALING, _RESCALING_STEPS = 0.05, 50  # in ln V
_THERMOSTAT_STEPS, _BAROSTAT_STEPS = 200, 250
_MOST_EXPANSION = 4.0  # from a run's start: a vapour beyond that costs much and teaches little
_MATURE_ATOMS, _MOST_LENIENCY = 6000, 30.0  # in all labels; and of the trusted grade until then


class Region(NamedTuple):
    """Ranges, as their two ends. It has pressures or densities."""

    temperature_K: list[float]
    pressure_GPa: list[float] | None
    density_g_cm3: list[float] | None
    crystal: bool

    def state(self, number: int) -> tuple[float, float]:
        """A temperature, and a pressure or density. Successive numbers fill the region evenly."""
        hot, dense = qmc.Halton(2, scramble=False).fast_forward(number + 1).random()[0]
        low, high = self.temperature_K
        kelvin = np.interp(hot, [0, 1], [(1 - _MARGIN / 2) * low, (1 + _MARGIN) * high])
        if self.density_g_cm3:
            ends = np.log(self.density_g_cm3) + [-_DENSITY_MARGIN, _DENSITY_MARGIN]
            return float(kelvin), math.exp(np.interp(dense, [0, 1], ends))
        # Evenly in the root, since matter changes the fastest at low pressure.
        ends = np.sign(self.pressure_GPa or 0) * np.sqrt(np.abs(self.pressure_GPa or 0))
        root = np.interp(dense, [0, 1], ends + [0, _MARGIN / 2 * np.ptp(ends)])
        return float(kelvin), float(root * abs(root))


def first_labels(job: RunningJob, region: Region, cells: list[Atoms], first: int) -> dict[str, Any]:
    """Shaken copies of the starting cells, for a potential that does not exist yet."""
    for number in job.remaining():
        place = first + number
        frame = _strained(cells[place % len(cells)], job.rng)
        if not region.crystal:
            factor = _COMPRESSIONS[place % len(_COMPRESSIONS)]
            frame = scaled_to_density(frame, factor * density_g_cm3(frame))
        shortest_A = pairs_within(frame.positions, frame.cell.array, 6.0).distances.min(initial=6.0)
        frame.rattle(_RATTLES[place % len(_RATTLES)] * shortest_A, rng=job.rng)
        item = label(job, Visit(frame, region.state(place)[0], 0.0), labels.FIRST)
        if not item["label"] and number == 0:  # the settings are at fault, and not the frame
            raise RunError(f"The reference failed on the starting structure. {item['error']}")
        job.commit(item)
    return tally(job.items)


def explore(
    job: RunningJob, region: Region, cells: list[Atoms], first: int, steps: int, learned_atoms: int
) -> dict[str, Any]:
    """Each item is a run at the region's next state, and the label of one frame of it.

    Args:
        first: The number of its first state.
        steps: The most that a run takes.
        learned_atoms: In this region's labels so far.
    """
    engine = frozen_engine(job)
    known = [x for x in engine.potential.labels if labels.is_bulk(x)]
    # With few labels every frame has a high grade, and no run would get anywhere.
    youth = (_MATURE_ATOMS / max(learned_atoms, 1)) ** 1.5
    engine.guard.leniency = float(np.clip(youth, 1, _MOST_LENIENCY))
    for number in job.remaining():
        place = first + number
        fresh = cells[place % len(cells)]
        kelvin, target = region.state(place)
        engine.guard.forget()
        try:
            last = _run(job, region, fresh, known, kelvin, target, steps)
            visit, reason = Visit(last, kelvin, 0.0), labels.TYPICAL
            if job.rng.random() < 0.5 and engine.guard.highest:
                visit, reason = engine.guard.highest, labels.UNCERTAIN
        except LeftTrustedRegion as left:
            visit, reason = left.visit, labels.UNTRUSTED
        except RunError as error:  # it blew up between two graded frames
            if isinstance(error, TransientError) or engine.guard.highest is None:
                raise
            visit, reason = engine.guard.highest, labels.UNTRUSTED
        job.stop_if_asked()
        job.commit(label(job, visit, reason))
    engine.guard.forget()
    return tally(job.items)


def _run(
    job: RunningJob,
    region: Region,
    fresh: Atoms,
    known: list[Atoms],
    temperature_K: float,
    target: float,
    steps: int,
) -> Atoms:
    """From the fresh cell or from a label, so that it meets each phase and the ways between."""
    rng = job.rng
    alike = [x for x in known if np.array_equal(x.numbers, fresh.numbers)]
    # The earliest came from the poorest potentials, and an untrusted one perhaps from a hole.
    alike = [x for x in alike[len(alike) // 3 :] if x.info.get("reason") != labels.UNTRUSTED]
    alike = alike or [fresh]
    from_fresh = region.crystal or rng.random() < _FRESH_SHARE
    atoms = fresh.copy()
    if region.density_g_cm3:  # the way to a distant density is long
        alike = sorted(alike, key=lambda x: abs(math.log(density_g_cm3(x) / target)))[:_NEAREST]
    if not from_fresh:
        earlier = alike[rng.integers(len(alike))]
        atoms.cell, atoms.positions = earlier.cell, earlier.positions
    draw_velocities(atoms, temperature_K, rng)
    steps = round(steps * rng.uniform(0.1, 1))  # so that some end while the phase is changing

    def go(start: Atoms, count: int, **more: Any) -> Atoms:
        step_fs = default_timestep_fs(start)
        stop = Stop(steps=count, observable="volume_A3", above=_MOST_EXPANSION * start.cell.volume)
        run = MDRun(
            ensemble="npt" if more else "nvt",
            timestep_fs=step_fs,
            temperature_K=temperature_K,
            thermostat="langevin",  # a global one leaves a fresh molecule's vibrations cold
            thermostat_time_fs=_THERMOSTAT_STEPS * step_fs,
            barostat_time_fs=_BAROSTAT_STEPS * step_fs,
            observables=(),
            sample_interval_steps=50,
            stop=stop,
            **more,
        )
        state = initial_state(start, int(rng.integers(1, 2**31)))
        return run_md(job.engine, run, state, job.folder).state["atoms"]

    def brought_to(start: Atoms, density: float) -> Atoms:
        now = density_g_cm3(start)
        count = math.ceil(abs(math.log(density / now)) / _RESCALING)
        for between in np.geomspace(now, density, count + 1)[1:]:
            start = go(scaled_to_density(start, between), _RESCALING_STEPS)
        return start

    if region.density_g_cm3:
        atoms = brought_to(atoms, target)
    elif region.crystal:
        atoms = go(atoms, min(steps, 4 * _BAROSTAT_STEPS), pressure_GPa=target, cell="anisotropic")
    else:
        atoms = go(atoms, steps, pressure_GPa=target)
        if rng.random() > _BETWEEN_SHARE:
            return atoms
        # A barostat never lingers between two phases, where the barrier is.
        other = density_g_cm3(alike[rng.integers(len(alike))])
        atoms, steps = brought_to(atoms, math.sqrt(other * density_g_cm3(atoms))), steps // 2
    return go(_strained(atoms, rng) if region.crystal else atoms, steps // 2 + 1)


def _strained(atoms: Atoms, rng: np.random.Generator) -> Atoms:
    strain, strained = rng.uniform(-_STRAIN, _STRAIN, (3, 3)), atoms.copy()
    strained.set_cell(atoms.cell.array @ (np.eye(3) + (strain + strain.T) / 2), scale_atoms=True)
    return strained
