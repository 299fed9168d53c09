"""The adaptive search. It is replayed from what it has seen, so it keeps no state of its own."""

from collections.abc import Generator, Sequence
from itertools import pairwise
from typing import NamedTuple

from aimd_flows.spec.campaign import LadderSpec
from aimd_flows.spec.rungs import BACK, BISECT, CLIMB, PROLONG, REPEAT, REPLICA
from aimd_flows.spec.units import tidy
from aimd_flows.studies.ladder.lines.states import State, least_change, shared
from aimd_flows.studies.ladder.lines.sweeps import Sweep
from aimd_flows.studies.ladder.lines.words import MOLECULAR, amount, described, listed
from aimd_flows.studies.ladder.verdicts.hysteresis import persists, unlike_the_old_phase
from aimd_flows.studies.ladder.verdicts.jumps import Jump, jumps_in
from aimd_flows.studies.ladder.verdicts.loops import HINT_SIGMAS, deepest_loop
from aimd_flows.studies.ladder.verdicts.van_der_waals import pooled


class Move(NamedTuple):
    role: str
    value: float
    parent: str | None
    reason: str


class Decision(NamedTuple):
    move: Move | None  # None at the end
    reason: str
    set_aside: list[str]  # rungs whose state a later one has shown to be short-lived
    replicas: list[bool]  # whether each transformed


Steps = Generator[Move, State, State]


def decide(ladder: LadderSpec, seen: Sequence[State]) -> Decision:
    """What follows the rungs in `seen`, which are all that the search has run, in order."""
    search = _Search(ladder)
    moves = search.run()
    try:
        move = next(moves)
        for state in seen:
            move = moves.send(state)
    except StopIteration as end:
        return Decision(None, end.value, search.set_aside, search.replicas)
    return Decision(move, move.reason, search.set_aside, search.replicas)


def _caught_partway(parent: list[State], state: State) -> bool:
    """Order or molecules can take much of a rung to go, and leave no plateau to tell it by."""
    if parent and parent[0].ordered and state.ordered is False and state.matter is None:
        return True
    if not parent or not shared([*parent, state], ["p4_fraction"]):
        return False
    share, least = state.at("p4_fraction"), least_change("p4_fraction")
    return least < share < MOLECULAR and abs(share - parent[0].at("p4_fraction")) > least


class _Search:
    def __init__(self, ladder: LadderSpec) -> None:
        assert ladder.search is not None
        self.rules, (self.axis, self.values) = ladder.search, ladder.varied()
        self.way = Sweep(self.axis, ladder.ensemble, ladder.direction(), ())
        self.old: list[State] = []  # one for each value, in order; `new` goes on from there
        self.new: list[State] = []
        self.set_aside: list[str] = []
        self.replicas: list[bool] = []
        self._earlier: dict[str, list[str]] = {}  # rungs at the value of each one in `old`

    def run(self) -> Generator[Move, State, str]:
        cleared, why = float("-inf"), "The first rung."
        for value in self.values:
            self.old.append((yield from self._rung(CLIMB, value, self.old[-1:], why)))
            why = f"No transition up to {self._at(self.old[-1])}: continue the sweep."
            if self.axis == "density":  # Maxwell's construction needs the whole isotherm
                why = "Continue the sweep, to have the whole isotherm."
                if value != self.values[-1]:
                    continue
            suspects = (jump for jump in jumps_in(self.way.of(self.old)) if jump.suspect)
            unexamined = [jump for jump in suspects if self.way.place(jump.before) >= cleared]
            if jump := max(unexamined, key=lambda j: abs(j.main.size.mean), default=None):
                self.old, self.new = self.old[: jump.index], self.old[jump.index :]
                cleared = self.way.place(jump.after)
                if outcome := (yield from self._bisect()):
                    return outcome
                self.old, self.new, self.replicas = self.old + self.new, [], []
                why = "A closer look shows a gradual change, not a jump: continue the sweep."
        if self.axis == "density" and (outcome := (yield from self._trace_loop())):
            return outcome
        return f"The ladder has ended at {self._at(self.old[-1])} with no abrupt change."

    @property
    def jump(self) -> Jump:
        return Jump(self.way.of(self.old + self.new), len(self.old))

    def _bisect(self) -> Generator[Move, State, str | None]:
        """None if the jump dissolves."""
        while True:
            if not (yield from self._step_back()):
                return f"Even {self._at(self.new[0])} transforms in time. Start further back."
            while self._width(self.old[-1], self.new[0]) > self.rules.resolution:
                why = f"The change lies between {self._bracket()}: try halfway, from the old phase."
                value = self._halfway(self.old[-1], self.new[0])
                self._file((yield from self._rung(BISECT, value, self.old[-1:], why)))
                if not (self.jump.suspect or self.jump.changes_molecules):
                    return None
            if (yield from self._replicate()):
                break
            if not self.old:
                return f"Even {self._at(self.new[0])} transforms in time. Start further back."
        found = f"The transition is bracketed between {self._bracket()}."
        return f"{found} {(yield from self._reverse_sweep())}" if self.rules.hysteresis else found

    def _step_back(self) -> Generator[Move, State, bool]:
        """Run the last untransformed rung on, and the one before it if that transforms."""
        jump = self.jump
        sign = listed(jump.agreeing) if jump.agreeing else "phase"
        why = f"At {self._at(self.new[0])} there is a jump in the {sign}"
        while self.old:
            last = self.old[-1]
            why += f": run {self._at(last)} longer, to see whether it holds."
            longer = yield from self._rung(PROLONG, last.at(self.axis), [last], why)
            if not self._file(longer, jump):
                return True
            why = f"Given time, {self._at(last)} transformed too"
        return False

    def _replicate(self) -> Generator[Move, State, bool]:
        """False if a replica transforms too early, so that the bracket must move."""
        self.replicas = []
        for number in range(1, self.rules.replicas + 1):
            jump, low, high = self.jump, self.old[-1], self.new[0]
            why = f"Replica {number}: run {self._at(low)} with new velocities, to forget its past."
            start = yield from self._rung(REPLICA, low.at(self.axis), [low], why)
            if self._file(start):
                return False
            why = f"Replica {number} held at {self._at(low)}: take it to {self._at(high)}."
            end = yield from self._rung(REPEAT, high.at(self.axis), [start], why)
            self.replicas.append(jump.share(end) > 0.5)
            if not self.replicas[-1]:
                self.set_aside.append(end.name)
        return True

    def _reverse_sweep(self) -> Generator[Move, State, str]:
        """Says only where it ended: the verdict, which merges repeats, judges hysteresis."""
        jump, last = self.jump, self.new[0]
        edge = self.way.place(last)
        for value in reversed([x for x in self.values if self.way.direction * x < edge]):
            why = f"The new phase stands at {self._at(last)}: walk back, to look for hysteresis."
            last = yield from self._rung(BACK, value, [last], why)
            if persists(jump, last):
                continue
            if unlike_the_old_phase(jump, last):
                unlike = f"{described(last)}, but unlike the old phase"
                return f"The reverse sweep ended at {self._at(last)}, where it is {unlike}."
            return f"The reverse sweep ended at {self._at(last)}, which looked like the old phase."
        return f"The reverse sweep ended at {self._at(last)}, where the ladder begins."

    def _trace_loop(self) -> Generator[Move, State, str | None]:
        """Halve the steps beside a loop's top and bottom."""
        while True:
            isotherm = pooled([self.way.of(self.old)])[0]
            loop = deepest_loop(isotherm)
            if loop is None or loop.fall.sigmas < HINT_SIGMAS:
                return None
            ends = isotherm.states[loop.top], isotherm.states[loop.bottom]
            beside = [p for p in pairwise(self.old) if p[0] in ends or p[1] in ends]
            first, second = max(beside, key=lambda pair: self._width(*pair))
            span = f"{self._at(ends[0])} to {self._at(ends[1])}"
            if self._width(first, second) <= self.rules.resolution:
                return f"The pressure falls from {span}, and both extrema are resolved."
            why = f"The pressure falls from {span}: resolve the extrema of this loop."
            state = yield from self._rung(BISECT, self._halfway(first, second), [first], why)
            self.old.insert(self.old.index(second), state)

    def _rung(self, role: str, value: float, parent: list[State], why: str) -> Steps:
        state = yield Move(role, value, parent[0].name if parent else None, why)
        while state.changing or _caught_partway(parent, state):
            self.set_aside.append(state.name)
            parent = [state]
            why = f"A change at {self._at(state)} had not ended, or only just: run on."
            state = yield Move(BACK if role == BACK else PROLONG, value, state.name, why)
        return state

    def _file(self, state: State, jump: Jump | None = None) -> bool:
        """Put it on its side of the bracket, and say whether it has transformed."""
        transformed = (jump or self.jump).share(state) > 0.5
        if state.at(self.axis) == self.old[-1].at(self.axis):
            replaced = self.old.pop()
            if transformed:
                self.set_aside += [*self._earlier.pop(replaced.name, []), replaced.name]
            else:
                self._earlier[state.name] = [*self._earlier.get(replaced.name, []), replaced.name]
        if transformed:
            self.new.insert(0, state)
        else:
            self.old.append(state)
        return transformed

    def _width(self, first: State, second: State) -> float:
        return tidy(round(abs(first.at(self.axis) - second.at(self.axis)), 9))

    def _halfway(self, first: State, second: State) -> float:
        """In whole steps of the resolution, so that the values stay round."""
        steps = max(1, round(self._width(first, second) / self.rules.resolution) // 2)
        return tidy(
            round(first.at(self.axis) + self.way.direction * steps * self.rules.resolution, 9)
        )

    def _at(self, state: State) -> str:
        return amount(self.axis, state.at(self.axis))

    def _bracket(self) -> str:
        return f"{self._at(self.old[-1])} and {self._at(self.new[0])}"
