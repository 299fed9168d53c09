"""Verdicts, decisions and phase diagrams in words."""

from typing import Any, NamedTuple

from aimd_flows.analysis.rounding import with_error
from aimd_flows.views.formats import table

Record = dict[str, Any]
_UNITS = {"temperature_K": "K", "pressure_GPa": "GPa", "density_g_cm3": "g/cm3"}


class VerdictParts(NamedTuple):
    title: str  # the line that was run
    place: str  # where it changed, or nothing
    sides: list[str]


def verdicts_text(verdicts: list[Record]) -> str:
    return "\n\n".join("\n  ".join(_verdict(verdict)) for verdict in verdicts)


def _verdict(found: Record) -> list[str]:
    title, place, sides = verdict_parts(found)
    name, comma, rest = found["headline"].partition(",")
    summary = name.upper() + comma + rest
    if found["provisional"]:
        summary += " (provisional: rungs are still to run)"
    if place:
        summary += f": {place}"
    following = [f"next: {found['next']}"] if found["next"] else []
    return [title, summary, *sides, *(f"- {text}" for text in found["evidence"]), *following]


def verdict_parts(found: Record) -> VerdictParts:
    (axis,) = found["covered"]
    tags = [*found["ladders"], found["ensemble"].upper(), *filter(None, [found["theory"]])]
    title = f"{_line_run(found)} ({', '.join(tags)})"
    places = []
    if found["coexistence"]:
        pressure = with_error(found["pressure_GPa"], found["pressure_error_GPa"])
        places.append(f"coexistence at {pressure} GPa")
    elif found[axis] is not None:
        going = f" going {found['direction']}" * (found["meaning"] == "stability limit")
        where = f"{found['meaning']}{going} at" if found["meaning"] else "near"
        places.append(f"{where} {found[axis]:g} {_UNITS[axis]}")
    if found["bracket"]:
        places.append(f"within {_span(axis, found['bracket'][axis])}")
    sides = [f"{side}: {_side(found[side])}" for side in ("before", "after") if found[side]]
    return VerdictParts(title, ", ".join(places), sides)


def _line_run(found: Record) -> str:
    ((axis, covered),) = found["covered"].items()
    held = "pressure_GPa" if found["ensemble"] == "npt" else "density_g_cm3"
    held = held if axis == "temperature_K" else "temperature_K"
    return f"{found[held]:g} {_UNITS[held]}, {_span(axis, covered)}"


def _span(axis: str, ends: list[float]) -> str:
    return f"{' to '.join(dict.fromkeys(f'{end:.6g}' for end in ends))} {_UNITS[axis]}"


def _side(state: Record) -> str:
    parts = [state["state"]] if state["state"] else []
    parts.append(f"{with_error(state['density_g_cm3'], state['density_error_g_cm3'])} g/cm3")
    if state["pressure_error_GPa"]:
        parts.append(f"{with_error(state['pressure_GPa'], state['pressure_error_GPa'])} GPa")
    for key, words in (("coordination", "coordination"), ("p4_fraction", "P4 fraction")):
        if key in state:
            parts.append(f"{words} {with_error(state[key], state[f'{key}_error'])}")
    others = f", averaged with {', '.join(state['merged_with'])}" * bool(state["merged_with"])
    return f"{', '.join(parts)} ({state['from']}{others})"


def decisions_text(decisions: list[Record]) -> str:
    if not decisions:
        return "No decisions: no ladder with a `search` has finished a rung."
    return table(
        ["after", "next", "reason"],
        ([x["after"], x["rung"] or "(the end)", x["reason"]] for x in decisions),
    )


def diagram_text(found: Record) -> str:
    theory = f" ({found['theory']})" if found["theory"] else ""
    header = ["T (K)", "phase", "state", "points", "density (g/cm3)", "P (GPa)", "K (GPa)", "K'"]
    states = table(header, map(_equation_of_state, found["equations_of_state"]))
    lines = ["\n  ".join(transition_line(line)) for line in found["transition_lines"]]
    first = f"Equations of state{theory}: Murnaghan fits, each about its own density\n{states}"
    if not found["equations_of_state"]:
        first = f"No equations of state{theory}: they need isotherms."
    parts = [first, *(lines or ["No transition line: see `transitions`."])]
    if left_out := list(map(_left_out, found["inconclusive"])):
        parts.append("\n  ".join(["Inconclusive, and so on no line:", *left_out]))
    return "\n\n".join(parts)


def _left_out(found: Record) -> str:
    brackets = (found["bracket"] or {}).items()
    change = "".join(f" Perhaps a change within {_span(axis, ends)}." for axis, ends in brackets)
    return f"{_line_run(found)}:{change} {found['evidence'][0]}"


def _equation_of_state(phase: Record) -> list[Any]:
    cells = [f"{phase['temperature_K']:g}", phase["phase"], phase["state"] or "-"]
    if (fit := phase["murnaghan"]) is None:
        return [*cells, len(phase["points"]), "no fit", "", "", ""]
    return [
        *cells,
        len(phase["points"]),
        f"{fit['density_g_cm3']:.4f}",
        with_error(fit["pressure_GPa"], fit["pressure_error_GPa"]),
        with_error(fit["bulk_modulus_GPa"], fit["bulk_modulus_error_GPa"]),
        with_error(fit["bulk_modulus_derivative"], fit["bulk_modulus_derivative_error"]),
    ]


def transition_line(line: Record) -> list[str]:
    text = [", ".join(filter(None, (line[key] for key in ("verdict", "kind", "meaning"))))]
    text += [_point(x) + ("" if x["located"] else ", or beyond") for x in line["points"]]
    if line["slope_GPa_per_K"] is not None:
        slope = with_error(line["slope_GPa_per_K"], line["slope_error_GPa_per_K"])
        text.append(f"slope of a straight line: {slope} GPa/K")
    if end := line["critical_point"]:
        text.append(f"critical point: {_point(end)}")
        text += [f"- {sentence}" for sentence in end["evidence"]]
    elif line["verdict"] == "first-order" and line["kind"] != "solid-solid":
        text.append("No critical point: it needs a jump that shrinks with temperature.")
    return text


def _point(point: Record) -> str:
    parts = (("temperature", "K"), ("pressure", "GPa"))
    return ", ".join(
        f"{with_error(point[f'{name}_{unit}'], point[f'{name}_error_{unit}'])} {unit}"
        for name, unit in parts
        if point[f"{name}_{unit}"] is not None
    )
