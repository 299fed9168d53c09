"""`learn`: rounds of exploring, labelling and fitting, which end in one frozen potential."""

import math
from contextlib import suppress
from typing import Annotated, Any

import numpy as np
from ase import Atoms
from pydantic import Field, PlainValidator

from aimd_flows.analysis.structure.phase import bragg_strength
from aimd_flows.engines.limits import spin_warnings
from aimd_flows.engines.surrogate.engine import STEPS_PER_LABEL
from aimd_flows.errors import InputError, RunError
from aimd_flows.mlip.ace.training import STEPS
from aimd_flows.spec import units
from aimd_flows.spec.blocks import Block, positive, suggestion
from aimd_flows.spec.campaign import StructureSpec
from aimd_flows.spec.model import is_frozen, is_own_dft, teacher_of
from aimd_flows.spec.rungs import ONE_STEP
from aimd_flows.spec.units import USUAL_PRESSURES_GPa
from aimd_flows.structures.builders import LIQUIDS
from aimd_flows.structures.cells import scaled_to_density
from aimd_flows.structures.liquid import is_hopelessly_dense
from aimd_flows.studies.learning import exploring, labelling, report
from aimd_flows.studies.learning.cells import cell_of_size
from aimd_flows.studies.learning.exploring import Region
from aimd_flows.studies.protocol import Job, Plan, Study, Summary
from aimd_flows.studies.running_job import RunningJob

#: Of `learn.budget`. The rest is kept for whatever runs on the potential.
SHARE = 0.85
_STATIC_K = [50.0, 600.0]
_DFT_ATOMS, _OTHER_ATOMS = [16, 16, 16, 16, 32], [64]
_BUILT_DENSITIES = 4
_JOBS = 4  # of a round, side by side
_FIRST_LABELS, _GROWTH = 8, 0.4
_ENOUGH_ATOMS = 30_000  # in all labels; the model is too small to gain much from more
_YOUNG_ATOMS = 1500  # until then the frames are poor, and only the smallest cell is worth its cost
_ROUND_FIT_STEPS = 2000
_RUN_SHARE, _RUN_STEPS = 0.2, (1000, 10_000)  # of a label's cost, and its limits
_FIT_SECONDS_PER_STEP = 0.01
_LEARNED = ("digest", "files")  # the keys of the settings that a fit changes


def _range_of(dimension: units.Dimension, signed: bool = False) -> PlainValidator:
    def ends(given: object) -> list[float]:
        if isinstance(given, dict):
            for key in given.keys() - {"from", "to"}:
                hint = suggestion(str(key), ("from", "to"))
                raise InputError(f"unknown key {key!r}. It chooses its own states. {hint}")
            if len(given) != 2:
                raise InputError("a range needs `from` and `to`.")
            given = list(given.values())
        values = given if isinstance(given, list) else [given]
        if not values:
            raise InputError(f"the list is empty. Give at least one {dimension.name}.")
        parsed = [dimension.parse(x) if signed else positive(dimension, x) for x in values]
        return [min(parsed), max(parsed)]

    return PlainValidator(ends)


def _sizes(given: object) -> list[int]:
    sizes = [str(x) for x in (given if isinstance(given, list) else [given])]
    if not sizes or not all(x.isdecimal() and 4 <= int(x) <= 2000 for x in sizes):
        raise InputError("give 4 to 2000 atoms, or a list of such sizes, as in [16, 32].")
    return [int(x) for x in sizes]


class Learn(Study):
    kind = "learn"
    default_budget_s = math.inf  # `learn.budget` still holds
    varies_kpts = True

    class Keys(Block):
        temperature_K: Annotated[list[float], _range_of(units.TEMPERATURE)] | None = Field(
            None, alias="temperature"
        )
        pressure_GPa: Annotated[list[float], _range_of(units.PRESSURE, True)] | None = Field(
            None, alias="pressure"
        )
        density_g_cm3: Annotated[list[float], _range_of(units.DENSITY)] | None = Field(
            None, alias="density"
        )
        atoms: Annotated[list[int], PlainValidator(_sizes)] | None = None
        labels: int | None = Field(None, ge=_FIRST_LABELS, le=100_000)

    @staticmethod
    def starting_density(keys: dict[str, Any]) -> float | None:
        return (keys["density_g_cm3"] or [None])[0]

    def check(self) -> list[str]:
        if not is_frozen(self.engine):
            raise InputError(
                "kind: `learn` needs the campaign's `learn` block in `mode: frozen`, as in learn: "
                "{budget: 2 h}, and no engine of its own."
            )
        if self.keys.pressure_GPa and self.keys.density_g_cm3:
            raise InputError("density: give a range of pressures or one of densities, not both.")
        if self.target_error:
            raise InputError("target_error: it ends by its `budget` or `labels`. Remove this key.")
        densest = max(self.keys.density_g_cm3 or [0])
        if densest and is_hopelessly_dense(scaled_to_density(self.atoms, densest)):
            raise InputError(
                f"density: the atoms would overlap at {densest:g} g/cm3. Check the unit."
            )
        if self._is_liquid and not self.keys.temperature_K:
            raise InputError("temperature: give a liquid's, as in {from: 1500 K, to: 3000 K}.")
        warnings = spin_warnings(self.engine, self.atoms)
        low, high = USUAL_PRESSURES_GPa
        if unusual := [x for x in self.keys.pressure_GPa or () if not low <= x <= high]:
            warnings.append(f"At {unusual[0]:g} GPa the cell may collapse or fly apart.")
        if (needed_s := 4 * _FIRST_LABELS * self._label_seconds()) > self._budget_s:
            warnings.append(
                f"Its budget buys few labels. Allow at least {math.ceil(needed_s / 60)} min, and "
                "ten times that for a good potential."
            )
        return warnings

    def estimate(self) -> float:
        label_s = self._label_seconds()
        count = min(self._budget_s / label_s, self._most_labels)
        run_s = self._run_steps(label_s) / 2 * self._step_seconds()
        fit_steps = STEPS + _ROUND_FIT_STEPS * math.log1p(count / _FIRST_LABELS) / _GROWTH
        return count * (label_s + run_s) + fit_steps * _FIT_SECONDS_PER_STEP

    def engine_atoms(self) -> Atoms:
        return cell_of_size(self.atoms, self.structure, max(self._sizes), _rng())

    def reported_engine(self, summary: Summary) -> dict[str, Any]:
        return summary.engine or self.engine

    def plan(self) -> Plan:
        cells = yield self.job(
            "cells",
            _cells,
            **self._material,
            sizes=self._sizes,
            densities=self._region.density_g_cm3,
        )
        region, engine = self._region, self.engine
        rounds: list[dict[str, Any]] = []
        sources: list[Job] = []
        # Ions with fixed charges have no neutral atom, and a given potential has its own.
        lacks_dimers = not engine["teacher"].get("charges") and not engine.get("digest")
        while count := self._next_count(rounds):
            if sources:
                engine = yield from fitted(self, f"fit{len(rounds)}", engine, sources)
            atoms = sum(x["atoms"] for x in rounds)
            young = not self.engine.get("digest") and atoms < _YOUNG_ATOMS
            used = [x for x in cells if not young or len(x) == min(map(len, cells))]
            inputs: dict[str, Any] = {"region": region, "cells": used, "engine": engine}
            function: Any = exploring.first_labels
            # A given potential may know nothing of this crystal, and leave it at its first step.
            if rounds or (engine.get("digest") and not region.crystal):
                label_s = rounds[0]["seconds"] / rounds[0]["asked"] if rounds else 0.0
                inputs |= {"steps": self._run_steps(label_s), "learned_atoms": atoms}
                function = exploring.explore
            begun, jobs = sum(x["asked"] for x in rounds), []
            for number, own in enumerate(np.array_split(range(count), min(_JOBS, count)), 1):
                name, first = f"round{len(rounds) + 1}-{number}", begun + int(own[0])
                jobs.append(self.job(name, function, length=len(own), first=first, **inputs))
            rounds.append(summed((yield jobs)) | {"asked": count, "jobs": jobs})
            if not rounds[-1]["labels"]:
                raise RunError(f"The reference gave no label. {rounds[-1]['errors'][0]}")
            sources = list(jobs)
            if lacks_dimers and self._ready_for_dimers(rounds):
                lacks_dimers = False
                extra, spent = yield from self._dimers(engine, sources)
                sources += extra
                rounds[-1]["seconds"] += spent["seconds"]
            self.show(tables=[report.rounds_table(rounds)])
        engine = yield from fitted(self, "fit", engine, sources, final=True)
        spent_s = sum(x["seconds"] for x in rounds)
        # With the budget, so that the summary is made anew when that is raised.
        learned = {x: engine[x] for x in _LEARNED} | {"budget_s": engine["budget_s"] - spent_s}
        return {"rounds": rounds, "learned": learned, "spent_s": spent_s}

    def summarise(
        self, job: RunningJob, rounds: list[dict[str, Any]], learned: dict[str, Any], spent_s: float
    ) -> Summary:
        by_count = sum(x["asked"] for x in rounds) >= self._most_labels
        return report.summary(job, self._region, rounds, self.engine | learned, spent_s, by_count)

    @property
    def _is_liquid(self) -> bool:
        return self.structure is not None and self.structure.builder in LIQUIDS

    @property
    def _material(self) -> dict[str, Any]:
        return {"atoms": self.atoms, "structure": self.structure and self.structure.model_dump()}

    @property
    def _region(self) -> Region:
        def ends(values: list[float] | None) -> list[float] | None:
            return [min(values), max(values)] if values else None

        keys = self.keys
        pressures = None if keys.density_g_cm3 else ends(keys.pressure_GPa) or [0.0, 0.0]
        kelvins = ends(keys.temperature_K) or _STATIC_K
        return Region(kelvins, pressures, ends(keys.density_g_cm3), is_crystal(self))

    @property
    def _sizes(self) -> list[int]:
        usual = _DFT_ATOMS if is_own_dft(self.engine["teacher"]) else _OTHER_ATOMS
        return self.keys.atoms or usual

    @property
    def _most_labels(self) -> int:
        return self.keys.labels or max(_FIRST_LABELS, round(_ENOUGH_ATOMS / np.mean(self._sizes)))

    @property
    def _budget_s(self) -> float:
        whole_s = self.engine["budget_s"]
        return SHARE * whole_s if math.isinf(self.budget_s) else min(self.budget_s, whole_s)

    def _ready_for_dimers(self, rounds: list[dict[str, Any]]) -> bool:
        """Before it knows how bonds saturate, a potential would give every pair a dimer's bond."""
        atoms, asked, spent_s = (sum(x[k] for x in rounds) for k in ("atoms", "asked", "seconds"))
        halfway = 2 * asked >= self._most_labels or 2 * spent_s >= self._budget_s
        return atoms >= _YOUNG_ATOMS or halfway

    def _next_count(self, rounds: list[dict[str, Any]]) -> int:
        """How many labels the next round makes."""
        if not rounds:
            return _FIRST_LABELS
        asked, spent_s = (sum(x[key] for x in rounds) for key in ("asked", "seconds"))
        latest_s = sum(x["seconds"] for x in rounds[-2:]) / sum(x["asked"] for x in rounds[-2:])
        affordable = int((self._budget_s - spent_s) / max(latest_s, 1e-6))
        wanted = max(_FIRST_LABELS, round(_GROWTH * asked))
        if affordable < wanted // 4:  # a few labels would not be worth their fit
            return 0
        return min(wanted, affordable, self._most_labels - asked)

    def _dimers(self, engine: dict[str, Any], sources: list[Job]) -> Plan:
        low, high = self._region.temperature_K
        kelvins = [0.8 * low, (low + high) / 2, 1.2 * high]
        frames = yield self.job(
            "dimers", labelling.atoms_and_dimers, engine=engine, sources=sources, kelvins=kelvins
        )
        return (yield from labelled(self, "dimers", engine, frames))

    def _label_seconds(self) -> float:
        teacher = teacher_of(self.engine)
        reference = self.on(teacher).engine_for_estimates()
        cells = (cell_of_size(self.atoms, self.structure, x, _rng()) for x in self._sizes)
        costs = [reference.estimate(x, ONE_STEP).seconds_per_step for x in cells]
        return max(STEPS_PER_LABEL * float(np.mean(costs)), 0.01)

    def _step_seconds(self) -> float:
        return 2e-4 + 1e-5 * float(np.mean(self._sizes))

    def _run_steps(self, label_s: float) -> int:
        """In powers of two, so that a little noise in the timing gives the same jobs."""
        steps = np.clip(2 * _RUN_SHARE * label_s / self._step_seconds(), *_RUN_STEPS)
        return _RUN_STEPS[0] * 2 ** round(math.log2(steps / _RUN_STEPS[0]))


def _rng() -> np.random.Generator:
    return np.random.default_rng(0)


def is_crystal(study: Study) -> bool:
    if study.structure and study.structure.builder in LIQUIDS:
        return False
    return bragg_strength(cell_of_size(study.atoms, None, 200, _rng())) > 1 or len(study.atoms) < 16


def _cells(
    job: RunningJob,
    atoms: Atoms,
    structure: dict[str, Any] | None,
    sizes: list[int],
    densities: list[float] | None,
) -> list[Atoms]:
    """A liquid is built across a range of densities too, as far as its builder can go."""
    spec = StructureSpec.model_validate(structure) if structure else None
    cells = [cell_of_size(atoms, spec, size, job.rng) for size in sizes]
    if spec and spec.builder in LIQUIDS and densities:
        for density in np.linspace(densities[0], densities[1], _BUILT_DENSITIES + 1)[:0:-1]:
            with suppress(InputError):
                denser = spec.model_copy(update={"density_g_cm3": float(density)})
                cells += [cell_of_size(atoms, denser, size, job.rng) for size in sizes]
    return [cells[k] for k in job.rng.permutation(len(cells))]


def summed(tallies: list[dict[str, Any]]) -> dict[str, Any]:
    totals = {key: sum(x[key] for x in tallies) for key in tallies[0] if key != "errors"}
    return totals | {"errors": [text for x in tallies for text in x["errors"]]}


def labelled(study: Study, name: str, engine: dict[str, Any], frames: dict[str, Any]) -> Plan:
    """Label `visits` for their `reasons`, side by side. Returns the jobs and their tally."""
    count = min(_JOBS, len(frames["visits"]))
    parts = [{key: x[k::count] for key, x in frames.items()} for k in range(count)]
    jobs = [
        study.job(
            f"{name}-{k}", labelling.label_frames, length=len(x["visits"]), engine=engine, **x
        )
        for k, x in enumerate(parts, 1)
    ]
    return jobs, summed((yield jobs))


def fitted(
    study: Study, name: str, engine: dict[str, Any], sources: list[Job], final: bool = False
) -> Plan:
    """Returns the engine's settings, with a potential that has learned these jobs' labels too."""
    steps = STEPS if final else _ROUND_FIT_STEPS
    job = study.job(name, labelling.fit, engine=engine, sources=sources, steps=steps, keep=final)
    return engine | (yield job)
