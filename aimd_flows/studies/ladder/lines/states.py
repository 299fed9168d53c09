"""One phase at one state point, and the signals by which it is told from another."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from aimd_flows.analysis.report import keys
from aimd_flows.analysis.structure.phase import AMORPHOUS, CRYSTAL, LIQUID
from aimd_flows.spec.campaign import Record


class Quantity(NamedTuple):
    words: str
    key_unit: str
    unit: str
    least: float  # change that matters; a share of the value if `relative`
    relative: bool = False


QUANTITIES = {
    "temperature": Quantity("temperature", "K", "K", 0.01, relative=True),
    "pressure": Quantity("pressure", "GPa", "GPa", 0.01, relative=True),
    "density": Quantity("density", "g_cm3", "g/cm3", 0.01, relative=True),
    "enthalpy": Quantity("enthalpy", "eV_per_atom", "eV/atom", 0.005),
    "p4_fraction": Quantity("P4 fraction", "", "", 0.1),
    "coordination": Quantity("coordination", "", "", 0.05),
    "gap": Quantity("gap", "eV", "eV", 0.1),
}
CORROBORATING = ("enthalpy", "p4_fraction", "coordination", "gap")
ORDER_PARAMETERS = ("p4_fraction", "coordination")
OTHER_STRUCTURE = 0.5  # a change of an order parameter that makes it another structure
DIFFERENT_SIGMAS = 4.0


class Measured(NamedTuple):
    mean: float
    error: float  # NaN if none was given

    @property
    def sigmas(self) -> float:
        return abs(self.mean) / max(self.error, 1e-300)


class State(Record):
    """What is held fixed has its target, with no error."""

    name: str  # a rung's key, or a table's row
    values: dict[str, Measured]
    merged_with: tuple[str, ...] = ()  # the other repeats that its values cover
    matter: str | None = None
    # Searches are replayed from stored states. Those that lack these three must replay as before.
    ordered: bool | None = None  # whether it has Bragg peaks, which may be known without `matter`
    lattice: str | None = None
    coordination_radius_A: float | None = None
    short: bool = False  # too short for physics
    doubted: bool = False  # from a surrogate that DFT does not bear out there
    off_dft: tuple[float, ...] = ()  # that surrogate's differences, as shares of their tolerances
    changing: bool = False  # a transition in it has not ended, or left under half of it

    def at(self, name: str) -> float:
        return self.values[name].mean

    def with_error(self, name: str, error: float) -> State:
        value = Measured(self.at(name), error)
        return self.model_copy(update={"values": self.values | {name: value}})

    @property
    def solid(self) -> bool | None:
        return None if self.matter is None else self.matter != LIQUID


def state_from(row: Mapping[str, Any], name: str, ensemble: str, **flags: Any) -> State:
    """`row` has the keys of `query`."""
    values = {}
    for quantity, about in QUANTITIES.items():
        mean_key, error_key = keys(quantity, about.key_unit)
        mean, error = row.get(mean_key), row.get(error_key)
        if quantity in ("temperature", held_by(ensemble)):
            target = row.get(f"target_{mean_key}")
            mean, error = mean if target is None else target, 0.0
        if mean is not None:
            values[quantity] = Measured(mean, math.nan if error is None else error)
    flags |= {"doubted": row.get("agrees_with_dft") is False, "off_dft": row.get("off_dft", ())}
    phase = row.get("matter")
    if phase == CRYSTAL:
        flags |= {"ordered": True, "lattice": row.get("lattice")}
    elif phase in (LIQUID, AMORPHOUS) or (phase is None and row.get("crystallinity") is not None):
        flags["ordered"] = False
    if "coordination" in values:
        flags["coordination_radius_A"] = row.get("coordination_radius_A")
    return State(name=name, values=values, matter=phase, **flags)


def by_value(states: Iterable[State], axis: str) -> list[list[State]]:
    """Those at each value, in rising order."""
    ordered = sorted(states, key=lambda state: state.at(axis))
    return [list(same) for _, same in groupby(ordered, lambda state: state.at(axis))]


def held_by(ensemble: str) -> str:
    return "pressure" if ensemble == "npt" else "density"


def response_of(ensemble: str) -> str:
    return "density" if ensemble == "npt" else "pressure"


def key_of(name: str) -> str:
    return keys(name, QUANTITIES[name].key_unit)[0]


def least_change(name: str, *values: float) -> float:
    about = QUANTITIES[name]
    return about.least * (max(map(abs, values)) if about.relative else 1.0)


def shared(states: Sequence[State], names: Sequence[str]) -> list[str]:
    return [name for name in names if all(name in state.values for state in states)]


def difference(first: Measured, second: Measured) -> Measured:
    return Measured(second.mean - first.mean, math.hypot(first.error, second.error))


def differ(first: State, second: State, response: str) -> bool:
    """Whether two states at one state point are different phases."""
    for name in shared((first, second), (response, *ORDER_PARAMETERS)):
        change = difference(first.values[name], second.values[name])
        if clearly(name, change, first.at(name), second.at(name)):
            return True
    return {first.solid, second.solid} == {True, False} or differ_in_order(first, second)


def differ_in_order(first: State, second: State) -> bool:
    """Whether only one is a crystal, or they have different lattices."""
    if first.lattice and second.lattice:
        return first.lattice != second.lattice
    return {first.ordered, second.ordered} == {True, False}


def clearly(name: str, change: Measured, *values: float) -> bool:
    """Whether a difference between such `values` at one state point tells two phases apart."""
    least = least_change(name, *values)
    error = math.sqrt(2) * least if math.isnan(change.error) else change.error
    return abs(change.mean) > max(2 * least, DIFFERENT_SIGMAS * error)


def merged(states: Sequence[State]) -> State:
    """Repeats of one state, with errors that also cover their scatter."""
    kept = [state for state in states if not state.short] or states
    if len(kept) == 1:
        return kept[0]
    values = {}
    for name in shared(kept, list(QUANTITIES)):
        means, errors = np.array([state.values[name] for state in kept]).T
        offsets = means - means[0]  # so that a target stays exact
        variance = np.maximum(np.mean(errors**2), offsets.var(ddof=1)) / len(kept)
        values[name] = Measured(float(means[0] + offsets.mean()), math.sqrt(variance))
    known = next((state for state in reversed(kept) if state.matter), kept[-1])
    lattices = (state.lattice for state in reversed(kept) if state.lattice and known.ordered)
    names = dict.fromkeys(name for state in kept for name in (*state.merged_with, state.name))
    del names[kept[-1].name]
    together: dict[str, Any] = {"values": values, "merged_with": tuple(names)}
    together |= {"matter": known.matter, "ordered": known.ordered, "lattice": next(lattices, None)}
    return kept[-1].model_copy(update=together | _pooled_checks(kept))


def _pooled_checks(repeats: Sequence[State]) -> dict[str, Any]:
    """As those of one longer rung would be. Else each repeat would be one more chance to fail."""
    if not all(state.off_dft for state in repeats):
        return {"doubted": any(state.doubted for state in repeats), "off_dft": ()}
    mean = np.mean([state.off_dft for state in repeats], axis=0)
    return {"doubted": bool(np.abs(mean).max() > 1), "off_dft": tuple(mean.tolist())}
