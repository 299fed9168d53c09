"""The autocovariance of a series, from an autoregressive model fitted by Burg's method.

Summing the measured autocovariance up to a cut-off fails when it oscillates: the lobes should
cancel, and the noise in them does not. A fitted model has a smooth tail that needs no cut-off.
"""

import numpy as np

_HIGHEST_ORDER = 12
_SAMPLES_PER_COEFFICIENT = 6


def model_autocovariance(deviations: np.ndarray) -> np.ndarray:
    """Autocovariance at lags 0 to n - 1 of n values with zero mean, not all zero.

    The order is at least 1, and otherwise minimises the corrected Akaike criterion.
    """
    from scipy.signal import lfilter, lfiltic  # slow to import, and most commands need none

    n = len(deviations)
    noise = float(deviations @ deviations) / n
    lags, polynomial = np.array([noise]), np.array([1.0])
    forward = backward = deviations
    best = (np.inf, polynomial, lags)
    for order in range(1, min(_HIGHEST_ORDER, max(1, n // _SAMPLES_PER_COEFFICIENT)) + 1):
        forward, backward = forward[1:], backward[:-1]
        reflection = -2 * (forward @ backward) / (forward @ forward + backward @ backward)
        forward, backward = forward + reflection * backward, backward + reflection * forward
        polynomial = np.append(polynomial, 0.0)
        polynomial = polynomial + reflection * polynomial[::-1]
        lags = np.append(lags, -polynomial[1:] @ lags[::-1])
        noise *= 1 - reflection**2
        if noise <= 1e-8 * lags[0]:  # predicted exactly: a higher order would fit rounding
            best = (-np.inf, polynomial, lags)
            break
        score = n * np.log(noise) + 2 * n * (order + 1) / (n - order - 2)
        if score < best[0]:
            best = (score, polynomial, lags)
    _, polynomial, lags = best
    history = lfiltic([1.0], polynomial, lags[:0:-1])
    tail = lfilter([1.0], polynomial, np.zeros(n - len(lags)), zi=history)[0]
    # Each fitted coefficient has absorbed one sample's worth of the noise.
    return np.concatenate([lags, tail]) * n / (n - len(lags) + 1)


def variance_of_sum(weights: np.ndarray, autocovariance: np.ndarray) -> float:
    """Variance of the weighted sum of a stationary series."""
    overlap = np.correlate(weights, weights, "full")[len(weights) - 1 :]
    return max(float(2 * overlap @ autocovariance - overlap[0] * autocovariance[0]), 0.0)
