"""A short test of a new potential: dynamics from its labels, NVE, and squeezed dimers.

Low errors on held-out frames do not make dynamics stable. Nor does passing this prove that it is.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from aimd_flows.errors import RunError
from aimd_flows.md.declared import MDRun, Stop
from aimd_flows.md.dynamics import default_timestep_fs, draw_velocities
from aimd_flows.md.running import initial_state, run_md
from aimd_flows.mlip.ace.calculator import ACECalculator
from aimd_flows.mlip.ace.neighbours import NeighbourList
from aimd_flows.mlip.ace.scales import scales_of
from aimd_flows.mlip.calculator import calculator_for, grade_of
from aimd_flows.mlip.labels import FIRST, KELVIN, UNTRUSTED, is_bulk
from aimd_flows.mlip.pod.calculator import PODCalculator
from aimd_flows.mlip.potentials import AnyPotential
from aimd_flows.structures import density_g_cm3

_FEWEST_ATOMS = 24  # a smaller label is repeated
_STEPS, _MOST_ATOM_STEPS = (100, 4000), 250_000  # of a run
_LABELLED_ATOMS_A_STEP, _SMALL_SET_ATOMS = 8, 3000
_STRETCH_STEPS, _THERMOSTAT_STEPS, _BAROSTAT_STEPS = 50, 50, 250
_COLDEST_K, _NUDGE_A = 100.0, 0.01
# A run fails beyond these multiples of its temperature, of the labels' closest approach, and of
# their highest density. It ends early, as a vapour, at the last multiple of its first volume.
_OVERHEATED, _OVERLAPPING, _COLLAPSED, _EVAPORATED = 3.0, 0.75, 1.5, 4.0
_LEAK = 0.05  # of the kinetic energy, by which the total may change in NVE
_REPULSIVE, _DIMER_FROM, _DIMER_POINTS = 0.8, 0.3, 36  # the first two, of the closest approach
_TRUSTED_GRADE = 3.0


class _Start(NamedTuple):
    atoms: Atoms
    temperature_K: float
    temperature_from: str
    pressure_GPa: float | None  # None: NVT


class _Engine(NamedTuple):
    """For `run_md`, whose stretches then share one calculator."""

    own: ACECalculator | PODCalculator

    def calculator(self, atoms: Atoms, folder: Path, temperature_K: float | None = None) -> Any:
        return self.own


def stability(
    potential: AnyPotential,
    labels: Sequence[Atoms],
    temperature_K: float | None = None,
    steps: int | None = None,
) -> dict[str, Any]:
    """What was run and found, with `problems` in words.

    Args:
        temperature_K: Of all runs. By default each has its label's, or one inferred from that.
        steps: Of each run. By default they grow with the training set.
    """
    bulk = [label for label in labels if is_bulk(label)]
    test = _Test(potential, bulk)
    size = sum(map(len, bulk))
    starts = list(test.starts(temperature_K, few=size < _SMALL_SET_ATOMS))

    def length(start: _Start) -> int:
        usual = min(size / _LABELLED_ATOMS_A_STEP, _MOST_ATOM_STEPS / len(start.atoms))
        return steps or int(round(np.clip(usual, *_STEPS), -2))

    runs, ends = zip(*(test.run(start, length(start)) for start in starts), strict=True)
    nve = None
    if not runs[0]["failure"]:
        nve = test.nve(starts[0]._replace(atoms=ends[0]), max(length(starts[0]) // 2, 20))
    dimers = list(test.dimers(starts[0].temperature_K))
    problems = list(_problems(runs, nve, dimers))
    found = {"passed": not problems, "problems": problems}
    return found | {"runs": list(runs), "nve": nve, "dimers": dimers}


def configurational_temperature_K(calculator: Any, atoms: Atoms) -> float:
    """kT = Σ F² / ∇²U: Butler et al., J. Chem. Phys. 109, 6519 (1998). It is 0 at a maximum."""
    frame, curvatures = atoms.copy(), []
    frame.calc = calculator
    forces = frame.get_forces()
    # The trace of the Hessian, from random directions.
    for signs in np.random.default_rng(0).choice([-1.0, 1.0], (4, len(atoms), 3)):
        frame.positions = atoms.positions + _NUDGE_A * signs
        curvatures.append(np.sum((forces - frame.get_forces()) * signs) / _NUDGE_A)
    curvature = float(np.mean(curvatures))
    return float(np.sum(forces**2)) / curvature / units.kB if curvature > 0 else 0.0


class _Test:
    def __init__(self, potential: AnyPotential, bulk: Sequence[Atoms]) -> None:
        self._potential, self._bulk = potential, bulk
        self._closest_A = scales_of(bulk, potential.elements).radii[..., 1]
        self._densest = max(map(density_g_cm3, bulk))

    def starts(self, temperature_K: float | None, few: bool) -> Iterator[_Start]:
        """The hottest label, the densest, the least dense, and a middling one."""
        usual = [x for x in self._bulk if x.info.get("reason") not in (FIRST, UNTRUSTED)]
        by_density = sorted(usual or self._bulk, key=density_g_cm3)
        hottest = max(by_density, key=lambda x: (_own_K(x) or 0, np.mean(x.get_forces() ** 2)))
        chosen = [hottest, by_density[-1], by_density[0], by_density[len(by_density) // 2]]
        for number, label in enumerate(chosen[: 2 if few else 4]):
            atoms = _enlarged(label)
            kelvin, origin = temperature_K, "given"
            if kelvin is None:
                kelvin, origin = _own_K(label), "label"
            if kelvin is None:
                found_K = configurational_temperature_K(self._calculator(_COLDEST_K), atoms)
                kelvin, origin = max(round(found_K, -2), _COLDEST_K), "inferred"
            pressure_GPa = None
            if number % 2 and "stress" in label.calc.results:
                kinetic = len(label) * units.kB * kelvin / label.cell.volume
                pressure = float(kinetic - label.get_stress()[:3].mean()) / units.GPa
                pressure_GPa = max(round(pressure, 2), 0.0)
            yield _Start(atoms, kelvin, origin, pressure_GPa)

    def run(self, start: _Start, steps: int) -> tuple[dict[str, Any], Atoms]:
        """With a thermostat, and its last atoms."""
        atoms, kelvin = start.atoms.copy(), start.temperature_K
        engine, step_fs = _Engine(self._calculator(kelvin)), default_timestep_fs(atoms)
        # A strained start gives off heat through no fault of the potential.
        limit_K = _OVERHEATED * max(kelvin, configurational_temperature_K(engine.own, atoms))
        draw_velocities(atoms, kelvin, np.random.default_rng(0))
        run = MDRun(
            ensemble="nvt" if start.pressure_GPa is None else "npt",
            timestep_fs=step_fs,
            temperature_K=kelvin,
            pressure_GPa=start.pressure_GPa,
            thermostat_time_fs=_THERMOSTAT_STEPS * step_fs,
            barostat_time_fs=_BAROSTAT_STEPS * step_fs,
            stop=Stop(steps=steps, observable="temperature_K", above=limit_K),
        )
        state, grades, failure = initial_state(atoms, 1), [], None
        while state["step"] < steps and not failure:
            try:
                _, state, stopped = run_md(engine, run, state, Path(), _STRETCH_STEPS)
            except RunError:
                failure, state["step"] = "it blew up", min(state["step"] + _STRETCH_STEPS, steps)
                break
            failure = "it overheated" if stopped == "above" else self._fault(state["atoms"])
            grades.append(grade_of(engine.own))
            if state["atoms"].cell.volume > _EVAPORATED * atoms.cell.volume:
                break
        row = {
            "ensemble": run.ensemble,
            "atoms": len(atoms),
            "temperature_K": kelvin,
            "temperature_from": start.temperature_from,
            "pressure_GPa": start.pressure_GPa,
            "first_density_g_cm3": density_g_cm3(atoms),
            "last_density_g_cm3": density_g_cm3(state["atoms"]),
            "time_ps": state["step"] * step_fs / 1000,
            "highest_grade": max(filter(math.isfinite, grades), default=None),
            "failure": failure,
        }
        return row, state["atoms"]

    def nve(self, start: _Start, steps: int) -> dict[str, Any]:
        step_fs, count = default_timestep_fs(start.atoms), len(start.atoms)
        run = MDRun(
            ensemble="nve",
            timestep_fs=step_fs,
            temperature_K=start.temperature_K,
            observables=("conserved_energy_eV", "kinetic_energy_eV"),
            sample_interval_steps=2,
            stop=Stop(steps=steps),
        )
        engine = _Engine(self._calculator(start.temperature_K))
        row = {"temperature_K": start.temperature_K, "timestep_fs": step_fs}
        row["time_ps"] = steps * step_fs / 1000
        try:
            series = run_md(engine, run, initial_state(start.atoms, 1), Path()).series
        except RunError:
            return row | {"drift_eV_per_atom_ps": None, "conserved": False}
        total = series["conserved_energy_eV"] - series["conserved_energy_eV"][0]
        slope = np.polyfit(series["step"] * step_fs / 1000, total / count, 1)[0]
        conserved = bool(abs(total).max() < _LEAK * series["kinetic_energy_eV"].mean())
        return row | {"drift_eV_per_atom_ps": float(slope), "conserved": conserved}

    def dimers(self, temperature_K: float) -> Iterator[dict[str, Any]]:
        """Of each pair of elements, closer than any in the labels."""
        elements, calculator = self._potential.elements, self._calculator(temperature_K)
        for a, b in combinations_with_replacement(range(len(elements)), 2):
            closest_A, repels_within_A = float(self._closest_A[a, b]), None
            for length_A in closest_A * np.linspace(_DIMER_FROM, 1, _DIMER_POINTS):
                dimer = Atoms([elements[a], elements[b]], [[0, 0, 0], [length_A, 0, 0]])
                if not calculator.get_forces(dimer)[1, 0] > 0:
                    break
                repels_within_A = float(length_A)
            yield {
                "pair": f"{elements[a]}-{elements[b]}",
                "closest_in_labels_A": closest_A,
                "repels_within_A": repels_within_A,
                "repulsive": (repels_within_A or 0) >= _REPULSIVE * closest_A - 1e-9,
            }

    def _calculator(self, temperature_K: float) -> ACECalculator | PODCalculator:
        return calculator_for(self._potential, temperature_K)

    def _fault(self, atoms: Atoms) -> str | None:
        if density_g_cm3(atoms) > _COLLAPSED * self._densest:
            return "the cell collapsed"
        elements = list(self._potential.elements)
        kinds = np.array([elements.index(symbol) for symbol in atoms.symbols])
        search = NeighbourList(kinds, len(elements), float(self._closest_A.max()))
        pairs = search.pairs(atoms.positions, atoms.cell.array)
        limits_A = _OVERLAPPING * self._closest_A[*kinds[pairs.atoms.T]]
        overlap = (np.linalg.norm(pairs.vectors, axis=1) < limits_A).any()
        return "atoms overlapped" if overlap else None


def _own_K(label: Atoms) -> float | None:
    """Electrons with a temperature of their own are taken to have had the ions'."""
    kelvin = label.info.get("temperature_K", label.info.get(KELVIN))
    return float(kelvin) if isinstance(kelvin, int | float | np.number) and kelvin > 0 else None


def _enlarged(label: Atoms) -> Atoms:
    repeats = np.ones(3, int)
    while len(label) * repeats.prod() < _FEWEST_ATOMS:
        repeats[np.argmin(repeats * label.cell.lengths())] += 1
    return Atoms(label.numbers, label.positions, cell=label.cell, pbc=True).repeat(repeats)


def _problems(
    runs: Sequence[dict[str, Any]], nve: dict[str, Any] | None, dimers: Sequence[dict[str, Any]]
) -> Iterator[str]:
    for run in runs:
        name = f"In {run['ensemble'].upper()} at {run['temperature_K']:g} K"
        if run["failure"]:
            yield f"{name}, {run['failure']} within {run['time_ps']:g} ps."
        elif (run["highest_grade"] or 0) > _TRUSTED_GRADE:
            yield f"{name}, it left its trusted region (grade {run['highest_grade']:.3g})."
    if nve and not nve["conserved"]:
        yield f"In NVE, the total energy changed by over {_LEAK:.0%} of the kinetic energy."
    for dimer in (x for x in dimers if not x["repulsive"]):
        yield f"A squeezed {dimer['pair']} dimer is pulled together."
