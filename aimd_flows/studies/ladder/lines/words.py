"""Quantities and states in plain words."""

from collections.abc import Iterable

from aimd_flows.analysis.phosphorus import MOLECULAR, NETWORK
from aimd_flows.analysis.rounding import with_error
from aimd_flows.analysis.structure.phase import LIQUID
from aimd_flows.studies.ladder.lines.states import QUANTITIES, Measured, State


def amount(name: str, value: float, figures: int = 6) -> str:
    return f"{value:.{figures}g} {QUANTITIES[name].unit}".strip()


def measured(name: str, value: Measured) -> str:
    return f"{with_error(*value)} {QUANTITIES[name].unit}".strip()


def listed(names: Iterable[str]) -> str:
    *most, last = (QUANTITIES[name].words for name in names)
    return f"{', '.join(most)} and {last}" if most else last


def phase_name(state: State) -> str | None:
    molecules = state.values.get("p4_fraction")
    if state.matter == LIQUID and molecules and not NETWORK < molecules.mean < MOLECULAR:
        return "molecular liquid" if molecules.mean >= MOLECULAR else "non-molecular liquid"
    return state.matter


def with_lattice(phase: str | None, lattice: str | None) -> str | None:
    return f"{lattice} {phase}" if lattice else phase


def described(state: State) -> str:
    """To follow "it is"."""
    if name := with_lattice(phase_name(state), state.lattice):
        return f"an {name}" if name.startswith(("a", "fcc", "hcp")) else f"a {name}"
    return "without Bragg peaks" if state.ordered is False else "in an unknown state"
