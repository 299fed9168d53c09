"""How far a network is from some labels, and the gradient of that by its weights.

A force is itself a derivative of the energy. So the gradient of the forces' part is the change in
the energy's gradient when the atoms are moved a little along their errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from aimd_flows.mlip.ace.core import core_terms
from aimd_flows.mlip.ace.neighbours import NeighbourList, Pairs, joined, kinds_among
from aimd_flows.mlip.ace.network import Network, Weights
from aimd_flows.mlip.ace.potential import entropy_powers, powers
from aimd_flows.mlip.ace.scales import Scales
from aimd_flows.mlip.labels import COOLED, COOLING, ENTROPY_TERM, KELVIN, NO_ENERGY, free_energy

# An error in the energy or the virial of N atoms counts as one in a force, when it is divided by
# √N and by these shares of the distance between neighbours.
_ENERGY_LEVER, _VIRIAL_LEVER = 0.015, 0.18
_HUBER = 0.25  # of a typical force: beyond this, an error counts only linearly
_NUDGE_A = 2e-3


class Sample(NamedTuple):
    """A label, less the core and the zeros of energy."""

    pairs: Pairs
    powers: np.ndarray  # [energies, powers]: for the free energy, and any TS and cooling
    energies: np.ndarray  # NaN where one is not known
    forces: np.ndarray
    virial: np.ndarray  # the derivative by a strain, or NaN


def sample_of(
    label: Atoms,
    elements: Sequence[str],
    scales: Scales,
    zeros_eV: np.ndarray,
    reference_K: float | None,
) -> Sample:
    numbers = np.array([atomic_numbers[symbol] for symbol in elements])
    kinds = kinds_among(label.numbers, numbers)
    search = NeighbourList(kinds, len(numbers), scales.radii[..., 2].max())
    pairs = search.pairs(label.positions, label.cell.array)
    core, slopes = core_terms(pairs, numbers, scales.radii)
    kelvin = label.info.get(KELVIN)
    rows = [powers(kelvin, reference_K)]
    energies = [free_energy(label) - core.sum() - zeros_eV[kinds].sum()]
    if label.info.get(NO_ENERGY):
        energies[0] = np.nan
    if reference_K is not None:
        rows += [
            entropy_powers(kelvin, reference_K),
            powers(COOLED * kelvin, reference_K) - rows[0],
        ]
        energies += [label.info.get(key, np.nan) for key in (ENTROPY_TERM, COOLING)]
    virial = np.full((3, 3), np.nan)
    if "stress" in label.calc.results:
        virial = label.get_stress(voigt=False) * label.cell.volume - pairs.vectors.T @ slopes
    forces = label.get_forces() - pairs.forces(slopes)
    return Sample(pairs, np.array(rows), np.array(energies), forces, virial)


class Batch:
    def __init__(self, samples: Sequence[Sample]) -> None:
        self.pairs = joined([sample.pairs for sample in samples])
        self.powers, self.energies, self.virials = (
            np.array([getattr(sample, name) for sample in samples])
            for name in ("powers", "energies", "virial")
        )
        self.forces = np.concatenate([sample.forces for sample in samples])
        self.sizes = np.array([len(sample.forces) for sample in samples])
        self.frames = np.repeat(np.arange(len(samples)), self.sizes)  # of each atom
        ends = np.cumsum([0, *(len(sample.pairs.vectors) for sample in samples)])
        self.own_pairs = [slice(*ends[k : k + 2]) for k in range(len(samples))]


def gradients(networks: Sequence[Network], batch: Batch, scales: Scales) -> list[Weights | None]:
    """For each element, or None if the batch has none of it."""
    pairs, slopes = batch.pairs, np.zeros_like(batch.pairs.vectors)
    sums, first = np.zeros((len(batch.sizes), batch.powers.shape[2])), {}
    for kind, network in enumerate(networks):
        if len(centres := np.flatnonzero(pairs.kinds == kind)):
            forward = network.forward(pairs, centres)
            own = _columns(batch.powers[batch.frames[centres], 0], forward.embedded)
            backward = network.backward(forward, own)
            network.add_gradients(pairs, centres, backward, slopes)
            by_atom = forward.embedded[:, : len(centres)].T @ network.weights.embedding
            np.add.at(sums, batch.frames[centres], by_atom)
            first[kind] = centres, network.weight_gradients(forward, backward, own)

    by_energies, moves = _error_slopes(batch, scales, sums, slopes)
    nudge = _NUDGE_A / max(
        np.sqrt(np.mean(moves**2)) if moves.size else 0, 1e-3 * scales.force_eV_per_A
    )
    moved = pairs._replace(vectors=pairs.vectors + nudge * moves)
    weighted = batch.powers[:, 0] + nudge * np.einsum("fe,fep->fp", by_energies, batch.powers)
    found: list[Weights | None] = [None] * len(networks)
    for kind, (centres, before) in first.items():
        forward = networks[kind].forward(moved, centres)
        own = _columns(weighted[batch.frames[centres]], forward.embedded)
        after = networks[kind].weight_gradients(forward, networks[kind].backward(forward, own), own)
        scale = 1 / float(nudge * scales.force_eV_per_A)
        found[kind] = Weights(*((b - a) * scale for a, b in zip(before, after, strict=True)))
    return found


def _error_slopes(
    batch: Batch, scales: Scales, sums: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The loss's derivatives by each frame's energies, and by each pair's gradient."""
    pairs, limit = batch.pairs, _HUBER * scales.force_eV_per_A
    levers = scales.length_A * np.sqrt(batch.sizes)

    def softened(errors: np.ndarray, squares: np.ndarray) -> np.ndarray:
        return np.nan_to_num(errors / np.sqrt(1 + squares / limit**2))

    lever = _ENERGY_LEVER * levers[:, None]
    errors = (np.einsum("fep,fp->fe", batch.powers, sums) - batch.energies) / lever
    by_energies = softened(errors, errors**2) / lever
    errors = pairs.forces(slopes) - batch.forces
    by_forces = softened(errors, (errors**2).sum(axis=1, keepdims=True))
    moves = by_forces.take(pairs.atoms[:, 0], axis=0) - by_forces.take(pairs.atoms[:, 1], axis=0)
    for own, virial, length in zip(batch.own_pairs, batch.virials, levers, strict=True):
        errors = (pairs.vectors[own].T @ slopes[own] - virial) / (_VIRIAL_LEVER * length)
        strain = softened(errors, np.sum(errors**2) / 3) / (_VIRIAL_LEVER * length)
        moves[own] += pairs.vectors[own] @ strain
    return by_energies, moves


def _columns(by_atom: np.ndarray, like: np.ndarray) -> np.ndarray:
    """[powers, atoms], with zeros for the padding."""
    columns = np.zeros((by_atom.shape[1], like.shape[1]), like.dtype)
    columns[:, : len(by_atom)] = by_atom.T
    return columns
