"""The values, tables and methods text of `electrons`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aimd_flows.analysis.molecular_fractions import LABELS
from aimd_flows.analysis.options import DEFAULT_BROADENING_eV
from aimd_flows.analysis.report import keyed, keys
from aimd_flows.analysis.statistics.half_way import half_way
from aimd_flows.md.order_parameters import label
from aimd_flows.spec.model import model_label
from aimd_flows.studies.electrons import figures
from aimd_flows.studies.electrons.measuring import DOS, GAP, ORDER, PARTICIPATION, SPACING, UNITS
from aimd_flows.studies.protocol import Job, Summary
from aimd_flows.views.figures.model import Axis
from aimd_flows.views.table import Cell, Table

_FEWEST_TO_LOCATE = 4  # states on an isotherm
_MEASURED = (GAP, SPACING, DOS, PARTICIPATION)


@dataclass(eq=False)
class State:
    """All that is known of one. The plan fills it in."""

    keys: dict[str, Any]
    job: Job | None = None  # of `measuring.sample_levels`
    measured: dict[str, Any] = field(default_factory=dict)  # by that job, or a `fault` before it

    @property
    def temperature_K(self) -> float:
        return self.keys["temperature_K"]

    @property
    def coexists(self) -> bool:
        return self.keys["coexists"]

    @property
    def fault(self) -> str | None:
        return self.measured.get("fault")

    @property
    def values(self) -> dict[str, Any]:
        """Each as (value, error). It has none while it has too few frames."""
        return self.measured.get("values", {})

    def todict(self) -> dict[str, Any]:
        """How it counts in the key of a job that has it as an input."""
        return vars(self)


def summary(found: list[State], order: dict[str, Any] | None) -> Summary:
    rows = [_row(state) for state in found]
    known = [state.keys | state.measured for state in found if state.values]
    structure = _structure(known, order)
    isotherms = figures.isotherms(known)
    middles = [_half_way(x, structure) for x in isotherms.values() if len(x) >= _FEWEST_TO_LOCATE]
    models = sorted({x["levels_model"] for x in rows if x["levels_model"]})
    drawn = figures.of_states(known, structure)
    for figure in drawn:
        figure.source = f"{' or '.join(models)}, on frames of the surrogate's dynamics"
        figure.made_with = {"levels_model": " or ".join(models)}
    tables = [states_table(found), _half_way_table(middles, structure)]
    return Summary(
        {"points": rows, "half_way": middles, "broadening_eV": DEFAULT_BROADENING_eV},
        [text for state in found for text in _warnings(state)],
        figures=drawn,
        tables=[table for table in tables if table.rows],
        methods=_methods(rows, models) if known else "",
    )


def _structure(known: list[dict[str, Any]], order: dict[str, Any] | None) -> Axis | None:
    """What tells the fluids apart, other than their density."""
    for name, words in LABELS.items():
        if any(name in state["values"] for state in known):
            return Axis(name, "", words, never_negative=True)
    return Axis(ORDER, "", label(order["name"])) if order else None


def _row(state: State) -> dict[str, Any]:
    row = {key: state.keys[key] for key in ("temperature_K", "density_g_cm3", "coexists")}
    row |= {"frames": state.measured.get("frames", 0), "atoms": None, "levels_model": None}
    if state.job:
        row["atoms"] = len(state.job.inputs["ready"]["frame"])
        row["levels_model"] = model_label(state.job.inputs["reference"])
    for name in dict.fromkeys([*_MEASURED, *state.values]):
        row |= keyed(name, UNITS.get(name, ""), state.values.get(name))
    gaps = state.measured["series"][GAP] if state.values else None
    row["gap_quartiles_eV"] = None if gaps is None else np.quantile(gaps, [0.25, 0.5, 0.75])
    return row | {"electronic_state": state.measured.get("state")}


def _half_way(isotherm: list[dict[str, Any]], structure: Axis | None) -> dict[str, Any]:
    """The densities at which each quantity has made half of its change along an isotherm."""
    densities = [state["density_g_cm3"] for state in isotherm]
    found = {"temperature_K": isotherm[0]["temperature_K"]}
    found["between_g_cm3"] = [densities[0], densities[-1]]
    for key, name in (("structure", structure and structure.name), (GAP, GAP), (DOS, DOS)):
        middle = None
        if all(name in state["values"] for state in isotherm):
            middle = half_way(densities, *np.transpose([x["values"][name] for x in isotherm]))
        found |= keyed(key, "g_cm3", middle)
    return found


def _warnings(state: State) -> Iterator[str]:
    where = f"At {state.temperature_K:g} K and {state.keys['density_g_cm3']:.3g} g/cm3"
    if state.fault:
        yield f"{where} the gap is withheld. {state.fault}"
    elif not state.values:
        yield f"{where} the gap is withheld, since it has too few frames."
    elif count := state.measured["failures"]:
        yield f"{where} the reference failed on {count} of the frames, which are left out."


def states_table(found: list[State]) -> Table:
    rows: list[list[Cell]] = []
    for state in sorted(found, key=lambda x: (x.temperature_K, x.keys["density_g_cm3"])):
        rows.append([state.temperature_K, round(state.keys["density_g_cm3"], 3), state.coexists])
        rows[-1] += [state.measured.get("frames", 0), state.measured.get("state")]
        rows[-1] += [tuple(state.values[x]) if x in state.values else None for x in _MEASURED]
    columns = ["Temperature (K)", "Density (g/cm³)", "Coexists", "Frames", "State", "Gap (eV)"]
    columns += ["Level spacing (eV)", "DoS at the Fermi level (1/(eV atom))", "Participation"]
    caption = (
        "A metal keeps a gap as wide as its level spacing, which falls as the cell grows. The "
        "participation ratio is that of the levels within about kT of the Fermi level: 1 for a "
        "level that is spread evenly over all atoms."
    )
    return Table("Electrons", columns, rows, caption)


def _half_way_table(middles: list[dict[str, Any]], structure: Axis | None) -> Table:
    rows: list[list[Cell]] = []
    for middle in middles:
        rows.append([middle["temperature_K"], "{:.3g} to {:.3g}".format(*middle["between_g_cm3"])])
        for name in ("structure", GAP, DOS):
            value, error = (middle[key] for key in keys(name, "g_cm3"))
            rows[-1].append(None if value is None else (value, error))
    names = [structure.label if structure else "Structure", "Gap", "DoS at the Fermi level"]
    caption = (
        "The density at which each has made half of its change between these ends. Where they "
        "differ, the electrons change at another density than the structure. A quantity that "
        "hardly changes has none."
    )
    columns = ["Temperature (K)", "Between (g/cm³)", *(f"{x} (g/cm³)" for x in names)]
    return Table("Half way", columns, rows, caption)


def _methods(rows: list[dict[str, Any]], models: list[str]) -> str:
    def span(key: str) -> str:
        own = [row[key] for row in rows if row["gap_eV"] is not None]
        return " to ".join(map(str, sorted({min(own), max(own)})))

    return (
        f"Kohn-Sham eigenvalues were computed with {' or '.join(models)}, on {span('frames')} "
        f"frames of {span('atoms')} atoms at each state, from the surrogate's dynamics at that "
        f"density. The density of states has a Gaussian broadening of {DEFAULT_BROADENING_eV:g} eV."
    )
