"""Run a rung on until its averages have the errors that the campaign asks for."""

from collections.abc import Mapping

from aimd_flows.analysis.statistics.averages import Average
from aimd_flows.spec.campaign import DynamicsSpec
from aimd_flows.spec.rungs import Rung
from aimd_flows.studies.ladder.results.averages import (
    Series,
    production_averages,
    short_of_target,
    until,
)

_GROWTH = 1.25


def prolonged(rung: Rung, dynamics: DynamicsSpec, series: Series, atoms: int) -> Rung | None:
    """For a rung at the end of its plan: a longer plan, or None if it is done.

    Errors are looked at only at a few fixed lengths. Stopping at the first step at which one
    happened to dip would bias it low.
    """
    if not dynamics.target_errors or rung.production_steps >= dynamics.max_production_steps:
        return None
    averages: Mapping[str, Average] = production_averages(until(series, rung.steps), rung, atoms)
    if not short_of_target(averages, dynamics.target_errors):
        return None
    steps = min(int(_GROWTH * rung.production_steps) + 1, dynamics.max_production_steps)
    return rung.model_copy(update={"production_steps": steps})
