"""Okabe and Ito's colours, which colour-blind readers can tell apart, and a shape for each."""

from itertools import cycle, islice

import numpy as np

BLUE, VERMILION, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
ORANGE, SKY, BLACK, GREY = "#e69f00", "#56b4e9", "#222222", "#858585"
# Beyond seven, the wine, olive and indigo of Paul Tol's muted scheme, a violet and a brown.
_MORE = ("#882255", "#999933", "#332288", "#a64dff", "#7a4a12")
_DISTINCT = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK, *_MORE)
_RAMP = [(0, 34, 78), (0, 114, 178), (140, 140, 140), (230, 159, 0)]  # dark to light
DASHES = ("solid", "dash", "dot", "dashdot")
MARKERS = ("circle", "square", "diamond", "triangle-up", "triangle-down", "cross", "triangle-left")
SHAPES = (*MARKERS, "triangle-right", "dot", "ring", "x", "star")


def colours(count: int, ordered: bool = False) -> list[str]:
    if count <= len(_DISTINCT) and not ordered:
        return list(_DISTINCT[:count])
    places, stops = np.linspace(0, 1, count), np.linspace(0, 1, len(_RAMP))
    channels = [np.interp(places, stops, channel).astype(int) for channel in np.transpose(_RAMP)]
    return ["#{:02x}{:02x}{:02x}".format(*colour) for colour in zip(*channels, strict=True)]


def strokes(count: int, ordered: bool = False) -> list[tuple[str, str]]:
    """A colour and a dash for each of several curves."""
    return list(zip(colours(count, ordered), islice(cycle(DASHES), count), strict=True))
