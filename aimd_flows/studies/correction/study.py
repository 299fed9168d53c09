"""`correction`: its keys, its checks, and the plan that measures each phase to a target."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.units import kB
from pydantic import Field, model_validator

from aimd_flows.engines.kmesh import kpoints_known
from aimd_flows.engines.limits import spin_warnings
from aimd_flows.errors import InputError
from aimd_flows.mlip.corrections import shipped_near
from aimd_flows.spec import units
from aimd_flows.spec.blocks import Block, Density, Pressure, Temperature
from aimd_flows.spec.campaign import LEARN
from aimd_flows.spec.kpoints import kpoints_of
from aimd_flows.spec.model import is_frozen
from aimd_flows.structures.cells import density_g_cm3, scaled_to_density
from aimd_flows.structures.liquid import is_hopelessly_dense
from aimd_flows.studies.correction import measuring, phases, report, signature
from aimd_flows.studies.correction.frames import CellSize, FrameStudy
from aimd_flows.studies.correction.report import Phase
from aimd_flows.studies.protocol import Plan, Summary
from aimd_flows.studies.running_job import RunningJob
from aimd_flows.views.formats import duration

_USUAL_ERROR_KT = 0.01  # an atom, on a difference: 2 meV at 2300 K
_USUAL_S = 3600.0  # for each phase
_FIRST_FRAMES, _USUAL_FRAMES, _MOST_FRAMES = 12, 20, 5000
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 2.0
_NO_PHASES = (
    "phases: list them, as in [{temperature: 2000 K, density: 1.4 g/cm3}], or name a "
    "`coexistence` study on this surrogate in `from`."
)


class StateBlock(Block):
    temperature_K: Temperature = Field(alias="temperature")
    density_g_cm3: Density | None = Field(None, alias="density")
    pressure_GPa: Pressure | None = Field(None, alias="pressure")

    @model_validator(mode="after")
    def _one_of_them(self) -> Self:
        if (self.density_g_cm3 is None) == (self.pressure_GPa is None):
            raise InputError("give either a `density` or a `pressure`.")
        return self


class PhaseBlock(StateBlock):
    name: str | None = Field(None, min_length=1, max_length=40)
    via: StateBlock | None = None


class Correction(FrameStudy):
    """Its budget counts only its own jobs, also when it is a part.

    A study that hands it phases, as `phases` or in its summary's `model`, may add to each one: a
    `frame` of it, its `timestep_fs`, its `compressibility_per_GPa`, and an `order` parameter
    (`name`, `settings`, its `own` value and the `other` phase's).
    """

    kind = "correction"
    error_dimension = units.ENERGY
    varies_kpts = True
    default_budget_s = math.inf  # it then goes by the number of phases

    class Keys(Block):
        phases: list[PhaseBlock] | None = Field(None, min_length=1, max_length=40)
        frame_atoms: CellSize | None = Field(None, alias="atoms")
        reuse: bool = True

    def states(self) -> dict[str, Any]:
        if not self.keys.phases:
            raise InputError(_NO_PHASES)
        states = list(_states(self.keys.phases))
        found = {"temperature_K": [x["temperature_K"] for x in states]}
        for key in ("density_g_cm3", "pressure_GPa"):
            if all(x.get(key) is not None for x in states):
                return found | {key: [x[key] for x in states]}
        raise InputError(
            "phases: for a surrogate that has yet to learn, give all of them by `density` or all "
            "by `pressure`. Or put a `learn` study before this one, and name it in `from`."
        )

    def check(self) -> list[str]:
        if not is_frozen(self.engine):
            raise InputError(
                "kind: `correction` is for a frozen surrogate. Give the campaign a `learn` block, "
                "as in learn: {budget: 2 h}, and this study no engine of its own."
            )
        if not self.keys.phases and self.source_kind in (None, LEARN):
            raise InputError(_NO_PHASES)
        if not self.keys.phases:
            return ["With no `phases`, it takes those of a `coexistence` study that `from` names."]
        for state in _states(self.keys.phases):
            density = state.get("density_g_cm3")
            if density and is_hopelessly_dense(scaled_to_density(self.atoms, density)):
                raise InputError(
                    f"phases: the structure's atoms would overlap at {density:g} g/cm3. Check the "
                    "unit."
                )
        return [*self.cost_warnings(), *spin_warnings(self.engine, self.atoms)]

    def cost_warnings(self) -> Iterator[str]:
        cells = [self.template(phase) for phase in self.keys.phases]
        frame_s, budget_s = np.mean([self.frame_s(x) for x in cells]), self._limit_s(len(cells))
        references = [(self.reference_for(x), x) for x in cells]
        sampling = ""
        if kpoints_known(references[0][0]):
            count = max(len(kpoints_of(own.get("kpts"), x).points) for own, x in references)
            sampling = f" with {count} k-point{'s' if count > 1 else ''}"
        yield (
            f"The correction takes {_FIRST_FRAMES} or more frames of each of {len(cells)} phases, "
            f"unless the potential ships with it. One of {len(cells[0])} atoms{sampling} costs "
            f"about {duration(max(frame_s, 1))} of one core, and it may spend {duration(budget_s)}."
        )
        if budget_s < (needed_s := _FIRST_FRAMES * len(cells) * frame_s):
            yield f"The correction's budget is too small. Allow {duration(2 * needed_s)} or more."

    def estimate(self) -> float | None:
        if not self.keys.phases:
            return None
        settling_s = self.settling_s()
        frames_s = [_USUAL_FRAMES * self.frame_s(self.template(x)) for x in self.keys.phases]
        return min(self._limit_s(len(frames_s)), sum(settling_s + x for x in frames_s))

    def plan(self) -> Plan:
        given = self.keys.phases or self._handed_on()
        if self.engine.get("pilot"):
            return {"found": []}
        found = [Phase.given(number, keys) for number, keys in enumerate(given, 1)]
        before_s = self.spent_s
        yield [self._prepare(phase) for phase in found]
        budget_s = self._limit_s(len(found))
        while longer := self._longer(found, budget_s - (self.spent_s - before_s)):
            results = yield [phase.job for phase in longer]
            for phase, result in zip(longer, results, strict=True):
                phase.measured, phase.fault = result, result.get("fault")
            self.show(tables=[report.phases_table(found)])
        self.warnings += self._shortfall(found, self.spent_s - before_s)
        return {"found": found}

    def summarise(self, job: RunningJob, found: list[Phase]) -> Summary:
        return report.summary(self, job, found)

    def _handed_on(self) -> list[dict[str, Any]]:
        model = self.source.model if self.source else None
        if not (isinstance(model, dict) and "phases" in model):
            raise InputError(_NO_PHASES)
        if not model["phases"] and not self.engine.get("pilot"):
            raise InputError("from: that study found no two phases, so there is none to correct.")
        return model["phases"]

    def reference_for(self, cell: Atoms) -> dict[str, Any]:
        return measuring.reference_for(self.engine, cell)

    def _limit_s(self, count: int) -> float:
        return self.budget_s if math.isfinite(self.budget_s) else _USUAL_S * count

    def _wanted_eV(self, phase: Phase) -> float:
        """An atom, on a difference. That may well be zero, so a percentage is of kT."""
        kT_eV = kB * phase.temperature_K
        return self.target_error.of(kT_eV) if self.target_error else _USUAL_ERROR_KT * kT_eV

    def _prepare(self, phase: Phase) -> Plan:
        name = f"phase{phase.number}"
        ready = yield from self.settled(name, phase.keys)
        if "fault" not in ready:
            phase.settled = ready
            if self._takes_shipped(phase, self.frame_size(ready["frame"])):
                return
            ready = yield from self.shrunk(name, ready, phase.temperature_K)
        if "fault" in ready:
            phase.fault = ready["fault"]
            return
        phase.job = self.first_frames(
            name, measuring.measure, ready, temperature_K=phase.temperature_K
        )
        phase.measured = yield phase.job
        phase.fault = phase.measured.get("fault")

    def _takes_shipped(self, phase: Phase, size: int) -> bool:
        """The best record of the same structure, if its error is small enough once carried here."""
        frame, share_eV = phase.settled["frame"], self._wanted_eV(phase) / math.sqrt(2)
        state = phases.formula_of(frame), phase.temperature_K, density_g_cm3(frame)
        usable = []
        for record, added_eV in shipped_near(self.engine, *state) if self.keys.reuse else ():
            error_eV = math.hypot(record["values"]["free_energy_correction"][1], added_eV)
            atoms = record["atoms"]
            if (
                (atoms >= size or not self.keys.frame_atoms)
                and record["crystal"] == phase.settled["crystal"]
                and (error_eV if self.target_error else added_eV) <= share_eV
                and not signature.unlike(record["signature"], phase.settled["signature"], atoms)
            ):
                usable.append((error_eV, record))
        if usable:
            phase.take(*min(usable, key=lambda x: x[0]))
        return bool(usable)

    def _wanted_frames(self, found: list[Phase]) -> Iterator[tuple[Phase, float]]:
        """Those that are short of the target, with the count that would meet it most cheaply."""
        for phase in found:
            if not phase.job or phase.fault or phase.is_hopeless:
                continue
            if phase.measured["frames"] < _FIRST_FRAMES:
                yield phase, phase.job.length + _FIRST_FRAMES - phase.measured["frames"]
                continue
            wanted_eV, needed = self._wanted_eV(phase), 0.0
            pairs = [list(pair) for pair in report.pairs_of(found) if phase in pair] or [[phase]]
            for pair in ([x for x in pair if x.has_values] for pair in pairs):
                if math.hypot(*(x.correction.error for x in pair)) <= wanted_eV:
                    continue
                room = wanted_eV**2 - sum(x.correction.error**2 for x in pair if not x.job)
                # Neyman's allocation: each phase's share of the variance is as its error × √cost.
                weight = {
                    x.number: x.correction.error * math.sqrt(self.spent[x.job.key])
                    for x in pair
                    if x.job
                }
                share = weight[phase.number] / max(sum(weight.values()), 1e-300)
                variance = max(share * max(room, wanted_eV**2 / 2), 1e-300)
                needed = max(needed, phase.job.length * phase.correction.error**2 / variance)
            if needed > phase.job.length:
                yield phase, needed

    def _longer(self, found: list[Phase], left_s: float) -> list[Phase]:
        """Lengthen the jobs of the next round, as far as the budget allows."""
        more = []
        for phase, needed in self._wanted_frames(found):
            assert phase.job
            if (now := phase.job.length) >= _FIRST_FRAMES:
                needed = min(max(needed, _LEAST_GROWTH * now), _MOST_GROWTH * now, _MOST_FRAMES)
            more.append((phase, math.ceil(needed) - now))
        cost_s = sum(count * self.spent_a_frame_s(x.job) for x, count in more if x.job)
        share = min(1.0, left_s / cost_s) if cost_s else 0.0
        longer = []
        for phase, count in more:
            if phase.job and (added := int(share * count)) > 0:
                phase.job = replace(phase.job, length=phase.job.length + added)
                longer.append(phase)
        return longer

    def _shortfall(self, found: list[Phase], spent_s: float) -> list[str]:
        if not (short := list(self._wanted_frames(found))):
            return []
        more_s = sum(
            (max(needed, _USUAL_FRAMES) - phase.job.length) * self.spent_a_frame_s(phase.job)
            for phase, needed in short
            if phase.job
        )
        names = ", ".join(phase.name for phase, _ in short)
        if max(needed for _, needed in short) > _MOST_FRAMES:
            advice = f"That would take over {_MOST_FRAMES} frames. Let the surrogate learn more."
        else:
            minutes = math.ceil((spent_s + _LEAST_GROWTH * more_s) / 60)
            advice = f"A `budget` of about {minutes} min for it would do: raise it with `extend`."
        return [f"The correction stopped short of its target error, in {names}. {advice}"]


def _states(given: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for phase in given:
        yield from filter(None, (phase, phase.get("via")))
