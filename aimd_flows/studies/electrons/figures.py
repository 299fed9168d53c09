"""The figures of `electrons`. A state here is its keys, with what its job measured."""

from typing import Any

from aimd_flows.studies.electrons.measuring import DOS, GAP, PARTICIPATION, UNITS
from aimd_flows.views.figures.model import POINTS, Axis, Figure, Panel, Trace
from aimd_flows.views.figures.style import colours

State = dict[str, Any]
_DENSITY = Axis("density", "g_cm3")
_GAP = Axis(GAP, UNITS[GAP], "HOMO-LUMO gap (eV)", never_negative=True)
_DOS = Axis(DOS, UNITS[DOS], "DoS at E_F (1/(eV atom))", never_negative=True)
_PARTICIPATION = Axis(PARTICIPATION, "", "Participation at E_F", never_negative=True)


def isotherms(states: list[State]) -> dict[float, list[State]]:
    """By rising temperature, and each by rising density."""
    found: dict[float, list[State]] = {}
    for state in sorted(states, key=lambda x: (x["temperature_K"], x["density_g_cm3"])):
        found.setdefault(state["temperature_K"], []).append(state)
    return found


def of_states(states: list[State], structure: Axis | None) -> list[Figure]:
    by_temperature = isotherms(states)
    tints = dict(zip(by_temperature, colours(len(by_temperature), ordered=True), strict=True))
    fluids = [state for own in by_temperature.values() for state in own if state["coexists"]]
    drawn = [
        _along_isotherms(by_temperature, structure, tints),
        _by_frame(by_temperature, structure, tints),
        _distributions(fluids),
        _densities_of_states(fluids or states),
    ]
    return [figure for figure in drawn if figure]


def _name(state: State) -> str:
    return f"{state['temperature_K']:g} K, {state['density_g_cm3']:.3g} g/cm³"


def _along_isotherms(
    by_temperature: dict[float, list[State]], structure: Axis | None, tints: dict[float, str]
) -> Figure:
    def trace(kelvin: float, name: str) -> Trace:
        own = [state for state in by_temperature[kelvin] if name in state["values"]]
        values, errors = ([x["values"][name][k] for x in own] for k in (0, 1))
        style: dict[str, Any] = {"kind": POINTS, "hollow": [not x["coexists"] for x in own]}
        densities = [x["density_g_cm3"] for x in own]
        return Trace(f"{kelvin:g} K", densities, values, errors, colour=tints[kelvin], **style)

    axes = filter(None, (structure, _GAP, _DOS, _PARTICIPATION))
    panels = [Panel(y, [trace(kelvin, y.name) for kelvin in by_temperature]) for y in axes]
    caption = (
        "Filled points are the coexisting fluids. Hollow ones between them are cells that are held "
        "at a density where the bulk would part."
    )
    return Figure("isotherms", "Structure and electrons against density", caption, _DENSITY, panels)


def _by_frame(
    by_temperature: dict[float, list[State]], structure: Axis | None, tints: dict[float, str]
) -> Figure:
    def trace(kelvin: float, name: str) -> Trace:
        own = [state for state in by_temperature[kelvin] if name in state["series"]]
        y = [value for state in own for value in state["series"][name]]
        x = [state["density_g_cm3"] for state in own for _ in state["series"][name]]
        if structure:
            x = [value for state in own for value in state["series"][structure.name]]
        return Trace(f"{kelvin:g} K", x, y, kind=POINTS, colour=tints[kelvin], dash=None)

    panels = [Panel(y, [trace(kelvin, y.name) for kelvin in by_temperature]) for y in (_GAP, _DOS)]
    title, caption = "Where the gap closes", "Each point is one frame."
    return Figure("frames", title, caption, structure or _DENSITY, panels)


def _distributions(fluids: list[State]) -> Figure:
    traces = []
    for state in fluids:
        gaps = sorted(state["series"][GAP])
        shares = [count / len(gaps) for count in range(1, len(gaps) + 1)]
        traces.append(Trace(_name(state), gaps, shares, kind=POINTS))
    return Figure(
        "gaps",
        "Distribution of the gap in each coexisting fluid",
        "One defect can put a level in the gap, so the frames of an insulator differ widely.",
        _GAP,
        [Panel(Axis("cumulative_share", "", "Share of frames with a gap up to this"), traces)],
    )


def _densities_of_states(states: list[State]) -> Figure:
    return Figure(
        "dos",
        "Densities of states",
        "Each is a mean over frames, with its standard error as a band.",
        Axis("energy", "eV", "Energy above the Fermi level (eV)"),
        [
            Panel(
                Axis("states", UNITS[DOS], "States (1/(eV atom))", never_negative=True),
                [Trace(_name(state), *state["dos"]) for state in states],
            )
        ],
    )
