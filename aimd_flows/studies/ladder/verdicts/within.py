"""A transition inside one rung: a ramp between two plateaus, shared by several signals."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aimd_flows.analysis.statistics.averages import average
from aimd_flows.studies.ladder.lines.states import least_change

Samples = tuple[np.ndarray, np.ndarray]  # steps, values
_BLOCKS, _PLATEAU = 100, 10
_FEWEST_SAMPLES = 32
_SIGMAS = 5.0
_SWINGS = 5.0  # times the plateaus' own standard deviation, since slow noise mimics a step
_LEASTS = 3.0


class Change(NamedTuple):
    start_step: int | None  # None if it was under way from the first
    end_step: int | None  # None if it had not ended
    signals: list[str]


def find_change(signals: Mapping[str, Samples]) -> Change | None:
    """`signals` are named as in `states.QUANTITIES`, and may each have their own sampling."""
    usable = {n: s for n, s in signals.items() if len(s[0]) >= _FEWEST_SAMPLES and np.ptp(s[1])}
    if len(usable) < 2:
        return None
    first = min(steps[0] for steps, _ in usable.values())
    edges = np.linspace(first, max(steps[-1] for steps, _ in usable.values()), _BLOCKS + 1)
    blocks = {name: _block_means(*samples, edges) for name, samples in usable.items()}
    start, end = _best_ramp(np.array(list(blocks.values())))
    if start < _PLATEAU and end > _BLOCKS - _PLATEAU:  # a drift
        return None
    before, after = max(start, 1), min(end, _BLOCKS - 1)
    moved = [name for name, x in blocks.items() if _moves(name, x[:before], x[after:])]
    if len(moved) < 2:
        return None
    return Change(
        int(edges[start]) if start >= _PLATEAU else None,
        int(np.ceil(edges[end])) if end <= _BLOCKS - _PLATEAU else None,
        moved,
    )


def _block_means(steps: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    counts = np.histogram(steps, edges)[0]
    sums, filled = np.histogram(steps, edges, weights=values)[0], np.flatnonzero(counts)
    return np.interp(np.arange(_BLOCKS), filled, sums[filled] / counts[filled])


def _best_ramp(blocks: np.ndarray) -> tuple[int, int]:
    """The likeliest start and end, if each signal has its own levels and its own noise."""
    starts, ends = np.triu_indices(_BLOCKS + 1)
    inside = (ends > 0) & (starts < _BLOCKS)
    starts, ends = starts[inside], ends[inside]
    centres = np.arange(_BLOCKS) + 0.5
    ramps = np.clip((centres - starts[:, None]) / np.maximum(ends - starts, 1e-9)[:, None], 0, 1)
    correlations = _standardised(ramps) @ _standardised(blocks).T
    best = np.log(np.maximum(1 - correlations**2, 1e-12)).sum(axis=1).argmin()
    return int(starts[best]), int(ends[best])


def _standardised(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=1, keepdims=True)
    return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)


def _moves(name: str, before: np.ndarray, after: np.ndarray) -> bool:
    swing = np.concatenate([before - before.mean(), after - after.mean()]).std()
    old, new = average(before), average(after)
    error = np.hypot(old.error or swing, new.error or swing)
    least = _LEASTS * least_change(name, old.mean, new.mean)
    return bool(abs(new.mean - old.mean) > max(least, _SIGMAS * error, _SWINGS * swing))
