"""What a training set says of the material, so that no setting is particular to an element."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii

from aimd_flows.mlip.ace.neighbours import NeighbourList, kinds_among
from aimd_flows.mlip.labels import UNTRUSTED

# The cutoff, in nearest-neighbour distances. Short bonds still leave layers and molecules 3 to 4 Å
# apart, and in a gas the nearest neighbour tells nothing.
_CUTOFF, _CUTOFFS_A = 2.7, (4.5, 10.0)
_INNERMOST = 0.6  # of the closest approach in the labels
_UNSEEN, _FARTHEST = 0.8, 0.5  # that approach, in covalent bonds if it is not known, and in cutoffs
_SEARCH_A = 5.0


class Scales(NamedTuple):
    radii: np.ndarray  # [centre, neighbour, 3], as in `kernels`
    closest_A: np.ndarray  # [centre, neighbour], in any label
    length_A: float  # to a nearest neighbour
    force_eV_per_A: float  # the RMS of a component in a typical frame


def scales_of(labels: Sequence[Atoms], elements: Sequence[str]) -> Scales:
    numbers = np.array([atomic_numbers[symbol] for symbol in elements])
    approaches = np.full((len(labels), len(numbers), len(numbers)), np.inf)
    nearest: list[list[float]] = [[] for _ in numbers]
    for label, own_approaches in zip(labels, approaches, strict=True):
        kinds = kinds_among(label.numbers, numbers)
        search = NeighbourList(kinds, len(numbers), _SEARCH_A)
        pairs = search.pairs(label.positions, label.cell.array)
        lengths, own = np.linalg.norm(pairs.vectors, axis=1), np.full(len(label), _SEARCH_A)
        np.minimum.at(own_approaches, tuple(kinds[pairs.atoms.T]), lengths)
        np.minimum.at(own, pairs.atoms[:, 0], lengths)
        for kind, found in enumerate(nearest):
            found.extend(own[kinds == kind])
    # A frame from a hole in an earlier potential would draw the core inwards, and widen the hole.
    sound = np.array([label.info.get("reason") != UNTRUSTED for label in labels])
    closest = approaches[sound if sound.any() else ~sound].min(axis=0)
    length_A = max(float(np.median(found)) for found in nearest if found)
    cutoff_A = float(np.clip(_CUTOFF * length_A, *_CUTOFFS_A))
    bonds = covalent_radii[numbers][:, None] + covalent_radii[numbers]
    whole = np.where(np.isfinite(closest), closest, _UNSEEN * bonds).clip(max=_FARTHEST * cutoff_A)
    radii = np.stack([_INNERMOST * whole, whole, np.full_like(whole, cutoff_A)], axis=-1).round(3)
    sizes = np.array([np.sqrt(np.mean(label.get_forces() ** 2)) for label in labels])
    strained = sizes[sizes > 1e-3 * sizes.max()]  # a perfect crystal has no forces
    force = float(np.median(strained)) if strained.size else 1.0
    return Scales(radii, np.minimum(whole, approaches.min(axis=0)), length_A, force)
