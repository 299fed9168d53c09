"""A phase diagram from several lines: equations of state, transition lines, a critical point."""

import math
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from aimd_flows.studies.ladder.diagram.critical import critical_temperature
from aimd_flows.studies.ladder.diagram.equation_of_state import fit_equation_of_state
from aimd_flows.studies.ladder.diagram.phases import outliers, phases_between
from aimd_flows.studies.ladder.lines.states import difference
from aimd_flows.studies.ladder.lines.sweeps import Line, model_of
from aimd_flows.studies.ladder.lines.words import phase_name
from aimd_flows.studies.ladder.verdicts.classify import classify_line
from aimd_flows.studies.ladder.verdicts.noise import with_errors
from aimd_flows.studies.ladder.verdicts.verdict import (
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
    transition_name,
)

Record = dict[str, Any]


def phase_diagram(lines: Sequence[Line]) -> Record:
    return diagram_of(lines, [classify_line(line) for line in lines])


def diagram_of(lines: Sequence[Line], by_line: Sequence[list[Verdict]]) -> Record:
    """`by_line` has the verdicts on each line."""
    verdicts = [verdict for own in by_line for verdict in own]
    abrupt = [[v for v in own if v.verdict in (FIRST_ORDER, SOLIDIFICATION)] for own in by_line]
    out = _grouped(abrupt)
    back = _grouped([v.reverse for v in reversed(own) if v.reverse] for own in abrupt)
    smooth = [
        v for v in verdicts if v.verdict in (CROSSOVER, NONE) and v.sweep.held == "temperature"
    ]
    found = [_transition_line(out.get(key, []), back.get(key, []), smooth) for key in out | back]
    ends = [line["critical_point"] for line in found if line["critical_point"]]
    odd = [_outliers(line) for line in lines]
    return {
        "equations_of_state": [
            record
            for own, remarks in zip(by_line, odd, strict=True)
            for record in _equations_of_state(own, remarks)
        ],
        "transition_lines": found,
        "critical_point": ends[0] if len(ends) == 1 else None,
        "inconclusive": [v.record() for v in verdicts if v.verdict == INCONCLUSIVE],
        "limits": [v.record() for v in verdicts if v.coexistence_between],
        "left_out": [
            record
            for line, remarks in zip(lines, odd, strict=True)
            for record in _left_out(line, remarks)
        ],
        "model": model_of(lines),
        "provisional": any(line.provisional for line in lines),
    }


def _grouped(by_line: Iterable[list[Verdict]]) -> dict[tuple[Any, ...], list[Verdict]]:
    """A line's second transition of a family goes with the other lines' second."""
    groups = defaultdict(list)
    for verdicts in by_line:
        earlier: Counter[tuple[Any, ...]] = Counter()
        for verdict in verdicts:
            family = _family(verdict)
            groups[*family, earlier[family]].append(verdict)
            earlier[family] += 1
    return dict(groups)


def _family(verdict: Verdict) -> tuple[Any, ...]:
    """The two limits of stability and the coexistence between them are three lines."""
    fluid = verdict.kind in (None, "liquid-liquid", "boiling", "condensation")
    denser = None
    if verdict.verdict == FIRST_ORDER and verdict.meaning != COEXISTENCE:
        assert verdict.before and verdict.after
        change = difference(verdict.before.values["density"], verdict.after.values["density"])
        denser = verdict.jumps.get("density", change).mean > 0
    return verdict.verdict, None if fluid else verdict.kind, verdict.meaning == COEXISTENCE, denser


def _transition_line(out: list[Verdict], back: list[Verdict], smooth: list[Verdict]) -> Record:
    """From the forward sweeps' limits, and the reverse sweeps' of other transitions."""
    verdicts = out + back
    points = _points(verdicts)
    slope = _fitted(points)
    first, kinds = verdicts[0], dict.fromkeys(verdict.kind for verdict in verdicts if verdict.kind)
    kind = " and ".join(kinds) or None
    return {
        "verdict": first.verdict,
        "kind": kind,
        "headline": transition_name(first.verdict, kind),
        "meaning": STABILITY_LIMIT if first.meaning == BOTH_PHASES else first.meaning,
        "reverse_branch": not out,
        "points": points,
        "slope_GPa_per_K": slope and slope[0],
        "slope_error_GPa_per_K": slope and slope[1],
        "critical_point": _critical_point(out, _points(out), smooth),
    }


def _points(verdicts: list[Verdict]) -> list[Record]:
    return sorted(map(_point, verdicts), key=lambda point: point["temperature_K"])


def _point(verdict: Verdict) -> Record:
    """A limit lies anywhere in its bracket, and is reported at one end of it.

    Its error is the RMS distance from that end, which weighs it in a fit.
    """
    low, high = sorted(verdict.bracket or (0.0, 0.0))
    width, record, axis = (high - low) / math.sqrt(3), verdict.record(), verdict.sweep.axis
    measured_error = record["pressure_error_GPa"] or 0.0
    return {
        "temperature_K": record["temperature_K"],
        "temperature_error_K": width if axis == "temperature" else 0.0,
        "pressure_GPa": record["pressure_GPa"],
        "pressure_error_GPa": width if axis == "pressure" else measured_error,
        "located": verdict.meaning != BOTH_PHASES,
        **{key: record[key] for key in ("jumps", "bracket", "direction", "runs")},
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


def _outliers(line: Line) -> dict[str, str]:
    if line.sweeps[0].axis != "pressure":
        return {}
    sweeps = with_errors(line).sweeps
    return {name: remark for sweep in sweeps for name, remark in outliers(sweep).items()}


def _left_out(line: Line, odd: dict[str, str]) -> Iterator[Record]:
    remarks = line.left_out | odd
    states = [*line.rungs, *(state for sweep in line.sweeps for state in sweep.states)]
    for name, state in {state.name: state for state in states if state.name in remarks}.items():
        point = flat({x: state.values[x] for x in ("temperature", "pressure", "density")})
        known = {key: None if math.isnan(value) else value for key, value in point.items()}
        yield {"from": name, **known, "remark": remarks[name]}


def _equations_of_state(verdicts: Sequence[Verdict], odd: Container[str]) -> Iterator[Record]:
    if verdicts[0].sweep.held != "temperature":
        return
    for side, states in phases_between(verdicts):
        states = sorted(states, key=lambda state: state.at("density"))
        if states:
            middle = states[len(states) // 2]
            yield {
                "temperature_K": middle.at("temperature"),
                "phase": side,
                "state": phase_name(middle),
                "lattice": middle.lattice,
                "points": [flat({n: s.values[n] for n in ("pressure", "density")}) for s in states],
                "murnaghan": fit_equation_of_state([s for s in states if s.name not in odd]),
            }
