"""How to tell someone the length of run that would do."""

import math

# With more growth than this, the run spans too few correlation times to measure them.
_SURE_GROWTH = 8.0


def rounded_up(value: float, digits: int = 1) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.{digits}g}")


def length_advice(needed_ps: float, length_ps: float, extend: str | None = None) -> str:
    """`extend` is the command that lengthens the run, without its --time."""
    sentence = f"About {needed_ps:g} ps of production should do"
    if needed_ps > _SURE_GROWTH * length_ps:
        sentence = f"Roughly {needed_ps:g} ps of production may do (a guess, from so little)"
    if extend is None or needed_ps <= length_ps:
        return f"{sentence}."
    return f"{sentence}: `{extend} --time {rounded_up(needed_ps - length_ps, 2):g}ps`."
