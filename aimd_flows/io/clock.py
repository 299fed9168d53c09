"""Each frame's time: from the files' own times, or from their steps and what the user gives."""

from dataclasses import dataclass

import numpy as np

from aimd_flows.errors import InputError
from aimd_flows.io.reading import Notes
from aimd_flows.io.restarts import FrameIndex

_SHORTEST_STEP_FS = 0.024  # the atomic unit of time
_SHORT_STEP_FS = 0.25  # only Car-Parrinello and reactive force fields go below it
_LONGEST_STEP_FS = 50.0
_ROUNDING = 0.05  # of an interval: how far a printed time may lie from its place


@dataclass(frozen=True)
class Timing:
    """What the user says about time."""

    interval_fs: float | None = None  # between frames
    md_step_fs: float | None = None


def frame_times(
    entries: list[FrameIndex], given: Timing, chosen: slice, notes: Notes
) -> np.ndarray | None:
    new_clock = np.array([entry.new_clock for entry in entries])
    own = np.array([entry.time_fs for entry in entries], dtype=float)
    steps = _continued(np.array([entry.step for entry in entries], dtype=float), new_clock)
    times = _continued(own, new_clock)
    if times is not None:
        times = _unrounded(times, np.arange(len(times)) if steps is None else steps)
    if notes.time_unit_guessed and times is not None and steps is not None and len(steps) > 1:
        _require_plausible_step(np.median(np.diff(times) / np.diff(steps)))
    if given.md_step_fs is not None:
        if steps is None:
            raise InputError("--md-step: the frames do not count their steps. Give --timestep.")
        if times is None:
            apart = f"{_commonest(np.diff(steps)):g} step(s) apart" if len(steps) > 1 else "one"
            notes.add("assumed", f"the frames are {apart}, at {given.md_step_fs:g} fs a step.")
            return steps * given.md_step_fs
        _require_agreement("--md-step", given.md_step_fs, np.diff(times) / np.diff(steps), "steps")
    if given.interval_fs is None:
        return times
    gaps = np.diff(own if times is None else times)
    _require_agreement("--timestep", given.interval_fs, gaps[gaps > 0], "they")
    if times is not None and not np.allclose(gaps, given.interval_fs, rtol=0.01):
        return times
    if times is None and steps is not None and len(steps) > 1:
        return (steps - steps[0]) * _md_step_fs(steps, given.interval_fs, chosen, notes)
    return np.arange(len(entries)) * given.interval_fs


def _continued(values: np.ndarray, new_clock: np.ndarray) -> np.ndarray | None:
    """A clock that starts anew is carried on by the interval before it."""
    gaps = np.diff(values)
    told = np.flatnonzero((gaps > 0) & ~new_clock[1:])
    if not np.isfinite(values).all() or (gaps.size and not told.size):
        return None
    latest = np.maximum(np.searchsorted(told, np.arange(len(gaps)), side="right") - 1, 0)
    return values + np.append(0.0, np.cumsum(gaps[told[latest]] - gaps))


def _unrounded(times: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Times printed to a few digits, or kept in single precision, only seem uneven."""
    if len(times) < 3:
        return times
    line = times[0] + (steps - steps[0]) * (times[-1] - times[0]) / (steps[-1] - steps[0])
    error = np.abs(times - line).max() / np.diff(line).min()
    return line if 1e-9 < error < _ROUNDING else times


def _require_plausible_step(step_fs: float) -> None:
    """Files of one frame each cannot show their unit of time until they are put together."""
    if step_fs > _LONGEST_STEP_FS:
        raise InputError(
            f"--units: the files name none, and in `metal` units one step would be {step_fs:g} fs. "
            "Give --units real, or the style that LAMMPS used."
        )


def _require_agreement(option: str, given_fs: float, own_fs: np.ndarray, what: str) -> None:
    if own_fs.size and not np.isclose(own_fs, given_fs, rtol=0.01).any():
        raise InputError(
            f"{option}: the frames say that {what} are {np.median(own_fs):g} fs apart. Omit it."
        )


def _commonest(gaps: np.ndarray) -> float:
    values, counts = np.unique(gaps, return_counts=True)
    return float(values[counts.argmax()])


def _md_step_fs(steps: np.ndarray, interval_fs: float, chosen: slice, notes: Notes) -> float:
    """From the time between frames, which people easily mistake for the step itself."""
    gaps = np.diff(steps)
    usual = _commonest(gaps)
    # A job's first and last frames may lie off its interval.
    intervals = np.unique(gaps[1:-1])
    within = np.unique(
        gaps[chosen.start : None if chosen.stop is None else max(chosen.stop - 1, 0)]
    )
    if len(intervals) > 1 and len(within) == 1 and not within[0] == usual == gaps[1]:
        raise InputError(
            f"--timestep: the frames are from {intervals[0]:g} to {intervals[-1]:g} steps apart, "
            "so it could mean either. Give the length of one step with --md-step."
        )
    step_fs = interval_fs / usual
    meaning = (
        f"{interval_fs:g} fs between frames that are {usual:g} step(s) apart makes one step "
        f"{step_fs:g} fs"
    )
    remedy = f"If {interval_fs:g} fs is the step of the dynamics, give it as --md-step."
    if usual > 1 and step_fs < _SHORTEST_STEP_FS:
        raise InputError(f"--timestep: {meaning}, which is too short to be true. {remedy}")
    if usual > 1 and step_fs < _SHORT_STEP_FS:
        notes.add("warning", f"--timestep: {meaning}, which is unusually short. {remedy}")
    else:
        notes.add("assumed", f"{meaning}.")
    return step_fs
