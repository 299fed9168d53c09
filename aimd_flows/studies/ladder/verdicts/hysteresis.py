"""What became of the new phase in the reverse sweep."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from aimd_flows.studies.ladder.lines.states import (
    QUANTITIES,
    Measured,
    State,
    clearly,
    differ_in_order,
)
from aimd_flows.studies.ladder.lines.sweeps import Sweep
from aimd_flows.studies.ladder.lines.words import amount, described, measured
from aimd_flows.studies.ladder.verdicts.jumps import Jump

# The two branches draw together in the reverse sweep, so less than the whole jump still counts.
_REMAINS = 0.3


class ReverseBranch(NamedTuple):
    sweep: Sweep
    persisting: list[State]  # the new phase, where the forward sweep still had the old
    ended: State | None  # the first state there that has lost the new phase
    unlike: str | None  # what that is, if it is not the old phase

    @property
    def reverted(self) -> State | None:
        return None if self.unlike else self.ended

    def sentence(self) -> str:
        axis = self.sweep.axis
        last = amount(axis, self.persisting[-1].at(axis)) if self.persisting else None
        if self.ended is None:
            return (
                f"Hysteresis: it does not revert as far back as {last}, the furthest that was run."
            )
        back = amount(axis, self.ended.at(axis))
        if self.unlike:
            gives_way = f"survives back to {last}, and then gives way" if last else "gives way"
            return f"The new phase {gives_way} without reverting. At {back} it is {self.unlike}."
        if last is None:
            return f"In the reverse sweep it has reverted by {back}: no hysteresis at this spacing."
        return f"Hysteresis: the new phase survives back to {last}, and has reverted by {back}."


def persists(jump: Jump, state: State) -> bool:
    return jump.share(state) > _REMAINS


def unlike_the_old_phase(jump: Jump, state: State) -> str | None:
    """In words, how a state that has lost the new phase differs from the old one, if it does."""
    old = jump.nearest_old(state)
    if differ_in_order(old, state):
        return f"{described(state)}, where the forward sweep had {described(old)}"
    if not (old.solid and state.solid) or (old.lattice and state.lattice):
        return None
    for name in ("enthalpy", jump.sweep.response, "coordination"):
        offset = jump.offset(name, state) or _large_extrapolated_offset(jump, name, state)
        if offset and clearly(name, offset, state.at(name)):
            return (
                f"{described(state)} with another structure or many defects: its "
                f"{QUANTITIES[name].words} differs from the old phase's by {measured(name, offset)}"
            )
    return None


def _large_extrapolated_offset(jump: Jump, name: str, state: State) -> Measured | None:
    """A straight line misses the old phase's curvature, so only much of the jump counts."""
    offset = jump.extrapolated_offset(name, state)
    if offset is None or name not in jump.agreeing:
        return None
    return offset if offset.mean / jump.steps[name].size.mean > _REMAINS else None


def reverse_branch(jump: Jump, returns: Iterable[Sweep]) -> ReverseBranch | None:
    return next(reverse_branches(jump, returns), None)


def reverse_branches(jump: Jump, returns: Iterable[Sweep]) -> Iterator[ReverseBranch]:
    """From each sweep that takes the new phase past the jump in the other direction."""
    for sweep in returns:
        start = max(
            bisect_left(sweep.places, sweep.place(jump.before)),
            bisect_right(sweep.places, sweep.place(jump.after)),
        )
        beyond, behind = sweep.states[:start], list(sweep.states[start:])
        count = next((i for i, s in enumerate(behind) if not persists(jump, s)), len(behind))
        # A replica that never transformed has nothing to take back.
        if behind and (count or any(persists(jump, state) for state in reversed(beyond))):
            ended = behind[count] if count < len(behind) else None
            unlike = unlike_the_old_phase(jump, ended) if ended else None
            yield ReverseBranch(sweep, behind[:count], ended, unlike)
