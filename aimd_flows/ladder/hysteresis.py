"""What became of the new phase on the way back."""

from collections.abc import Iterable
from typing import NamedTuple

from aimd_flows.ladder.jumps import Jump
from aimd_flows.ladder.states import State
from aimd_flows.ladder.sweeps import Sweep
from aimd_flows.ladder.words import amount

# The two branches draw together on the way back, so less than the whole jump still counts.
_REMAINS = 0.3


class WayBack(NamedTuple):
    persisting: list[State]  # the new phase, where the way out still had the old
    reverted: State | None

    def sentence(self, axis: str) -> str:
        back = self.reverted and amount(axis, self.reverted.at(axis))
        if not self.persisting:
            return f"On the way back it has reverted by {back}: no hysteresis at this spacing."
        last = amount(axis, self.persisting[-1].at(axis))
        if back:
            return f"Hysteresis: the new phase survives back to {last}, and has reverted by {back}."
        return f"Hysteresis: it does not revert as far back as {last}, the furthest that was run."


def persists(jump: Jump, state: State) -> bool:
    return jump.share(state) > _REMAINS


def way_back(jump: Jump, returns: Iterable[Sweep]) -> WayBack | None:
    """From the first sweep that passes the jump in the other direction."""
    place = jump.sweep.place
    edge = place(jump.before)
    for sweep in returns:
        behind = [s for s in sweep.states if place(s) <= edge and place(s) < place(jump.after)]
        count = next((i for i, s in enumerate(behind) if not persists(jump, s)), len(behind))
        came_from_beyond = len(behind) < len(sweep)
        if behind and (count or came_from_beyond):
            return WayBack(behind[:count], behind[count] if count < len(behind) else None)
    return None
