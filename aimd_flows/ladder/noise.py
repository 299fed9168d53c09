"""Errors for a line's states: as given, unless they scatter more than that about a smooth curve."""

from dataclasses import replace

import numpy as np

from aimd_flows.ladder.states import QUANTITIES, WITNESSES, State, by_value, least_change
from aimd_flows.ladder.sweeps import Line, Sweep
from aimd_flows.ladder.words import amount

_FEWEST_WINDOWS = 5
_MEDIAN_SIGMAS = 0.6745
_WORTH_TELLING = 2.0
_OUTLIER, _ODD_STEP = 5.0, 8.0
_ASSUMED = {"density": 1.5, "pressure": 5.0}  # per cent, as in short runs of small cells
_FEWEST_REPEATS = 6
_THIRD_OF_GAPS_SIGMAS = 0.61


def with_errors(line: Line) -> Line:
    sweeps, notes = line.sweeps, list(line.notes)
    for name in (sweeps[0].response, *WITNESSES):
        values = [s.values[name] for sweep in sweeps for s in sweep.states if name in s.values]
        if not values:
            continue
        means, errors = np.array(values).T
        given, words = errors[errors > 0], QUANTITIES[name].words
        assumed = _ASSUMED.get(name, 1.0) * least_change(name, *means)
        usual = float(np.median(given)) if given.size else assumed
        sweeps = [_rescaled(sweep, name, usual, 1.0) for sweep in sweeps]
        misfits = np.array([x for sweep in sweeps for x in _misfits(sweep, name)])
        factor = _scatter(misfits) if misfits.size else 1.0
        measured = len(misfits) >= _FEWEST_WINDOWS or factor > _WORTH_TELLING
        factor = max(factor, 1.0 if given.size else 0.01) if measured else 1.0
        if not given.size and np.ptp(means):
            source = "the rows' own scatter" if measured else "assumed, for want of more rows"
            error = amount(name, usual * factor, 2)
            notes.append(f"The {words} has no errors: {error} is {source}.")
        elif factor > _WORTH_TELLING:
            notes.append(f"The {words} scatters {factor:.2g} times its errors, which were widened.")
        sweeps = [_rescaled(sweep, name, usual, factor) for sweep in sweeps]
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
    usual = np.median(misfits) / _MEDIAN_SIGMAS
    found = float(np.sqrt(np.mean(misfits[misfits <= _OUTLIER * usual] ** 2)))
    return found * (1 + len(misfits) ** -0.5) if found > _WORTH_TELLING else found


def _rescaled(sweep: Sweep, name: str, missing: float, factor: float) -> Sweep:
    def one(state: State) -> State:
        if name not in state.values:
            return state
        error = state.values[name].error
        return state.with_error(name, factor * (error if error > 0 else missing))

    return sweep.of(map(one, sweep.states))


def _misfits(sweep: Sweep, name: str) -> list[float]:
    """Third differences in units of their errors, less those that span the largest steps."""
    sweep = sweep.of(state for state in sweep.states if name in state.values)
    if len(sweep) < 4:
        return []
    x, (y, errors) = sweep.progress, sweep.column(name)
    steps = np.diff(y)
    odd, found = np.abs(steps - np.median(steps)), []
    jumps = (np.arange(len(odd)) == odd.argmax()) | (
        odd > max(odd.max() / 4, _ODD_STEP * np.median(odd))
    )
    for first in range(len(x) - 3):
        four = slice(first, first + 4)
        if np.diff(x[four]).all() and not jumps[first : first + 3].any():
            weights = 1 / np.prod(x[four, None] - x[four] + np.eye(4), axis=1)
            found.append(abs(weights @ y[four]) / np.linalg.norm(weights * errors[four]))
    return found
