"""A phase diagram from several lines: equations of state, transition lines, a critical point."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from aimd_flows.ladder.critical import critical_temperature
from aimd_flows.ladder.equation_of_state import fit_equation_of_state
from aimd_flows.ladder.judging import judge
from aimd_flows.ladder.states import State
from aimd_flows.ladder.sweeps import Line
from aimd_flows.ladder.verdict import (
    BOTH_PHASES,
    COEXISTENCE,
    CROSSOVER,
    FIRST_ORDER,
    INCONCLUSIVE,
    NONE,
    SOLIDIFICATION,
    STABILITY_LIMIT,
    Verdict,
    flat,
)
from aimd_flows.ladder.words import phase_name

Record = dict[str, Any]


def phase_diagram(judged: Sequence[Line]) -> Record:
    by_line = [judge(line) for line in judged]
    verdicts = [verdict for line in by_line for verdict in line]
    groups: dict[tuple[Any, ...], list[Verdict]] = defaultdict(list)
    for line in by_line:
        families = [(_family(v), v) for v in line if v.verdict in (FIRST_ORDER, SOLIDIFICATION)]
        for index, (family, verdict) in enumerate(families):
            earlier = sum(other == family for other, _ in families[:index])
            groups[*family, earlier].append(verdict)
    smooth = [
        v for v in verdicts if v.verdict in (CROSSOVER, NONE) and v.sweep.held == "temperature"
    ]
    lines = [_transition_line(group, smooth) for group in groups.values()]
    ends = [line["critical_point"] for line in lines if line["critical_point"]]
    return {
        "equations_of_state": [record for line in by_line for record in _equations_of_state(line)],
        "transition_lines": lines,
        "critical_point": ends[0] if len(ends) == 1 else None,
        "inconclusive": [v.record() for v in verdicts if v.verdict == INCONCLUSIVE],
    }


def _family(verdict: Verdict) -> tuple[Any, ...]:
    """The two limits of stability and the coexistence between them are three lines."""
    fluid = verdict.kind in (None, "liquid-liquid", "boiling", "condensation")
    change = verdict.jumps.get("density")
    denser = change.mean > 0 if change and verdict.meaning != COEXISTENCE else None
    return verdict.verdict, None if fluid else verdict.kind, verdict.meaning == COEXISTENCE, denser


def _transition_line(verdicts: list[Verdict], smooth: list[Verdict]) -> Record:
    points = sorted(map(_point, verdicts), key=lambda point: point["temperature_K"])
    slope = _fitted(points)
    kinds = dict.fromkeys(verdict.kind for verdict in verdicts if verdict.kind)
    return {
        "verdict": verdicts[0].verdict,
        "kind": " and ".join(kinds) or None,
        "meaning": COEXISTENCE if verdicts[0].coexistence else STABILITY_LIMIT,
        "points": points,
        "slope_GPa_per_K": slope and slope[0],
        "slope_error_GPa_per_K": slope and slope[1],
        "critical_point": _critical_point(verdicts, points, smooth),
    }


def _point(verdict: Verdict) -> Record:
    """A limit lies anywhere in its bracket, and is reported at one end of it."""
    width = np.ptp(verdict.bracket or [0.0]) / np.sqrt(3)
    record, axis = verdict.record(), verdict.sweep.axis
    return {
        "temperature_K": record["temperature_K"],
        "temperature_error_K": float(width) if axis == "temperature" else 0.0,
        "pressure_GPa": record["pressure_GPa"],
        "pressure_error_GPa": float(width)
        if axis == "pressure"
        else record["pressure_error_GPa"] or 0.0,
        "located": verdict.meaning != BOTH_PHASES,
        "jumps": record["jumps"],
    }


def _fitted(points: list[Record], at_K: float = 0.0) -> tuple[float, float, float, float] | None:
    """A straight line's slope, its pressure `at_K`, and their errors."""
    if not (points := [point for point in points if point["located"]]):
        return None
    names = ("temperature_K", "temperature_error_K", "pressure_GPa", "pressure_error_GPa")
    T, T_error, P, P_error = np.array([[point[name] for name in names] for point in points]).T
    if not np.ptp(T):
        return None
    sigma = np.hypot(P_error, np.polyfit(T, P, 1)[0] * T_error)
    sigma[sigma == 0] = sigma.max() or 0.01 * np.abs(P).max() or 1.0
    (slope, pressure), covariance = np.polyfit(T - at_K, P, 1, w=1 / sigma, cov="unscaled")
    misfit = np.sum(((pressure + slope * (T - at_K) - P) / sigma) ** 2) / max(1, len(T) - 2)
    errors = np.sqrt(np.diag(covariance) * max(1.0, misfit))
    return float(slope), float(errors[0]), float(pressure), float(errors[1])


def _critical_point(verdicts: list[Verdict], points: list[Record], smooth: list[Verdict]) -> Any:
    jumps = [
        (verdict.point["temperature"] or 0.0, verdict.jumps["density"])
        for verdict in verdicts
        if verdict.verdict == FIRST_ORDER and "density" in verdict.jumps
    ]
    if not jumps or (verdicts[0].before and verdicts[0].before.solid):
        return None
    hottest = points[-1]
    passing = (verdict for verdict in smooth if _passes(verdict, hottest["pressure_GPa"]))
    smooth_K = (verdict.sweep.states[0].at("temperature") for verdict in passing)
    above = min((kelvin for kelvin in smooth_K if kelvin > hottest["temperature_K"]), default=None)
    if (found := critical_temperature(jumps, above)) is None:
        return None
    error = (found.high_K - found.low_K) / 2
    line = _fitted([p for p in points if p["temperature_K"] in found.fitted_K], found.temperature_K)
    fitted = ", ".join(f"{T:g}" for T in found.fitted_K)
    evidence = [f"Extrapolated from the density jumps at {fitted} K, with mean-field exponents."]
    if len(set(found.fitted_K)) == 1:
        evidence = [f"It lies above the jump at {fitted} K. This is only the middle of a range."]
    if above:
        evidence.append(f"It lies under {above:g} K, where the isotherm is smooth.")
    if not found.bounded:
        evidence.append("Nothing bounds it from above. Run a hotter isotherm.")
    if not verdicts[0].coexistence:
        evidence.append("The jumps are at limits of stability, not at coexistence.")
    return {
        "temperature_K": found.temperature_K,
        "temperature_error_K": error,
        "temperature_interval_K": [found.low_K, found.high_K],
        "pressure_GPa": line and line[2],
        "pressure_error_GPa": line and float(np.hypot(line[3], line[0] * error)),
        "bounded": found.bounded,
        "evidence": evidence,
    }


def _passes(verdict: Verdict, pressure_GPa: float) -> bool:
    """Whether a smooth isotherm went where the transition would have been."""
    pressures = verdict.sweep.column("pressure")[0]
    return verdict.verdict == CROSSOVER or pressures.min() < pressure_GPa < pressures.max()


def _equations_of_state(verdicts: Sequence[Verdict]) -> Iterator[Record]:
    if verdicts[0].sweep.held != "temperature":
        return
    for side, states in _phases(verdicts):
        states = sorted(states, key=lambda state: state.at("density"))
        if states:
            yield {
                "temperature_K": states[0].at("temperature"),
                "phase": side,
                "state": phase_name(states[len(states) // 2]),
                "points": [flat({n: s.values[n] for n in ("pressure", "density")}) for s in states],
                "murnaghan": fit_equation_of_state(states),
            }


def _phases(verdicts: Sequence[Verdict]) -> list[tuple[str, list[State]]]:
    """The states between an isotherm's transitions, from the lightest phase to the densest."""
    sweep = max((verdict.sweep for verdict in verdicts), key=len)
    edges = [v for v in verdicts if v.before and v.after and v.verdict not in (CROSSOVER, NONE)]
    if not edges:
        return [("single", list(sweep.states))]
    rest, phases = list(verdicts[0].whole or sweep.states), []
    extra: list[State] = []
    for verdict in edges:
        assert verdict.before and verdict.after
        if sweep.axis == "density":
            first, last = sorted(verdict.bracket or [])
            rest.sort(key=lambda state: state.at("density"))
            phases.append([state for state in rest if state.at("density") <= first])
            rest = [state for state in rest if state.at("density") >= last]
        elif verdict.before in rest and verdict.after in rest:
            phases.append(rest[: rest.index(verdict.before) + 1] + extra)
            rest = rest[rest.index(verdict.after) :]
            extra = verdict.way_back.persisting if verdict.way_back else []
    if not phases:
        return []
    phases = [*phases, rest + extra][:: 1 if sweep.axis == "density" else sweep.direction]
    names = ["light", *["intermediate"] * (len(phases) - 2), "dense"]
    return list(zip(names, phases, strict=True))
