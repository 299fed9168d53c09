"""What a line shows about one transition, and the record that is printed."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from aimd_flows.analysis.report import keys
from aimd_flows.studies.ladder.lines.states import QUANTITIES, Measured, State, key_of
from aimd_flows.studies.ladder.lines.sweeps import Sweep
from aimd_flows.studies.ladder.lines.words import phase_name
from aimd_flows.studies.ladder.verdicts.hysteresis import ReverseBranch
from aimd_flows.studies.ladder.verdicts.jumps import Jump
from aimd_flows.studies.ladder.verdicts.loops import Coexistence

FIRST_ORDER, CROSSOVER, SOLIDIFICATION = "first-order", "crossover", "solidification"
NONE, INCONCLUSIVE = "none", "inconclusive"
STABILITY_LIMIT, COEXISTENCE, BOTH_PHASES = "stability limit", "coexistence", "both phases persist"


class LatentHeat(NamedTuple):
    size: Measured
    at: float  # the sweep's variable


class Runs(NamedTuple):
    """The sweeps that went as far as a transition, and the replicas of a search."""

    changed: int
    total: int


@dataclass
class Verdict:
    verdict: str
    sweep: Sweep
    evidence: list[str]
    kind: str | None = None
    meaning: str | None = None  # of the state point
    where: State | None = None
    bracket: tuple[float, float] | None = None
    before: State | None = None
    after: State | None = None
    jumps: dict[str, Measured] = field(default_factory=dict)
    reverse_branch: ReverseBranch | None = None
    coexistence: Coexistence | None = None
    next_run: str | None = None
    next_study: str | None = None  # a line for a campaign file
    jump: Jump | None = None  # unless it is a loop or a crossover
    reverse: Verdict | None = None  # where the new phase gave way in the reverse sweep
    coexistence_between: tuple[float | None, float | None] | None = None  # None: an open end
    latent_heat: LatentHeat | None = None
    runs: Runs | None = None
    whole: tuple[State, ...] = ()  # the sweep's states, if this is about only some of them

    @property
    def point(self) -> dict[str, float | None]:
        """Temperature, pressure and density, as far as they belong to the transition."""
        sweep = self.sweep
        known = {sweep.held: sweep.states[0].at(sweep.held)}
        if self.coexistence:
            known["pressure"] = self.coexistence.pressure.mean
        elif self.where:
            known[sweep.axis] = self.where.at(sweep.axis)
            if sweep.ensemble == "nvt":
                known["pressure"] = self.where.at("pressure")
        return {name: known.get(name) for name in ("temperature", "pressure", "density")}

    @property
    def headline(self) -> str:
        name = transition_name(self.verdict, self.kind)
        if self.runs and self.runs.changed < self.runs.total:
            return f"{name}, in only {self.runs.changed} of {self.runs.total} runs"
        return name

    def record(self) -> dict[str, Any]:
        sweep, axis = self.sweep, key_of(self.sweep.axis)
        ends = sweep.direction * sweep.progress[[0, -1]]
        error = self.coexistence.pressure.error if self.coexistence else None
        if self.where and not self.coexistence and sweep.ensemble == "nvt":
            error = self.where.values["pressure"].error
        heat, bounds = self.latent_heat, self.coexistence_between
        return {
            "verdict": self.verdict,
            "kind": self.kind,
            "headline": self.headline,
            **{key_of(name): value for name, value in self.point.items()},
            "pressure_error_GPa": error,
            "meaning": self.meaning,
            "ensemble": sweep.ensemble,
            "along": sweep.axis,
            "direction": "up" if sweep.direction > 0 else "down",
            "covered": {axis: sorted(ends.tolist())},
            "bracket": self.bracket and {axis: sorted(self.bracket)},
            "before": self.before and _side(self.before),
            "after": self.after and _side(self.after),
            "jumps": flat(self.jumps),
            "hysteresis": self.reverse_branch and _hysteresis(self.reverse_branch, sweep.axis),
            "coexistence": self.coexistence and _coexistence(self.coexistence),
            "reverse_limit": _reverse_limit(self.reverse) if self.reverse else None,
            "coexistence_between": {axis: list(bounds)} if bounds else None,
            "latent_heat_eV_per_atom": heat.size.mean if heat else None,
            "latent_heat_error_eV_per_atom": heat.size.error if heat else None,
            "latent_heat_at": {axis: heat.at} if heat else None,
            "runs": self.runs._asdict() if self.runs else None,
            "evidence": self.evidence,
            "next": self.next_run,
            "next_study": self.next_study,
        }


def transition_name(verdict: str, kind: str | None) -> str:
    """In a reader's words. The verdict `solidification` covers melting too, so it is not shown."""
    if verdict == SOLIDIFICATION and kind:
        return kind.replace("glass", "glass transition")
    return f"{verdict}, {kind}" if kind else verdict


def flat(values: dict[str, Measured]) -> dict[str, float]:
    pairs = (zip(keys(n, QUANTITIES[n].key_unit), x, strict=True) for n, x in values.items())
    return {key: float(number) for pair in pairs for key, number in pair}


def _side(state: State) -> dict[str, Any]:
    origin = {"from": state.name, "merged_with": list(state.merged_with)}
    phase = {"state": phase_name(state), "lattice": state.lattice}
    return (
        origin | phase | flat(state.values) | {"coordination_radius_A": state.coordination_radius_A}
    )


def _reverse_limit(verdict: Verdict) -> dict[str, Any]:
    record = verdict.record()
    point = ("temperature_K", "pressure_GPa", "density_g_cm3")
    return {
        key: record[key] for key in ("kind", "headline", *point, "direction", "bracket", "after")
    }


def _hysteresis(reverse_branch: ReverseBranch, axis: str) -> dict[str, Any]:
    last, reverted = (
        reverse_branch.persisting[-1] if reverse_branch.persisting else None,
        reverse_branch.reverted,
    )
    return {
        "reverts": reverted is not None,
        "persists_to": last and {key_of(axis): last.at(axis)},
        "reverted_by": reverted and {key_of(axis): reverted.at(axis)},
    }


def _coexistence(found: Coexistence) -> dict[str, Any]:
    sides = {side: flat({"density": getattr(found, side)}) for side in ("light", "dense")}
    return flat({"pressure": found.pressure}) | sides
