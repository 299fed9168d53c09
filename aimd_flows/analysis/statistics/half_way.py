"""Where a quantity is half way from its first value to its last."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

_CLEAR_CHANGE = 4.0  # standard errors between the ends
_DRAWS = 400


def half_way(x: ArrayLike, y: ArrayLike, errors: ArrayLike) -> tuple[float, float] | None:
    """Along rising `x`, with its standard error. None unless `y` clearly changes.

    The values are independent. They are made monotonic, and joined by straight lines.
    """
    places, values, sigmas = (np.asarray(column, dtype=float) for column in (x, y, errors))
    change = values[-1] - values[0]
    if abs(change) <= _CLEAR_CHANGE * np.hypot(sigmas[0], sigmas[-1]):
        return None

    def crossing(curve: np.ndarray) -> float:
        rising = isotonic_regression(np.sign(change) * curve).x
        return float(np.interp((rising[0] + rising[-1]) / 2, rising, places))

    draws = np.random.default_rng(0).normal(values, sigmas, (_DRAWS, len(values)))
    return crossing(values), float(np.std([crossing(curve) for curve in draws]))
