"""How to tell someone the length of run that would do."""

import math

from aimd_flows.spec.rungs import SHORTEST_PRODUCTION_PS

# With more growth than this, the run spans too few correlation times to measure them.
_SURE_GROWTH = 10.0


def rounded_up(value: float, digits: int = 1) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.{digits}g}")


def needed_ps(growth: float, length_ps: float) -> float:
    """For a run that must be `growth` times as long."""
    return rounded_up(max(growth * length_ps, SHORTEST_PRODUCTION_PS))


def length_advice(wanted_ps: float, length_ps: float, extend: str | None = None) -> str:
    """`extend` is the command that lengthens the run, without its --time."""
    if length_ps < SHORTEST_PRODUCTION_PS:
        sentence = f"It needs at least {wanted_ps:g} ps of production"
    elif wanted_ps > _SURE_GROWTH * length_ps:
        sentence = f"At a rough guess, {wanted_ps:g} ps of production would do"
    else:
        sentence = f"About {wanted_ps:g} ps of production should do"
    if extend is None or wanted_ps <= length_ps:
        return f"{sentence}."
    return f"{sentence}: `{extend} --time {rounded_up(wanted_ps - length_ps, 2):g}ps`."
