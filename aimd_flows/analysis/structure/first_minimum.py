"""Where the first shell of neighbours ends, and how well g(r) fixes that."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from aimd_flows.analysis.structure.radial import BIN_A, Radial
from aimd_flows.analysis.trajectory import Trajectory

_SMOOTHING_A = 0.06
_MOST_FRAMES = 200
_SHELL_WIDTH = 1.5  # the first minimum lies within this multiple of the first peak
_REACH_A = (6.0, 12.0)  # between these, twice the atoms' spacing
_RESAMPLINGS = 40


def first_minimum_A(trajectory: Trajectory) -> tuple[float, float] | None:
    """The radius and its error, which comes from resampling blocks of time."""
    spacing_A = np.cbrt(trajectory.volumes.mean() / trajectory.atoms)
    radial = Radial(trajectory, np.clip(2 * spacing_A, *_REACH_A))
    for block, batch in trajectory.thinned(_MOST_FRAMES).batches():
        radial.add(block, batch)
    if (radius_A := _minimum(radial.total.mean)) is None:
        return None
    others = [_minimum(g) or radius_A for g in radial.total.resampled(_RESAMPLINGS)]
    return round(radius_A, 4), round(float(np.std(others)), 4)


def _minimum(rdf: np.ndarray) -> float | None:
    r = BIN_A * (np.arange(len(rdf)) + 0.5)
    # The innermost shells are so small that one stray pair would make a peak.
    g = gaussian_filter1d(rdf * (r > 0.5), _SMOOTHING_A / BIN_A, mode="nearest")
    peaks, _ = find_peaks(g, prominence=0.2 * g.max())
    if not peaks.size:
        return None
    window = np.flatnonzero((r > r[peaks[0]]) & (r <= _SHELL_WIDTH * r[peaks[0]]))
    # Between the shells of a crystal or a molecule g is flat zero: take the middle.
    lowest = window[g[window] <= g[window].min() + 1e-9]
    flat = lowest[lowest - lowest[0] == np.arange(len(lowest))]
    return None if flat[0] == len(r) - 1 else float(r[flat].mean())
