"""Raise the cutoff on a cheap mesh, and then the mesh at a cheap cutoff, until results settle."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import Annotated, Any

import numpy as np
from ase import Atoms
from ase.units import GPa
from pydantic import Field

from aimd_flows.engines.kmesh import as_typed, centred, takes_mesh, with_kpts
from aimd_flows.engines.limits import is_metal, spin_warnings
from aimd_flows.engines.registry import engine_class
from aimd_flows.errors import InputError, RunError, TransientError
from aimd_flows.execution import machine
from aimd_flows.spec import units
from aimd_flows.spec.blocks import Block, above_zero, one_of
from aimd_flows.spec.kpoints import kpts_words
from aimd_flows.spec.model import is_own_dft
from aimd_flows.spec.rungs import ONE_STEP
from aimd_flows.studies.convergence.report import figure, mesh_text, records, table
from aimd_flows.studies.convergence.series import (
    Changes,
    Step,
    changes,
    cutoffs_Ry,
    first_settled,
    meshes,
    with_cutoff,
)
from aimd_flows.studies.crystal.static import at_rest, static_methods
from aimd_flows.studies.protocol import Plan, Study, Summary
from aimd_flows.studies.running_job import RunningJob

CUTOFF, KPTS, BOTH = "cutoff", "kpts", "both"
Scan = dict[str, Any]  # its `steps`, the one that is `settled` or None, and why it `stopped`

_RATTLE_A = 0.05  # along each axis: a perfect crystal has no forces to converge
# A cutoff's error is much the same on any mesh, so one with this many tolerances of it will do.
_CHEAP_FACTOR = 10.0
_SAME_GRID = Changes(1e-9, 1e-8, 1e-7)
_STEPS_PER_SCF = 2.0  # of dynamics, as in the static studies
_USUAL_CUTOFFS, _USUAL_MESHES, _USUAL_METAL_MESHES = 6, 7, 12
_ADVICE = {
    "budget": "The budget is spent: raise it with `extend`, which keeps the work done so far.",
    "steps": "Raise max_steps with `extend`, or loosen the tolerances.",
    "end": "No finer mesh is allowed. Raise engine.electronic_temperature, or the tolerances.",
}


def single_point(job: RunningJob, atoms: Atoms, may_fail: bool) -> Step | None:
    """None if it failed and may, as an SCF can at too low a cutoff."""
    for _ in job.remaining():
        atoms = atoms.copy()
        atoms.calc = job.calculator(atoms)
        try:
            pressure_GPa = float(-atoms.get_stress()[:3].mean() / GPa)
        except RunError as error:
            if not may_fail or isinstance(error, TransientError):
                raise
            job.commit(None)
            continue
        energy_eV = float(atoms.get_potential_energy(force_consistent=True)) / len(atoms)
        found = {"energy_eV_per_atom": energy_eV, "pressure_GPa": pressure_GPa}
        job.commit(found | {"forces": atoms.get_forces()})
    return job.items[0]


class Convergence(Study):
    """Finds the least cutoff and mesh at which energy, forces and pressure have settled."""

    kind = "convergence"
    varies_kpts = True

    class Keys(Block):
        vary: Annotated[str, one_of(CUTOFF, KPTS, BOTH)] = BOTH
        energy_tolerance_eV_per_atom: Annotated[float, above_zero(units.ENERGY)] = Field(
            0.001, alias="energy_tolerance"
        )
        force_tolerance_eV_per_A: Annotated[float, above_zero(units.FORCE)] = Field(
            0.01, alias="force_tolerance"
        )
        pressure_tolerance_GPa: Annotated[float, above_zero(units.PRESSURE)] = Field(
            0.1, alias="pressure_tolerance"
        )
        agreeing_steps: int = Field(2, ge=2, le=10)
        max_steps: int = Field(15, ge=3, le=40)

    @property
    def tolerances(self) -> Changes:
        keys = self.keys
        return Changes(
            keys.energy_tolerance_eV_per_atom,
            keys.force_tolerance_eV_per_A,
            keys.pressure_tolerance_GPa,
        )

    @property
    def varied(self) -> list[str]:
        return [CUTOFF, KPTS] if self.keys.vary == BOTH else [self.keys.vary]

    @cached_property
    def rattled(self) -> Atoms:
        atoms = self.atoms.copy()
        atoms.set_array("momenta", None)
        atoms.positions += np.random.default_rng(0).normal(0, _RATTLE_A, (len(atoms), 3))
        return atoms

    @cached_property
    def on_cheap_mesh(self) -> dict[str, Any]:
        if not takes_mesh(self.engine):
            return self.engine
        return with_kpts(self.engine, centred(next(meshes(self.atoms))))

    def check(self) -> list[str]:
        if not is_own_dft(self.engine):
            raise InputError(
                f"engine: convergence sets the cutoff and kpts of pyscf or cpmd, and not those of "
                f"{self.engine['name']}. Give this study an `engine` of one of those two."
            )
        if KPTS in self.varied and not takes_mesh(self.engine):
            raise InputError(
                "vary: the mesh cannot be set with method: cp, a template or a KPOINTS keyword. "
                "Remove that from the engine, or give vary: cutoff."
            )
        if self.target_error:
            raise InputError(
                "target_error: set energy_tolerance, force_tolerance and pressure_tolerance in "
                "its place."
            )
        if self.keys.max_steps <= self.keys.agreeing_steps:
            raise InputError("max_steps: give more than agreeing_steps.")
        longest = f"It goes on until results settle, for up to {self.budget_s / 60:.3g} min."
        return [*self._limits(), longest]

    def _limits(self) -> Iterator[str]:
        yield from spin_warnings(self.engine, self.atoms)
        if len(self.atoms) == 1:
            yield "One atom in a cell feels no force, so forces are not tested. Give a `repeat`."

    def estimate(self) -> float:
        own_Ry, engines = self.engine["cutoff_Ry"], []
        if CUTOFF in self.varied:
            cutoffs = islice(cutoffs_Ry(own_Ry), _USUAL_CUTOFFS)
            engines += [with_cutoff(self.on_cheap_mesh, cutoff) for cutoff in cutoffs]
        if KPTS in self.varied:
            count = _USUAL_METAL_MESHES if is_metal(self.atoms) else _USUAL_MESHES
            count = max(3, count - round(np.cbrt(len(self.atoms))))  # a larger cell needs fewer
            engines += [
                with_kpts(self.engine, centred(x)) for x in islice(meshes(self.atoms), count)
            ]
        resources = machine.share(1)._replace(threads=1)
        costs = (
            engine_class(x["name"])(x, resources).estimate(self.atoms, ONE_STEP) for x in engines
        )
        return min(_STEPS_PER_SCF * sum(cost.seconds_per_step for cost in costs), self.budget_s)

    def plan(self) -> Plan:
        scans: dict[str, Scan] = {}
        cutoff_Ry = self.engine["cutoff_Ry"]
        if CUTOFF in self.varied:
            trials = (
                (x, f"{x:g}Ry", with_cutoff(self.on_cheap_mesh, x), x**1.5)
                for x in cutoffs_Ry(cutoff_Ry)
            )
            yield self._scan(CUTOFF, trials, self.budget_s / len(self.varied), scans)
            if steps := scans[CUTOFF]["steps"]:
                cheap = (
                    x for x in steps if changes(x, steps[-1]).within(self.tolerances, _CHEAP_FACTOR)
                )
                cutoff_Ry = next(cheap)["setting"]
        if KPTS in self.varied:
            engine = with_cutoff(self.engine, cutoff_Ry)
            sizes = (
                (x, "x".join(map(str, x)), with_kpts(engine, centred(x)), math.prod(x))
                for x in meshes(self.atoms)
            )
            yield self._scan(KPTS, sizes, self.budget_s, scans)
        return {"scans": scans}

    def _scan(
        self,
        varied: str,
        trials: Iterable[tuple[Any, str, dict[str, Any], float]],
        limit_s: float,
        scans: dict[str, Scan],
    ) -> Plan:
        """Adds one to `scans`. A trial is a setting, its name, its engine and its relative cost."""
        steps: list[Step] = []
        scan = scans[varied] = {"steps": steps, "settled": None, "stopped": "end", "held": ""}
        seconds_per_cost = 0.0
        for number, (setting, name, engine, cost) in enumerate(trials):
            scan["held"] = (
                kpts_words(engine.get("kpts"))
                if varied == CUTOFF
                else f"{engine['cutoff_Ry']:g} Ry"
            )
            if number == self.keys.max_steps or self.spent_s + seconds_per_cost * cost > limit_s:
                scan["stopped"] = "steps" if number == self.keys.max_steps else "budget"
                return
            began_s = self.spent_s
            found = yield self.job(
                f"{varied}-{name}",
                single_point,
                seconds_per_item=seconds_per_cost * cost,
                engine=engine,
                atoms=self.rattled,
                may_fail=varied == CUTOFF and setting < self.engine["cutoff_Ry"],
            )
            seconds_per_cost = (self.spent_s - began_s) / cost
            # Two cutoffs may round to one grid, and their agreement then proves nothing.
            if found is None or (
                varied == CUTOFF and steps and changes(found, steps[-1]).within(_SAME_GRID)
            ):
                continue
            steps.append(found | {"setting": setting})
            scan["settled"] = first_settled(steps, self.tolerances, self.keys.agreeing_steps)
            self.show(tables=[table(key, own) for key, own in scans.items()])
            if scan["settled"]:
                return

    def summarise(self, job: RunningJob, scans: dict[str, Scan]) -> Summary:
        settled = {
            key: scan["settled"]["setting"] for key, scan in scans.items() if scan["settled"]
        }
        engine, lines, found = self.engine, [], []
        if CUTOFF in settled:
            engine = with_cutoff(engine, settled[CUTOFF])
            lines.append(f"cutoff: {settled[CUTOFF]:g} Ry")
            found.append(f"a cutoff of {settled[CUTOFF]:g} Ry")
        if KPTS in settled:
            engine = with_kpts(engine, centred(settled[KPTS]))
            lines.append(as_typed(centred(settled[KPTS])))
            found.append(f"a Γ-centred mesh of {mesh_text(settled[KPTS])} points")
        values = {
            "converged": len(settled) == len(scans),
            "cutoff_Ry": settled.get(CUTOFF),
            "mesh": settled.get(KPTS),
            "engine_lines": lines,
            "steps": [record for key, scan in scans.items() for record in records(key, scan)],
        }
        warnings = [
            f"The {'cutoff' if key == CUTOFF else 'mesh'} did not converge in "
            f"{len(scan['steps'])} step(s), so none is recommended, and a study with `from:` this "
            f"one keeps the engine's own. {_ADVICE[scan['stopped']]}"
            for key, scan in scans.items()
            if key not in settled
        ]
        return Summary(
            values,
            [*warnings, *self._limits()],
            figures=[figure(key, scan) for key, scan in scans.items() if scan["steps"]],
            tables=[table(key, scan) for key, scan in scans.items()],
            methods=f"{static_methods(engine)} {self._methods(found)}",
            engine=engine,
        )

    def reported_engine(self, summary: Summary) -> dict[str, Any]:
        return at_rest(summary.engine or self.engine)

    def _methods(self, found: list[str]) -> str:
        if not found:
            return "Convergence was not reached."
        energy_eV, force, pressure = self.tolerances
        return (
            f"With {len(self.atoms)} atom(s) displaced at random by {_RATTLE_A:g} Å along each "
            f"axis, {' and '.join(found)} gave energies within {1000 * energy_eV:g} meV/atom, "
            f"forces within {force:g} eV/Å and pressures within {pressure:g} GPa of those of at "
            f"least {self.keys.agreeing_steps} finer settings, each varied by itself."
        )
