"""Where the transient at the start of a series ends."""

import numpy as np

from aimd_flows.analysis.statistics.averages import DRIFT_SIGMAS, RELIABLE_SAMPLES, average


def equilibration_samples(series: np.ndarray) -> int:
    """The samples to leave out: at most half, and none unless they differ beyond chance.

    The cut is the one that minimises the marginal standard error of the rest (White's MSER rule).
    """
    count = len(series)
    if count < RELIABLE_SAMPLES or np.ptp(series) <= 1e-12 * np.abs(series).max():
        return 0
    backwards, kept = (series - series[count // 2 :].mean())[::-1], np.arange(1, count + 1)
    squares = np.cumsum(backwards**2) - np.cumsum(backwards) ** 2 / kept
    cut = int(np.argmin((squares / kept**2)[::-1][: count // 2 + 1]))
    if cut == 0:
        return 0
    rest, error = series[cut:], average(series[cut:]).error or 0.0
    # A slow tail dilutes a sharp start, so stretches of several lengths are tried.
    for length in {max(1, cut // parts) for parts in (1, 4, 16)}:
        chance = np.hypot(min(rest.std(), error * np.sqrt(len(rest) / length)), error)
        if abs(series[:length].mean() - rest.mean()) > DRIFT_SIGMAS * chance:
            return cut
    return 0
