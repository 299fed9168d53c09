"""`electrons`, a part of `coexistence`: the plan that shares its budget among the states."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ase import Atoms

from aimd_flows.analysis.statistics.averages import FEWEST_TO_FIT
from aimd_flows.spec.blocks import Block
from aimd_flows.studies.correction.frames import FrameStudy
from aimd_flows.studies.electrons import measuring, report
from aimd_flows.studies.electrons.report import State
from aimd_flows.studies.protocol import Plan, Summary
from aimd_flows.studies.running_job import RunningJob
from aimd_flows.views.formats import duration

USUAL_FRAMES = 16  # of each coexisting fluid. Other states get half as many
_USUAL_S = 3600.0  # for each temperature
_SPARE = 1.25  # in advice on the budget


class Electrons(FrameStudy):
    """Its `states` are phases as `Correction` takes them, and say whether each `coexists`.

    Its budget counts only its own jobs.
    """

    kind = "electrons"
    default_budget_s = math.inf  # it then goes by the number of temperatures

    class Keys(Block):
        states: list[dict[str, Any]]
        order: dict[str, Any] | None  # the `name` and `settings` of an order parameter
        frames: int
        frame_atoms: int | None

    def reference_for(self, cell: Atoms) -> dict[str, Any]:
        return measuring.reference_for(self.engine, cell)

    def estimate(self) -> float:
        return min(self._limit_s, self._needed_s())

    def cost_warnings(self) -> Iterator[str]:
        count = sum(map(self._wanted, self.keys.states))
        yield (
            f"Gaps and densities of states take about {count} frames of the reference, and "
            f"{duration(self._needed_s())} of one core. They may spend {duration(self._limit_s)}. "
            "`electrons: false` leaves them out."
        )

    def plan(self) -> Plan:
        found, before_s = [State(keys) for keys in self.keys.states], self.spent_s
        yield [self._begin(f"state{number}", x) for number, x in enumerate(found, 1)]
        end_s = before_s + self._limit_s
        # The coexisting fluids come first. A state with too few frames would be of no use.
        fluids = [x for x in found if x.coexists]
        others = [x for x in found if not x.coexists]
        for group, least in ((fluids, True), (others, True), (fluids + others, False)):
            while longer := self._lengthened(group, least, end_s - self.spent_s):
                results = yield [state.job for state in longer]
                for state, result in zip(longer, results, strict=True):
                    state.measured = result
                self.show(tables=[report.states_table(found)])
        if more_s := sum(self._cost_s(x, self._wanted(x.keys)) for x in found):
            minutes = math.ceil((self.spent_s - before_s + _SPARE * more_s) / 60)
            self.warnings.append(
                f"The budget is spent before all frames are. An `electrons.budget` of about "
                f"{minutes} min would do: raise it with `extend`."
            )
        return {"found": found}

    def summarise(self, job: RunningJob, found: list[State]) -> Summary:
        return report.summary(found, self.keys.order)

    @property
    def _limit_s(self) -> float:
        usual_s = _USUAL_S * len({x["temperature_K"] for x in self.keys.states})
        return self.budget_s if math.isfinite(self.budget_s) else usual_s

    def _wanted(self, state: dict[str, Any]) -> int:
        return max(self.keys.frames // (1 if state["coexists"] else 2), FEWEST_TO_FIT)

    def _needed_s(self) -> float:
        frames_s = (self._wanted(x) * self.frame_s(self.template(x)) for x in self.keys.states)
        return len(self.keys.states) * self.settling_s() + sum(frames_s)

    def _begin(self, name: str, state: State) -> Plan:
        ready = yield from self.settled(name, state.keys)
        if "fault" not in ready:
            ready = yield from self.shrunk(name, ready, state.temperature_K)
        if "fault" in ready:
            state.measured = ready
            return
        inputs = {"temperature_K": state.temperature_K, "order": self.keys.order}
        state.job = self.first_frames(name, measuring.sample_levels, ready, **inputs)
        state.measured = yield state.job

    def _missing(self, state: State, frames: int) -> int:
        return 0 if state.fault else max(0, frames - state.measured["frames"])

    def _cost_s(self, state: State, frames: int) -> float:
        """Of bringing it to so many."""
        return self._missing(state, frames) * self.spent_a_frame_s(state.job) if state.job else 0.0

    def _lengthened(self, states: list[State], least: bool, left_s: float) -> list[State]:
        """Those whose jobs it has brought to the least or to the wanted frames, within budget."""
        longer = []
        for state in states:
            frames = FEWEST_TO_FIT if least else self._wanted(state.keys)
            if state.job and 0 < (cost_s := self._cost_s(state, frames)) <= left_s:
                length = state.job.length + self._missing(state, frames)
                state.job, left_s = replace(state.job, length=length), left_s - cost_s
                longer.append(state)
        return longer
