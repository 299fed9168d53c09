"""One attempt at a segment of dynamics on the potential, whose frames are graded as it goes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ase import Atoms

from aimd_flows.engines.lammps.engine import LAMMPSEngine
from aimd_flows.engines.lammps.failures import BlowUp
from aimd_flows.engines.protocol import Checkpoint, Resources, Segment
from aimd_flows.mlip.pod.dissociation import DissociationMonitor
from aimd_flows.mlip.pod.grading import Graded, Grader, LeftTrustedRegion
from aimd_flows.mlip.pod.potential import Potential
from aimd_flows.mlip.settings import Settings
from aimd_flows.spec.rungs import Conditions

GRADED_STEPS = 25
_ROW_STEPS = 5
_BOND_STEPS = 10
_WORTH_LABELLING = 30.0  # times the trusted grade; a wilder frame is traced back
_OVERHEATED_SIGMAS = 8.0
_BONDS = "bonds"


@dataclass(frozen=True)
class TrialSegment:
    potential: Potential
    settings: Settings
    resources: Resources
    start: Checkpoint
    conditions: Conditions
    on_step: Callable[[dict[str, float]], None]
    should_stop: Callable[[], bool]

    def run(self, steps: int, most_steps: int, rewinding: bool) -> tuple[Segment, list[Graded]]:
        """Raises LeftTrustedRegion, or if it is rewinding, Dissociation.

        If it goes wild between two graded frames, it is run again and graded at every step.
        """
        trusted, picks = self.settings.trusted_grade, self.settings.exploring and not rewinding
        usual = GRADED_STEPS * (1 if picks else 2)
        for every, wildest in ((usual, _WORTH_LABELLING * trusted), (1, np.inf)):
            grader = Grader(self.potential, trusted)
            try:
                if rewinding:
                    segment = self._until_whole(steps, most_steps, every, grader)
                else:
                    segment = self._advance(min(steps, most_steps), every, grader, self.should_stop)
                if every == 1 or not self._overheated(segment):
                    return segment, grader.frames
            except LeftTrustedRegion as left:
                if left.frame.grade < wildest:
                    raise
            except BlowUp:
                pass  # the last frame that was graded is the one to learn from
        raise LeftTrustedRegion(grader.frames[-1] if grader.frames else Graded(self.start.atoms))

    def _overheated(self, segment: Segment) -> bool:
        """Heat is the trace of a hole that atoms fell into and left between two graded frames."""
        atoms = self.start.atoms
        usual_K = max(self.conditions.temperature_K, atoms.get_temperature())
        most_K = usual_K * (1 + _OVERHEATED_SIGMAS * math.sqrt(2 / (3 * len(atoms))))
        return any(row["temperature_K"] > most_K for row in segment.series)

    def _until_whole(self, steps: int, most_steps: int, every: int, grader: Grader) -> Segment:
        """It ends among whole molecules, so that the next segment has somewhere to go back to."""
        start, reached = self.start, self.start.step
        bonds = DissociationMonitor(
            start.atoms, self.potential.basis.bond_A, start.state.get(_BONDS)
        )

        def watch(frame: Atoms) -> None:
            nonlocal reached
            reached = frame.info["step"]
            if reached % every == 0:
                grader(frame)
            if reached % _BOND_STEPS == 0:
                bonds(frame)

        def enough() -> bool:
            due = reached >= start.step + steps or self.should_stop()
            return due and reached % math.lcm(every, _BOND_STEPS) == 0 and bonds.whole

        segment = self._advance(most_steps, min(every, _BOND_STEPS), watch, enough)
        state = {**segment.checkpoint.state, _BONDS: bonds.bonds}
        return replace(segment, checkpoint=replace(segment.checkpoint, state=state))

    def _advance(
        self, steps: int, every: int, watch: Callable[[Atoms], None], enough: Callable[[], bool]
    ) -> Segment:
        lammps = self.potential.basis.settings(self.potential.coefficients, _ROW_STEPS)
        engine = LAMMPSEngine(lammps.model_dump(), self.resources, (every, watch))
        return engine.advance(self.start, self.conditions, steps, Path(), self.on_step, enough)
