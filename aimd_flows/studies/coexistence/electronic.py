"""On a frozen surrogate: hand the fluids and some densities to `electrons`, and take its answer."""

import math
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from aimd_flows.analysis.statistics.averages import FEWEST_TO_FIT
from aimd_flows.engines.registry import engine_class
from aimd_flows.spec import units
from aimd_flows.spec.blocks import Block, above_zero
from aimd_flows.spec.model import is_frozen
from aimd_flows.studies.coexistence.correcting import switch_or
from aimd_flows.studies.coexistence.figures import Point
from aimd_flows.studies.coexistence.joining import ONE_PHASE, TWO_PHASES
from aimd_flows.studies.coexistence.runs import LOG_VOLUME, Setup
from aimd_flows.studies.coexistence.sampling import Family, states_at
from aimd_flows.studies.correction.frames import CellSize
from aimd_flows.studies.electrons.study import USUAL_FRAMES, Electrons
from aimd_flows.studies.protocol import Plan, Study, Summary

_DENSITIES = 5  # on an isotherm that has windows, with its ends
# A point's pairs, and the keys of `electrons` that they come from.
_PAIRS = {
    "gaps{}_eV": "gap{}_eV",
    "dos_at_fermi{}_per_eV_per_atom": "dos_at_fermi{}_per_eV_per_atom",
    "fermi_participations{}": "fermi_participation{}",
}


class ElectronsBlock(Block):
    budget_s: Annotated[float, above_zero(units.WALL_TIME)] | None = Field(None, alias="budget")
    frames: int = Field(USUAL_FRAMES, ge=FEWEST_TO_FIT, le=500)
    atoms: CellSize | None = None


ElectronsKey = Annotated[Any, switch_or(ElectronsBlock, "{budget: 1 h, frames: 32}")]


def has_eigenvalues(engine: dict[str, Any]) -> bool:
    """Whether it is a frozen surrogate whose reference gives them."""
    if not is_frozen(engine):
        return False
    teacher = engine["teacher"]
    return engine_class(teacher["name"]).capabilities_of(teacher).eigenvalues


def part(study: Study, given: Any, states: list[dict[str, Any]], setup: Setup | None) -> Electrons:
    """`given` is the key `electrons`, and is not false."""
    keys, order = given if isinstance(given, dict) else {}, None
    if setup and setup.coordinate != LOG_VOLUME:
        order = {"name": setup.coordinate, "settings": setup.settings}
    found = study.part(
        Electrons,
        "electrons",
        budget_s=keys.get("budget_s") or math.inf,
        states=states,
        order=order,
        frames=keys.get("frames", USUAL_FRAMES),
        frame_atoms=keys.get("atoms"),
    )
    assert isinstance(found, Electrons)
    return found


def likely_states(study: Study) -> list[dict[str, Any]]:
    """For estimates, with the fluids at the ends of the range."""
    ends = study.keys.density_g_cm3
    return [
        {"temperature_K": kelvin, "density_g_cm3": density, "coexists": density in ends}
        for kelvin in study.keys.temperature_K
        for density in np.linspace(ends[0], ends[1], _DENSITIES).tolist()
    ]


def states_of(study: Study, fluids: list[dict[str, Any]], families: list[Family]) -> Plan:
    """Returns the coexisting fluids, and more densities wherever windows cover an isotherm."""
    states = [fluid | {"coexists": True} for fluid in fluids]
    for family in families:
        setup = family.setup
        if setup.temperature_K not in study.keys.temperature_K or family.verdict is None:
            continue
        if family.verdict == TWO_PHASES:
            low, high = family.value("densities_g_cm3")
            densities = np.linspace(low, high, _DENSITIES)[1:-1].tolist()
        else:
            assert family.verdict == ONE_PHASE
            low, high = family.found["density_range_g_cm3"]
            densities = np.linspace(low, high, _DENSITIES).tolist()
        between = yield from states_at(study, family, f"{setup.name}-densities", densities)
        states += [state | {"coexists": False} for state in between]
    return states


def with_gaps(point: Point, electrons: Summary) -> Point:
    """Each is a pair in the order of the densities, or null."""
    fluids = [
        state
        for state in electrons.values["points"]
        if state["coexists"] and state["temperature_K"] == point["temperature_K"]
    ]
    added: Point = {}
    for ours, theirs in _PAIRS.items():
        for error in ("", "_error"):
            pair = [fluid[theirs.format(error)] for fluid in fluids]
            added[ours.format(error)] = pair if any(x is not None for x in pair) else None
    return point | added


def warnings(electrons: Summary | None) -> Iterator[str]:
    if electrons and any(state["gap_eV"] is None for state in electrons.values["points"]):
        yield "Some gaps are withheld. The part `electrons` says why."
