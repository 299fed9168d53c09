"""Where windows go, and how long each is run."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from ase import units
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d
from scipy.signal import savgol_filter

from aimd_flows.analysis.free_energy.isotherm import Loop, maxwell
from aimd_flows.analysis.free_energy.reweighting import Umbrella, Window
from aimd_flows.studies.coexistence.runs import Setup

SPACING = 2.5  # between neighbours' means, in their standard deviations
_LEAST_STIFFNESS, _STIFF = 1.5, 20.0  # on ln V, in N kT, which is an ideal gas's own
_WIDTHS = 30  # of a window in the range, unless that would be stiffer
_SMOOTHED_STAGES = 7
_CLEAR_BARRIER_KT = 10.0  # a survey's noise makes lower ones
_MARGIN = 4.0  # beyond each fluid of a survey, in its standard deviations
_STIFFENING = 2.5  # of a window that fills a gap
_ADDED_AT_AN_END = 3
_USUAL_FEWEST_WINDOWS = 20  # two liquids are close in density, but each is narrow


class Placement(NamedTuple):
    umbrella: Umbrella
    near: float  # where its coordinate is expected


class Isotherm(NamedTuple):
    """A survey's, by rising volume, and only as far as the cell was fluid."""

    log_volumes: np.ndarray
    pressures_GPa: np.ndarray  # smoothed
    stiffness_kT: np.ndarray  # the fluid's own on ln V, which is negative inside a loop
    loop: Loop

    @property
    def both_fluids(self) -> tuple[float, float]:
        """The ln V of the dense and the dilute one if there is a clear loop, and else the ends."""
        if self.loop.barrier_kT > _CLEAR_BARRIER_KT:
            return self.loop.log_volumes
        return self.log_volumes[0], self.log_volumes[-1]


def isotherm_of(surveyed: dict[str, Any], setup: Setup) -> Isotherm | None:
    """None if too little of the range was fluid."""
    crystal = (median_filter(surveyed["bragg"], (1, 3), mode="mirror") > 1).any(axis=0)
    fluid = longest_stretch(~crystal)
    x = surveyed["log_volumes"][fluid]
    if len(x) < _SMOOTHED_STAGES:
        return None
    to_kT = np.exp(x) * units.GPa / setup.kT_eV
    work = surveyed["pressures_GPa"][:, fluid].mean(axis=0) * to_kT
    smooth = savgol_filter(work, _SMOOTHED_STAGES, 2)
    stiffness = smooth - savgol_filter(work, _SMOOTHED_STAGES, 2, deriv=1, delta=x[1] - x[0])
    return Isotherm(x, smooth / to_kT, stiffness, maxwell(x, work / to_kT, setup.temperature_K))


def longest_stretch(good: np.ndarray) -> slice:
    """Of neighbours that are all good."""
    changes = np.flatnonzero(np.diff(np.concatenate([[0], good, [0]]))).reshape(-1, 2)
    return slice(*max(changes.tolist(), key=lambda pair: pair[1] - pair[0], default=(0, 0)))


def along_isotherm(isotherm: Isotherm, setup: Setup, atoms: int) -> list[Placement]:
    """Windows on ln V. Each is at the survey's pressure there, which keeps it at its centre."""
    x, own = isotherm.log_volumes, isotherm.stiffness_kT
    dense, dilute = isotherm.both_fluids
    margins = _MARGIN / np.sqrt(np.maximum(np.interp([dense, dilute], x, own), atoms))
    place, end = max(x[0], dense - margins[0]), min(x[-1], dilute + margins[1])
    # A wide window is slow to cross, and one would span much of the gap between two liquids.
    least = np.clip((_WIDTHS / (end - place)) ** 2, _LEAST_STIFFNESS * atoms, _STIFF * atoms)
    added = least + 2 * maximum_filter1d(np.maximum(-own, 0), 3)
    widths, found = 1 / np.sqrt(added + own), []
    while True:
        pressure_GPa, stiffness = (np.interp(place, x, y) for y in (isotherm.pressures_GPa, added))
        # Under tension the cell could expand without end, so there the umbrella pulls instead.
        pull = min(pressure_GPa, 0) * units.GPa * math.exp(place) / setup.kT_eV
        centre = place - pull / stiffness
        found.append(_placement(max(pressure_GPa, 0), centre, stiffness * setup.kT_eV, place))
        if place >= end and len(found) >= _ADDED_AT_AN_END:
            return found
        step = SPACING * np.interp(place, x, widths)
        place += min(step, SPACING * np.interp(place + step, x, widths))


def usual_window_count(log_ratio: float, atoms: int) -> float:
    """For a range of densities with this logarithm of their ratio, before any survey."""
    return max(_USUAL_FEWEST_WINDOWS, log_ratio * math.sqrt(2 * _LEAST_STIFFNESS * atoms) / SPACING)


def evenly(steered: dict[str, Any], setup: Setup) -> list[Placement]:
    """Windows on any other order parameter, which all share a pressure."""
    step = SPACING * math.sqrt(setup.kT_eV / steered["stiffness_eV"])
    low, high = steered["ends"]
    centres = np.linspace(low - step, high + step, math.ceil((high - low) / step) + 3)
    return [_placement(steered["pressure_GPa"], x, steered["stiffness_eV"], x) for x in centres]


def between(first: Window, second: Window, walker: int, stiffest_eV: float) -> Placement:
    """A stiffer window, midway between two that one walker does not join."""
    umbrellas = first.umbrella, second.umbrella
    means = np.array([first.coordinate[walker].mean(), second.coordinate[walker].mean()])
    stiffness_eV = min(
        _STIFFENING * math.sqrt(math.prod(x.stiffness_eV for x in umbrellas)), stiffest_eV
    )
    pulls = [x.stiffness_eV * (x.centre - mean) for x, mean in zip(umbrellas, means, strict=True)]
    centre = means.mean() + np.mean(pulls) / stiffness_eV
    pressure_GPa = np.mean([x.pressure_GPa for x in umbrellas])
    return _placement(pressure_GPa, centre, stiffness_eV, means.mean())


def beyond(end: Window, direction: int, setup: Setup) -> Iterator[Placement]:
    """A few more windows past the last, spaced as if its distribution were Gaussian."""
    umbrella, width = end.umbrella, end.coordinate.std()
    shift = SPACING * setup.kT_eV / (width * umbrella.stiffness_eV)
    for count in direction * np.arange(1, _ADDED_AT_AN_END + 1):
        near = end.coordinate.mean() + count * SPACING * width
        centre = umbrella.centre + count * shift
        yield _placement(umbrella.pressure_GPa, centre, umbrella.stiffness_eV, near)


def lengthened(
    lengths: Sequence[int], seconds: Sequence[float], variances: np.ndarray, most_s: float
) -> list[int]:
    """Cheap lengths that bring every variance down to 1, or as near as `most_s` more allows.

    Args:
        lengths: Of windows in order along their coordinate.
        seconds: What each has cost.
        variances: [estimates, windows], each window's part.
    """
    old = np.array(lengths)
    # Neighbours are pooled. Sparing a window whose own scatter happened to be small would leave
    # the error too low.
    rates = uniform_filter1d(variances * old, 3, axis=1).clip(1e-300)
    rates *= (variances.sum(axis=1) / (rates / old).sum(axis=1))[:, None]
    costs, new = np.maximum(seconds, 1e-9) / old, old.copy()
    while (totals := (rates / new).sum(axis=1)).max() > 1:
        # The window that buys most for the worst estimate grows by a step that is worth a job.
        best = np.argmax(rates[totals.argmax()] / new**2 / costs)
        step = math.ceil(new[best] / 3)
        if (new - old) @ costs + step * costs[best] > most_s:
            break
        new[best] += step
    return new.tolist()


def _placement(*numbers: Any) -> Placement:
    """Rounded, so that a job's key is the same on any processor."""
    *umbrella, near = (float(f"{number:.6g}") for number in numbers)
    return Placement(Umbrella(*umbrella), near)
