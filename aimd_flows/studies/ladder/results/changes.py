"""A transition inside a rung's production, and the stretch that may then be averaged."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aimd_flows.spec.rungs import SHORTEST_PRODUCTION_PS, Rung
from aimd_flows.studies.ladder.lines.states import ORDER_PARAMETERS, key_of, response_of
from aimd_flows.studies.ladder.lines.words import listed
from aimd_flows.studies.ladder.results.averages import Series, enthalpy_series
from aimd_flows.studies.ladder.verdicts.within import Samples, find_change

Change = Mapping[str, Any]


def change_in(series: Series, by_frame: Series, rung: Rung, atoms: int, timestep_fs: float) -> Any:
    """Both hold the production alone. A shorter run than a liquid needs is all drift."""
    steps = series["step"]
    production_ps = (int(steps[-1]) - rung.discarded_steps) * timestep_fs / 1000
    if production_ps < SHORTEST_PRODUCTION_PS:
        return None
    columns = {name: series.get(key_of(name)) for name in (response_of(rung.ensemble), "gap")}
    columns["enthalpy"] = enthalpy_series(series, rung, atoms)
    signals = {name: _sampled(steps, x) for name, x in columns.items() if x is not None}
    for name in by_frame.keys() & ORDER_PARAMETERS:
        signals[name] = by_frame["step"], by_frame[name]
    if (found := find_change(dict(sorted(signals.items())))) is None:
        return None
    start, end = (None if step is None else step * timestep_fs / 1000 for step in found[:2])
    when = f"from {'its start' if start is None else f'{start:.3g} ps'} "
    when += "to the end" if end is None else f"to {end:.3g} ps"
    times = {"start_ps": start, "end_ps": end, "when": when, "production_ps": production_ps}
    return found._asdict() | times | {"before": None}


def averaged_part(rung: Rung, change: Change | None, last_step: int) -> Rung:
    """What follows a change or, if it has not ended, what came before it."""
    if change is None:
        return rung.between(rung.discarded_steps, max(last_step, rung.discarded_steps))
    if change["end_step"] is None:
        return rung.between(rung.discarded_steps, change["start_step"])
    return rung.between(change["end_step"], last_step)


def change_warning(change: Change) -> str:
    kept = "before" if change["end_step"] is None else "after"
    return (
        f"The {listed(change['signals'])} changed {change['when']}, so the averages are of the "
        f"time {kept} that."
    )


def _sampled(steps: np.ndarray, values: np.ndarray) -> Samples:
    return steps[~np.isnan(values)], values[~np.isnan(values)]
