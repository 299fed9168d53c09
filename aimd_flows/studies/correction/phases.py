"""Jobs that bring a phase to equilibrium on the surrogate, and then into a smaller cell.

A small cell that is built anew may stay in another phase at the same density, as compressed
molecules do. So the large one is thinned, a few atoms at a time, and never leaves its phase.
"""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from aimd_flows.analysis.structure.phase import bragg_strength
from aimd_flows.engines.surrogate.frozen import FrozenEngine
from aimd_flows.engines.surrogate.guard import LeftTrustedRegion
from aimd_flows.md.declared import MDRun, Stop
from aimd_flows.md.dynamics import default_timestep_fs, draw_velocities
from aimd_flows.md.order_parameters import ORDER_PARAMETERS
from aimd_flows.md.running import initial_state, run_md
from aimd_flows.structures.cells import (
    density_g_cm3,
    median_displacement,
    reduced,
    scaled_to_density,
)
from aimd_flows.studies.correction import signature
from aimd_flows.studies.correction.signature import ENERGY, MOLECULAR, Features, Signature
from aimd_flows.studies.running_job import RunningJob

STRETCH_STEPS = 250
#: In each half of a run that is to show a steady state.
STRETCHES = 12
_MOST_DOUBLINGS = 3
_THERMOSTAT_STRETCHES = 0.4  # so that each stretch forgets the energy of the last
_BAROSTAT_STEPS, _SAMPLE_STEPS = 150, 25
_RESCALING = 0.05  # of the volume or the atoms, in one step
_CLEARLY_FLUID, _CLEARLY_CRYSTAL = 0.7, 1.5  # of `bragg_strength`
_STAYED = 0.5  # of the mean spacing
_MOST_TRIES = 3
# The reference checks these frames itself, so a grade need only keep them from absurdity.
LENIENCY = 3.0


class Stretch(NamedTuple):
    atoms: Atoms  # at its end
    features: Features  # likewise
    volume_A3: float  # its mean


class Walker:
    """Dynamics at one temperature. As a context, it leaves the surrogate no frame to learn."""

    def __init__(self, job: RunningJob, temperature_K: float, timestep_fs: float) -> None:
        assert isinstance(job.engine, FrozenEngine)
        self._job, self._guard = job, job.engine.guard
        self._temperature_K, self._timestep_fs = temperature_K, timestep_fs

    def __enter__(self) -> Walker:
        self._guard.leniency = LENIENCY
        return self

    def __exit__(self, *_: object) -> None:
        self._guard.forget()

    def with_new_velocities(self, atoms: Atoms) -> Atoms:
        draw_velocities(atoms := atoms.copy(), self._temperature_K, self._job.rng)
        return atoms

    def stretch(self, atoms: Atoms, **barostat: Any) -> Stretch:
        self._job.stop_if_asked()
        run = MDRun(
            ensemble="npt" if barostat else "nvt",
            timestep_fs=self._timestep_fs,
            temperature_K=self._temperature_K,
            thermostat="langevin",  # one rescaling of all velocities leaves a molecule's modes cold
            thermostat_time_fs=_THERMOSTAT_STRETCHES * STRETCH_STEPS * self._timestep_fs,
            barostat_time_fs=_BAROSTAT_STEPS * self._timestep_fs,
            observables=("engine_energy_eV", "pressure_GPa", "volume_A3"),
            sample_interval_steps=_SAMPLE_STEPS,
            stop=Stop(steps=STRETCH_STEPS),
            **barostat,
        )
        state = initial_state(atoms, int(self._job.rng.integers(1, 2**31)))
        series, state, _ = run_md(self._job.engine, run, state, self._job.folder)
        last = state["atoms"], series["engine_energy_eV"][-1], series["pressure_GPa"][-1]
        return Stretch(state["atoms"], signature.features_of(*last), series["volume_A3"].mean())

    def stretches(self, atoms: Atoms, count: int, **barostat: Any) -> list[Stretch]:
        found = [self.stretch(atoms, **barostat)]
        while len(found) < count:
            found.append(self.stretch(found[-1].atoms, **barostat))
        return found

    def brought_to(self, atoms: Atoms, density: float) -> Atoms:
        """In small steps, so that bonds can recover. The density is in g/cm3."""
        start = density_g_cm3(atoms)
        count = math.ceil(abs(math.log(density / start)) / _RESCALING)
        for between in np.geomspace(start, density, count + 1)[1:]:
            atoms = self.stretch(scaled_to_density(atoms, between)).atoms
        return atoms

    def steady(self, atoms: Atoms, count: int, **barostat: Any) -> list[Stretch] | None:
        """The last two halves, of `count` stretches or more, once they agree. Or else None."""
        found = self.stretches(atoms, count // 2 + 2 * count, **barostat)[count // 2 :]
        for doublings in range(_MOST_DOUBLINGS + 1):
            if doublings:
                found = found[count:] + self.stretches(found[-1].atoms, 3 * count, **barostat)
                count *= 2
            early, late = signature_of(found[:count]), signature_of(found[count:])
            # Four times the atoms halve the fluctuation, which sets the tolerance.
            if not signature.unlike(early, late, 4 * len(atoms), most_spreads=4.0):
                return found
        return None

    def at_state(
        self, atoms: Atoms, state: dict[str, Any], count: int, crystal: bool
    ) -> list[Stretch] | None:
        """At its density, or at the mean density that its pressure gives."""
        atoms = self.with_new_velocities(atoms)
        if density := state.get("density_g_cm3"):
            return self.steady(self.brought_to(atoms, density), count)
        cell = "anisotropic" if crystal else "isotropic"
        if not (found := self.steady(atoms, count, pressure_GPa=state["pressure_GPa"], cell=cell)):
            return None
        atoms, shape = found[-1].atoms, np.mean([x.atoms.cell.array for x in found], axis=0)
        scale = np.cbrt(np.mean([x.volume_A3 for x in found]) / abs(np.linalg.det(shape)))
        atoms.set_cell(scale * shape, scale_atoms=True)
        return self.steady(atoms, count)


def signature_of(stretches: list[Stretch]) -> Signature:
    return signature.signature_of([x.features for x in stretches], len(stretches[0].atoms))


def is_other_matter(atoms: Atoms, crystal: bool) -> bool:
    strength = bragg_strength(atoms, small=crystal)
    return strength < _CLEARLY_FLUID if crystal else strength > _CLEARLY_CRYSTAL


def settle(
    job: RunningJob, start: Atoms, phase: dict[str, Any], count: int, crystal: bool
) -> dict[str, Any]:
    """The phase in the cell that it comes in, or a `fault`. `crystal` says what `start` is."""
    timestep_fs = phase.get("timestep_fs") or default_timestep_fs(start)
    for state in filter(None, (phase.get("via"), phase)):
        with Walker(job, state["temperature_K"], timestep_fs) as walker:
            found = walker.at_state(start, state, count, crystal)
        if not found:
            return {"fault": "It was still changing after a long run. Choose a stabler state."}
        start, crystal = found[-1].atoms, _is_crystal(found, crystal)
    if order := phase.get("order"):
        measure = ORDER_PARAMETERS[order["name"]]
        value = np.mean([measure(x.atoms, **order["settings"]).value for x in found or ()])
        if abs(value - order["own"]) > abs(value - order["other"]):
            return {"fault": "Run by itself, it turned into the other phase."}
    assert found
    return _ready(found) | {"crystal": crystal, "timestep_fs": timestep_fs}


def _is_crystal(found: list[Stretch], was_one: bool) -> bool:
    """A small cell of fluid has peaks by chance, but its atoms do not stay in place."""
    first, last = found[0].atoms, found[-1].atoms
    stayed = median_displacement(last, first.get_scaled_positions(wrap=False)) < _STAYED
    strengths = [bragg_strength(x.atoms, small=was_one and stayed) for x in found[-4:]]
    return bool(np.mean(strengths) > 1)


def shrink(
    job: RunningJob, settled: dict[str, Any], temperature_K: float, atoms: int, count: int
) -> dict[str, Any]:
    """As `settle` gave it, but in a cell of so many atoms that has the same signature."""
    with Walker(job, temperature_K, settled["timestep_fs"]) as walker:
        for _ in range(_MOST_TRIES):
            try:
                small = settled["frame"]
                while len(small) > atoms:
                    most = max(atoms, math.floor((1 - _RESCALING) * len(small)))
                    small = walker.with_new_velocities(thinned(small, most, atoms, job.rng))
                    small = walker.stretch(small).atoms
                found = walker.steady(small, count)
            except LeftTrustedRegion:
                fault = "the surrogate left its trusted region"
                continue
            if not found:
                fault = "it kept changing"
            elif is_other_matter(found[-1].atoms, crystal=False):
                fault = "it crystallised"
            elif name := signature.unlike(signature_of(found), settled["signature"], atoms):
                fault = f"its {name} was not that of the phase"
            else:
                return settled | _ready(found) | {"signature": settled["signature"]}
    return {"fault": f"In a cell of {atoms} atoms {fault}. Raise `atoms`."}


def formula_of(atoms: Atoms) -> dict[str, int]:
    return reduced(dict(sorted(Counter(atoms.get_chemical_symbols()).items())))


def thinned(atoms: Atoms, most: int, least: int, rng: np.random.Generator) -> Atoms:
    """With `least` to `most` atoms, and the same density and composition. Molecules go whole."""
    density, formula = density_g_cm3(atoms), formula_of(atoms)
    while len(atoms) > most:
        gone = _removable(atoms, formula, len(atoms) - least, rng)
        atoms = atoms[np.setdiff1d(np.arange(len(atoms)), gone)]
    return scaled_to_density(atoms, density)


def _removable(
    atoms: Atoms, formula: dict[str, int], most: int, rng: np.random.Generator
) -> np.ndarray:
    """A molecule of that formula, or else one formula unit of neighbours from a network."""
    clusters = signature.clusters_of(atoms)
    for centre in rng.permutation(len(atoms)):
        members = np.flatnonzero(clusters == clusters[centre])
        if len(members) > signature.largest_molecule(atoms):
            break
        if len(members) <= most and formula_of(atoms[members]) == formula:
            return members
    nearest = np.argsort(atoms.get_distances(centre, range(len(atoms)), mic=True))
    symbols = np.array(atoms.get_chemical_symbols())[nearest]
    return np.concatenate([nearest[symbols == x][:count] for x, count in formula.items()])


def _memory(series: np.ndarray) -> float:
    """The samples that are worth one independent one, if their correlation decays exponentially."""
    deviations = series - series.mean()
    lag_one = max(deviations[1:] @ deviations[:-1], 0.0) / max(deviations @ deviations, 1e-30)
    return float((1 + lag_one) / (1 - lag_one))


def _ready(found: list[Stretch]) -> dict[str, Any]:
    series = (np.array([x.features[name] for x in found]) for name in (ENERGY, MOLECULAR))
    memory = max(map(_memory, series))
    return {"frame": found[-1].atoms, "signature": signature_of(found), "memory_stretches": memory}
