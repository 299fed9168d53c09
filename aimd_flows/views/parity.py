"""A potential's energies, forces and pressures against its reference's."""

from collections.abc import Iterator, Sequence

import numpy as np
from ase import Atoms, units

from aimd_flows.mlip.folds import Prediction
from aimd_flows.mlip.labels import NO_ENERGY, free_energy, is_bulk
from aimd_flows.views.figures.model import POINTS, Axis, Figure, Panel, Trace
from aimd_flows.views.figures.style import GREY, colours
from aimd_flows.views.quantities import unit_text

_MOST_POINTS = 3000  # of a series
_QUANTITIES = (
    ("energy", "eV_per_atom", "Above the labels' mean for its composition."),
    ("force", "eV_per_A", f"Components; at most {_MOST_POINTS} of a series, drawn at random."),
    ("pressure", "GPa", "Without the ions' kinetic part."),
)


def parity_figures(
    fitted: Sequence[Prediction], held_out: Sequence[Prediction]
) -> Iterator[Figure]:
    """Of the material itself: atoms and dimers would swamp the scale."""
    series = {"fitted": (fitted, GREY), "held out": (held_out, colours(1)[0])}
    zeros_eV = _zeros_eV([x.label for x in fitted if _has("energy", x.label)])
    for name, unit, caption in _QUANTITIES:
        traces = []
        for words, (predictions, colour) in series.items():
            own = [x for x in predictions if _has(name, x.label)]
            if not own:
                continue
            x, y = (
                np.concatenate([_values(name, frame, zeros_eV) for frame in side])
                for side in zip(*own, strict=True)
            )
            legend = f"{words}, RMS error {np.sqrt(np.mean((y - x) ** 2)):.2g} {unit_text(unit)}"
            shown = np.sort(np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS])
            points = x[shown].tolist(), y[shown].tolist()
            traces.append(
                Trace(legend, *points, kind=POINTS, colour=colour, dash=None, marker="dot")
            )
        if not traces:
            continue
        ends = [end(x for trace in traces for x in trace.reach("x")) for end in (min, max)]
        traces.append(Trace("equal", ends, ends, colour="#000000", dash="dash", guide=True))
        across, up = (Axis(f"{whose}_{name}", unit) for whose in ("reference", "surrogate"))
        panels = [Panel(up, traces)]
        yield Figure(
            f"parity-{name}", f"Parity of {name}", caption, across, panels, heading=caption
        )


def _has(name: str, label: Atoms) -> bool:
    if name == "energy" and label.info.get(NO_ENERGY):
        return False
    return is_bulk(label) and (name != "pressure" or "stress" in label.calc.results)


def _values(name: str, frame: Atoms, zeros_eV: np.ndarray) -> np.ndarray:
    if name == "energy":
        return np.array([free_energy(frame) / len(frame) - _shares(frame) @ zeros_eV])
    if name == "force":
        return frame.calc.results["forces"].ravel()
    return -frame.calc.results["stress"][:3].mean(keepdims=True) / units.GPa


def _shares(frame: Atoms) -> np.ndarray:
    return np.bincount(frame.numbers, minlength=119) / len(frame)


def _zeros_eV(labels: Sequence[Atoms]) -> np.ndarray:
    """By atomic number, the least-squares energy of an atom."""
    energies = [free_energy(label) / len(label) for label in labels]
    return np.linalg.lstsq(np.array([_shares(label) for label in labels]), energies)[0]
