"""Whether the other runs along a line show the same transition."""

from aimd_flows.studies.ladder.lines.sweeps import Line, Sweep
from aimd_flows.studies.ladder.lines.words import amount
from aimd_flows.studies.ladder.verdicts.hysteresis import persists
from aimd_flows.studies.ladder.verdicts.verdict import SOLIDIFICATION, Runs, Verdict

_NEVER, _UNCLEAR = "not at all", "not clearly"


def count_runs(verdict: Verdict, line: Line, found: list[list[Verdict]]) -> None:
    """`found` has the verdicts on each of the line's sweeps."""
    if verdict.where is None or verdict.bracket is None:
        return
    outcomes, brackets = [], []
    for sweep, own in zip(line.sweeps, found, strict=True):
        if sweep.direction != verdict.sweep.direction:
            continue
        alike = [other for other in own if _alike(verdict, other)]
        brackets += [sorted(other.bracket) for other in alike if other.bracket]
        if places := [amount(sweep.axis, x.where.at(sweep.axis)) for x in alike if x.where]:
            outcomes.append(" and ".join(places))
        elif outcome := _without_a_verdict(verdict, sweep, own):
            outcomes.append(outcome)
    if len(outcomes) > 1:
        shown = "; ".join(outcomes)
        verdict.evidence.append(f"The {len(outcomes)} sweeps in this direction change at: {shown}.")
    changed = [outcome != _NEVER for outcome in outcomes]
    for value, transformed in line.replicas:
        if any(low <= value <= high for low, high in brackets):
            changed.append(transformed)
    if changed:
        verdict.runs = Runs(sum(changed), len(changed))


def _alike(verdict: Verdict, other: Verdict) -> bool:
    if verdict.verdict == other.verdict == SOLIDIFICATION:
        return verdict.kind == other.kind
    return verdict.verdict == other.verdict


def _without_a_verdict(verdict: Verdict, sweep: Sweep, own: list[Verdict]) -> str | None:
    """None if the sweep did not take the old phase as far as the transition."""
    assert verdict.where is not None
    jump, place = verdict.jump, sweep.place(verdict.where)
    if not sweep.places[0] < place <= sweep.places[-1]:
        return None
    if jump is None:
        return _UNCLEAR if own else _NEVER
    if persists(jump, sweep.states[0]):
        return None
    beyond = (state for state in sweep.states if sweep.place(state) >= place)
    return _UNCLEAR if any(persists(jump, state) for state in beyond) else _NEVER
