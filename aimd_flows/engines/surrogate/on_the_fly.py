"""The engine protocol, served by a potential in LAMMPS that learns from DFT as it goes.

A segment of dynamics counts only if every graded frame of it lies in the trusted region. If one
does not, it is labelled, the potential is refitted, and the segment is run again. A rung that
rewinds does the same with the frames of each molecule that breaks.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.engines.lammps.calculator import LAMMPSCalculator
from aimd_flows.engines.lammps.engine import LAMMPSEngine
from aimd_flows.engines.protocol import Checkpoint, Resources, Segment
from aimd_flows.engines.surrogate.engine import SurrogateEngine
from aimd_flows.engines.surrogate.trial import GRADED_STEPS, TrialSegment
from aimd_flows.errors import InputError, Interrupted, RunError
from aimd_flows.md.declared import MDRun
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.md.running import Integrator, MDState
from aimd_flows.mlip.labels import BREAK, CHECK, FIRST, UNCERTAIN, UNTRUSTED
from aimd_flows.mlip.pod.dissociation import BEFORE, Dissociation
from aimd_flows.mlip.pod.grading import Graded, LeftTrustedRegion
from aimd_flows.mlip.pod.potential import Potential
from aimd_flows.mlip.settings import Settings
from aimd_flows.mlip.tolerances import DIFFERENCES, shares_of_tolerance, within_tolerance
from aimd_flows.mlip.training_set import (
    LabellingFailed,
    TrainingSet,
)
from aimd_flows.spec.rungs import Conditions

_LONGEST_TRIAL_STEPS = 500
_EXPLORING_SHARE = 0.85  # of the budget; the rest is kept for production rungs
_MOST_REDOS = 60  # of one segment
_MOST_FAILURES = 3  # of DFT in one segment
_RATTLES = (0.03, 0.05, 0.07, 0.09)  # of a bond, for the first labels
_FIRST_FORCES = 750  # components, about as many as there are descriptors
_DIFFERENCES = tuple(DIFFERENCES.values())
_REFITTED = "The potential was refitted, which may shift its energy a little"


class OnTheFlyEngine(SurrogateEngine):
    _seconds_per_atom_step = 7e-5

    def __init__(self, settings: Mapping[str, Any], resources: Resources) -> None:
        super().__init__(settings, resources)
        self._settings = Settings.model_validate(settings)
        self._trial_steps = _LONGEST_TRIAL_STEPS
        self._candidate: Graded | None = None  # since the last label

    def advance(
        self,
        start: Checkpoint,
        conditions: Conditions,
        max_steps: int,
        folder: Path,
        on_step: Callable[[dict[str, float]], None],
        should_stop: Callable[[], bool],
        seconds: float = math.inf,
    ) -> Segment:
        training_set = TrainingSet(
            self._settings, folder, self._resources, conditions.temperature_K
        )
        every = self._dft_interval(conditions)
        most = max_steps if self._settings.rewind else min(max_steps, every - start.step % every)
        if not (potential := training_set.potential()).labels:
            potential = _first_labels(
                training_set, start.atoms, potential.basis.bond_A, should_stop
            )
        rewinding, failures = self._settings.rewind and self._may_explore(training_set), 0
        for _ in range(_MOST_REDOS):
            trial = TrialSegment(
                potential, self._settings, self._resources, start, conditions, on_step, should_stop
            )
            try:
                segment, graded = trial.run(self._trial_steps, most, rewinding)
                break
            except LeftTrustedRegion as left:
                self._require_budget(training_set, start.step, left.frame)
                _stop_if_asked(should_stop)
                try:
                    potential = _learn(training_set, left.frame, UNTRUSTED, potential)
                except LabellingFailed:
                    failures += 1
                    if not self._settings.exploring or failures == _MOST_FAILURES:
                        raise
                    start = _with_new_velocities(start, conditions.temperature_K)
                self._trial_steps = max(GRADED_STEPS, self._trial_steps // 2)
            except Dissociation as event:
                _stop_if_asked(should_stop)
                potential = _learn_dissociation(training_set, event, potential)
                start = _with_new_velocities(start, conditions.temperature_K)
                rewinding = self._may_explore(training_set)
                # A shorter trial would creep up on the break.
                self._trial_steps = _LONGEST_TRIAL_STEPS // 2
        else:
            raise RunError(
                f"The segment after step {start.step} was thrown away {_MOST_REDOS} times, in "
                "spite of new labels. Choose a gentler state point, or shorten the timestep."
            )
        self._trial_steps = min(_LONGEST_TRIAL_STEPS, 2 * self._trial_steps)
        segment = self._annotated(segment, start, potential, graded)
        due = segment.checkpoint.step % every == 0
        if not self._settings.exploring:
            if due:
                _check(training_set, segment, potential, self._settings)
        elif not self._settings.rewind:
            self._explore(training_set, potential, graded, due)
        return segment

    def calculator(
        self, atoms: Atoms, folder: Path, temperature_K: float | None = None
    ) -> LAMMPSCalculator:
        """The potential that it was given, frozen: what the campaign learns does not count."""
        return self._frozen.calculator(atoms, folder)

    def declared_dynamics(self, run: MDRun, state: MDState) -> Integrator | None:
        return self._frozen.declared_dynamics(run, state)

    @cached_property
    def _frozen(self) -> LAMMPSEngine:
        if not self._settings.files:
            raise InputError(
                "learn.potential: a study needs a finished potential, and none is given. Name a "
                "ready one or a folder from `aimd-flows fit`, or give the study its own engine."
            )
        potential = self._settings.first_potential()
        settings = potential.basis.settings(potential.coefficients)
        return LAMMPSEngine(settings.model_dump(), self._resources)

    def _dft_interval(self, conditions: Conditions) -> int:
        if self._settings.exploring:
            return self._settings.label_interval_steps
        return conditions.levels_interval_steps

    def _annotated(
        self, segment: Segment, start: Checkpoint, potential: Potential, graded: list[Graded]
    ) -> Segment:
        count, end = len(potential.labels), segment.checkpoint
        grades = {frame.atoms.info["step"]: frame.grade for frame in graded}
        for row in segment.series:
            row |= {"labels": count, "grade": grades.get(row["step"], np.nan)}
            row |= dict.fromkeys(("gap_eV", *_DIFFERENCES), np.nan)
        changed = (
            start.step and int(start.state["labels"]) != count and not self._settings.exploring
        )
        state = {**end.state, "labels": np.array(count)}
        notes = [*segment.notes, _REFITTED] if changed else segment.notes
        return replace(segment, checkpoint=replace(end, state=state), notes=notes)

    def _explore(
        self, training_set: TrainingSet, by: Potential, graded: list[Graded], due: bool
    ) -> None:
        """The refit after each label makes frames like it worth less, which keeps them diverse."""
        best = max(filter(None, [self._candidate, *graded]), key=lambda frame: frame.worth)
        self._candidate = None if due else best
        if due and self._may_explore(training_set):
            with suppress(LabellingFailed):
                _learn(training_set, best, UNCERTAIN, by)

    def _may_explore(self, training_set: TrainingSet) -> bool:
        return training_set.spent_seconds() < _EXPLORING_SHARE * self._settings.budget_s

    def _require_budget(self, training_set: TrainingSet, step: int, frame: Graded) -> None:
        if training_set.spent_seconds() >= self._settings.budget_s:
            raise RunError(
                f"After step {step} the potential left its trusted region (grade "
                f"{frame.grade:.2g}), and the DFT budget is spent. Raise it with `aimd-flows "
                "retry NAME --set learn.budget=…`."
            )


def _stop_if_asked(should_stop: Callable[[], bool]) -> None:
    if should_stop():
        raise Interrupted("Stopped before a label.")


def _first_labels(
    training_set: TrainingSet, atoms: Atoms, bond_A: float, should_stop: Callable[[], bool]
) -> Potential:
    rng, made = (
        np.random.default_rng(abs(int(1e6 * atoms.positions.sum()))),
        training_set.own_labels(),
    )
    shares = islice(cycle(_RATTLES), math.ceil(_FIRST_FORCES / (3 * len(atoms))))
    for number, share in enumerate(shares):
        rattled = atoms.copy()
        rattled.rattle(share * bond_A, rng=rng)
        if number >= made:  # the others were labelled before a stop
            _stop_if_asked(should_stop)
            training_set.label(rattled, FIRST)
    return training_set.refit()


def _learn(training_set: TrainingSet, frame: Graded, reason: str, by: Potential) -> Potential:
    grade = round(min(frame.grade, 1e9), 2)
    training_set.label(frame.atoms, reason, by, grade=grade, breaking=frame.breaking)
    return training_set.refit()


def _learn_dissociation(training_set: TrainingSet, event: Dissociation, by: Potential) -> Potential:
    with suppress(LabellingFailed):
        for stage, frame in event.frames:
            training_set.label(frame, BREAK, by, stage=stage, breaking=stage != BEFORE)
    return training_set.refit()


def _with_new_velocities(start: Checkpoint, temperature_K: float) -> Checkpoint:
    """Otherwise the same would happen again."""
    atoms = start.atoms.copy()
    draw_velocities(atoms, temperature_K, np.random.default_rng())
    state = {name: value for name, value in start.state.items() if name != "restart"}
    return replace(start, atoms=atoms, state=state)


def _check(training_set: TrainingSet, segment: Segment, by: Potential, settings: Settings) -> None:
    """Compare the segment's last frame with DFT.

    A frame that fails is learned at once, and others at a later refit.
    """
    end = segment.checkpoint
    label, levels = training_set.label(end.atoms, CHECK, by, step=end.step)
    assert levels is not None
    segment.series[-1]["gap_eV"] = levels.gap_eV
    segment.series[-1] |= {key: label.info[key.removeprefix("dft_")] for key in _DIFFERENCES}
    segment.levels.append(levels._replace(step=end.step))
    found = {name: segment.series[-1][key] for name, key in DIFFERENCES.items()}
    if not within_tolerance(shares_of_tolerance(found, dict(settings))):
        training_set.refit()
