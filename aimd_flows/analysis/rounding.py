"""A mean and its error as text."""

import math


def with_error(mean: float | None, error: float | None) -> str:
    """The error to two figures, and the mean to the same place."""
    if mean is None:
        return "-"
    if error is None:
        return f"{mean:.{3 if abs(mean) < 10 else 5}g} ± ?"
    if error == 0:
        return f"{mean:.6g}"
    if (size := max(abs(mean), error)) < 1e-3:
        power = math.floor(math.log10(size))
        return f"({with_error(mean / 10**power, error / 10**power)})e{power}"
    places = min(8, max(0, 1 - math.floor(math.log10(error))))
    return f"{mean:.{places}f} ± {error:.{places}f}"
