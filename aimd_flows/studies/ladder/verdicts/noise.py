"""Errors for a line's states: as given, unless they scatter more than that about a smooth curve."""

from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from aimd_flows.studies.ladder.lines.states import (
    CORROBORATING,
    QUANTITIES,
    Measured,
    State,
    by_value,
    least_change,
)
from aimd_flows.studies.ladder.lines.sweeps import Line, Sweep
from aimd_flows.studies.ladder.lines.words import amount

_FEWEST_WINDOWS = 5
_MEDIAN_SIGMAS = 0.6745
_WORTH_TELLING = 2.0
_OUTLIER, _ODD_STEP = 5.0, 8.0
_ASSUMED = {"density": 1.5, "pressure": 5.0}  # per cent, as in short runs of small cells
_FEWEST_REPEATS = 6
_THIRD_OF_GAPS_SIGMAS = 0.61


class _Scale(NamedTuple):
    usual: float  # the error of a state that has none
    factor: float


def with_errors(line: Line) -> Line:
    notes = list(line.notes)
    scales: dict[str, _Scale] = {}
    for name in (line.sweeps[0].response, *CORROBORATING):
        sweeps = [x.of(state for state in x.states if name in state.values) for x in line.sweeps]
        if not (values := [state.values[name] for sweep in sweeps for state in sweep.states]):
            continue
        means, given = [x.mean for x in values], [x.error for x in values if x.error > 0]
        words, assumed = (
            QUANTITIES[name].words,
            _ASSUMED.get(name, 1.0) * least_change(name, *means),
        )
        usual = median(given) if given else assumed
        misfits = np.concatenate([_misfits(sweep, name, usual) for sweep in sweeps])
        factor = _scatter(misfits) if misfits.size else 1.0
        measured = len(misfits) >= _FEWEST_WINDOWS or factor > _WORTH_TELLING
        factor = max(factor, 1.0 if given else 0.01) if measured else 1.0
        if not given and min(means) < max(means):
            source = "the rows' own scatter" if measured else "assumed, for want of more rows"
            error = amount(name, usual * factor, 2)
            notes.append(f"The {words} has no errors: {error} is {source}.")
        elif factor > _WORTH_TELLING:
            notes.append(f"The {words} scatters {factor:.2g} times its errors, which were widened.")
        scales[name] = _Scale(usual, factor)
    sweeps = [replace(x, states=tuple(_rescaled(s, scales) for s in x.states)) for x in line.sweeps]
    return replace(line, sweeps=sweeps, notes=notes)


def with_scatter_of_repeats(states: list[State], axis: str, response: str) -> list[State]:
    """Where many state points were run twice, their differences are noise, not two phases."""
    groups = ([state.at(response) for state in same] for same in by_value(states, axis))
    gaps = np.array([abs(group[1] - group[0]) for group in groups if len(group) > 1])
    if len(gaps) < _FEWEST_REPEATS or gaps.min() > np.median(gaps) / 2:  # too even for noise
        return states
    error = float(np.quantile(gaps, 1 / 3)) / _THIRD_OF_GAPS_SIGMAS

    def widened(state: State) -> State:
        return state.with_error(response, float(np.fmax(state.values[response].error, error)))

    return list(map(widened, states)) if error else states


def _scatter(misfits: np.ndarray) -> float:
    """Their RMS, less outliers. Where it must stand in for the errors, its own is added."""
    usual = median(misfits.tolist()) / _MEDIAN_SIGMAS
    found = float(np.sqrt(np.mean(misfits[misfits <= _OUTLIER * usual] ** 2)))
    return found * (1 + len(misfits) ** -0.5) if found > _WORTH_TELLING else found


def _rescaled(state: State, scales: dict[str, _Scale]) -> State:
    values = dict(state.values)
    for name in scales.keys() & values.keys():
        (mean, error), (usual, factor) = values[name], scales[name]
        values[name] = Measured(mean, factor * (error if error > 0 else usual))
    return state.model_copy(update={"values": values})


def _misfits(sweep: Sweep, name: str, usual_error: float) -> np.ndarray:
    """Third differences in units of their errors, less those that span the largest steps."""
    if len(sweep) < 4:
        return np.empty(0)
    x, (y, errors) = sweep.progress, sweep.column(name)
    errors = np.where(errors > 0, errors, usual_error)
    steps = np.diff(y)
    odd = np.abs(steps - median(steps.tolist()))
    broken = (odd > max(odd.max() / 4, _ODD_STEP * median(odd.tolist()))) | (np.diff(x) == 0)
    broken[odd.argmax()] = True
    fours = np.flatnonzero(~(broken[:-2] | broken[1:-1] | broken[2:]))[:, None] + np.arange(4)
    weights = 1 / np.prod(x[fours][:, :, None] - x[fours][:, None] + np.eye(4), axis=2)
    return np.abs((weights * y[fours]).sum(axis=1)) / np.linalg.norm(
        weights * errors[fours], axis=1
    )
