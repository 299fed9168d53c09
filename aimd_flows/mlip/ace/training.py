"""Fit an expansion to energies, forces and stresses, by stochastic gradient descent."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from scipy.linalg import cholesky, solve_triangular

from aimd_flows.errors import InputError, RunError
from aimd_flows.mlip import labels as labelled
from aimd_flows.mlip.ace.loss import Batch, Sample, gradients, sample_of
from aimd_flows.mlip.ace.neighbours import Pairs, joined
from aimd_flows.mlip.ace.network import Network, Shape, Weights
from aimd_flows.mlip.ace.optimiser import SOAP
from aimd_flows.mlip.ace.potential import ACEPotential, powers
from aimd_flows.mlip.ace.scales import scales_of
from aimd_flows.mlip.ace.threads import one_thread
from aimd_flows.mlip.labels import ATOM, DIMER, KELVIN, NO_ENERGY, free_energy, is_bulk

#: Steps of the optimiser, for a potential that is to be kept.
STEPS = 12_000
_MOST_EPOCHS, _FEWEST_STEPS = 200, 600
_BATCH_ATOMS, _SURVEYED_ATOMS = 216, 5000
_RATES = Weights(*np.array([0.02, 0.006, 0.02]))
_DIMER_SHARE = 0.04  # of the atoms. Dimers are repeated up to it, or the rest would drown them
_WARM_UP_STEPS = 50
# Of the products' weights, for a rate of 1 and so many atoms. It falls as their root.
_DECAY, _DECAY_ATOMS, _MOST_DECAY = 5.0, 1500, 10.0
_FIRST_DENSITY, _FIRST_EMBEDDING, _FIRST_LINEAR = 0.5, 0.05, 0.3
_RIDGE = 0.5  # in the grade, of each descriptor's variance: a prior worth half an atom
# By the atoms in all labels. A model that is too large for them extrapolates wildly.
_SHAPES = (
    (3000, Shape(radial=6, channels=6, densities=6)),
    (12_000, Shape(radial=8, channels=12, densities=12)),
    (math.inf, Shape()),
)
_SINGLE = np.float32


class _Units(NamedTuple):
    """What turns the parameters, all of about one size, into weights."""

    radial: np.ndarray  # [l, functions, functions]
    descriptors: np.ndarray
    energy_eV: float


@one_thread()
def train(
    labels: Sequence[Atoms],
    teacher: dict[str, Any] | None = None,
    *,
    electronic_temperature_K: float | None = None,
    steps: int = STEPS,
    shape: Shape | None = None,
    seed: int = 0,
    on_step: Callable[[int, int], None] = lambda step, steps: None,
) -> ACEPotential:
    """A new potential. The same labels and seed give the same one on one kind of processor.

    Args:
        labels: If all have their electrons' temperature in `info`, it depends on that. Isolated
            atoms among them fix each element's zero of energy.
        teacher: Kept with it, as is `electronic_temperature_K`.
        steps: The most to take. A small set takes fewer.
        shape: By default it grows with the labels.
        on_step: Is told the step and their number, and may raise.
    """
    bulk = [label for label in labels if is_bulk(label)]
    if not bulk:
        raise InputError("labels: there are only atoms and dimers. Add frames of the material.")
    elements = sorted({symbol for label in labels for symbol in label.symbols.species()})
    reference_K = None
    if all(KELVIN in label.info for label in labels):
        reference_K = float(np.mean([label.info[KELVIN] for label in bulk]))
    scales, rng = scales_of(bulk, elements), np.random.default_rng(seed)
    shape = shape or next(x for most, x in _SHAPES if sum(map(len, bulk)) < most)
    zeros_eV, isolated = _zeros(
        [x for x in labels if NO_ENERGY not in x.info], elements, reference_K
    )
    samples, dimers = (
        [sample_of(label, elements, scales, zeros_eV, reference_K) for label in own]
        for own in (bulk, [x for x in labels if x.info.get("reason") == DIMER])
    )
    distinct = samples + dimers
    surveyed = joined([x.pairs for x in next(_batches(distinct, _SURVEYED_ATOMS, rng))])
    samples += dimers * math.ceil(_DIMER_SHARE * sum(map(len, bulk)) / (2 * len(dimers) or 1))
    energy_eV = 0.4 * scales.force_eV_per_A * scales.length_A
    learners = [
        _Learner(shape, radii, surveyed, kind, energy_eV, isolated.get(kind), reference_K, rng)
        for kind, radii in enumerate(scales.radii)
    ]
    networks = [learner.network for learner in learners]
    atoms = sum(len(sample.pairs.kinds) for sample in samples)
    steps = min(steps, max(_FEWEST_STEPS, _MOST_EPOCHS * atoms // _BATCH_ATOMS))
    decay = min(_DECAY * math.sqrt(_DECAY_ATOMS / atoms), _MOST_DECAY)
    batches = _batches(samples, _BATCH_ATOMS, rng)
    for step in range(1, steps + 1):
        on_step(step, steps)
        rate = min(step / _WARM_UP_STEPS, 1.0, 1.5 * (1 - step / steps) + 0.002)
        found = gradients(networks, Batch(next(batches)), scales)
        for learner, own in zip(learners, found, strict=True):
            learner.step(own, rate, decay)
    if not all(np.isfinite(x).all() for network in networks for x in network.weights):
        raise RunError("The fit diverged. Look for labels with overlapping atoms or huge forces.")
    return ACEPotential(
        elements=elements,
        shape=shape,
        radii=scales.radii,
        weights=[network.weights for network in networks],
        zeros_eV=zeros_eV,
        whitening=[_whitening(x, kind, distinct) for kind, x in enumerate(networks)],
        densest_per_A3=max(float(len(x) / x.cell.volume) for x in bulk),
        closest_A=scales.closest_A,
        packed_labels=labelled.packed(labels),
        teacher=teacher,
        electronic_temperature_K=electronic_temperature_K,
        reference_K=reference_K,
    )


def _zeros(
    labels: Sequence[Atoms], elements: Sequence[str], reference_K: float | None
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Each element's zero of energy, and for those with an isolated atom, its powers' weights."""
    zeros_eV, isolated = np.zeros(len(elements)), {}
    for kind, element in enumerate(elements):
        own = [x for x in labels if x.info.get("reason") == ATOM and x.symbols[0] == element]
        if own:
            rows = np.array([powers(x.info.get(KELVIN), reference_K) for x in own])
            rank = len(np.unique(rows, axis=0))
            found = np.linalg.lstsq(rows[:, :rank], [free_energy(x) for x in own])[0]
            zeros_eV[kind] = found[0]
            isolated[kind] = np.r_[0, found[1:], np.zeros(rows.shape[1] - len(found))]
    if free := [kind for kind in range(len(elements)) if kind not in isolated]:
        shares = np.array([[np.mean(x.symbols == y) for y in elements] for x in labels])
        rest = np.array([free_energy(x) / len(x) for x in labels]) - shares @ zeros_eV
        zeros_eV[free] = np.linalg.lstsq(shares[:, free], rest)[0]
    return zeros_eV, isolated


def _batches(samples: Sequence[Sample], atoms: int, rng: np.random.Generator) -> Any:
    """Without end. Each has about so many atoms, or all that there are."""
    batch: list[Sample] = []
    while True:
        for number in rng.permutation(len(samples)):
            batch.append(samples[number])
            if sum(len(x.pairs.kinds) for x in batch) >= atoms or len(batch) == len(samples):
                yield batch
                batch = []


class _Learner:
    """The parameters of one element's network, and their optimisers."""

    def __init__(
        self,
        shape: Shape,
        radii: np.ndarray,
        surveyed: Pairs,
        kind: int,
        energy_eV: float,
        isolated: np.ndarray | None,
        reference_K: float | None,
        rng: np.random.Generator,
    ) -> None:
        rows, self._isolated = len(radii) * shape.radial, isolated
        size = rows + len(shape.products) * shape.channels
        # The linear density is a pair potential. Products that nothing tamed would dig holes.
        self._unused, self._products = np.s_[0, rows:], np.s_[:, rows:]
        sizes = (
            (shape.degree + 1, shape.channels, rows),
            (shape.densities, size),
            (shape.densities + 1, len(powers(1.0, reference_K))),
        )
        self.network = Network(shape, radii, Weights(*(np.zeros(x, _SINGLE) for x in sizes)))
        centres = np.flatnonzero(surveyed.kinds == kind)
        radial = _radial_units(self.network.project(surveyed, centres), shape, len(centres))
        mixing = rng.normal(size=sizes[0]) / math.sqrt(rows)
        self.network.weights.mixing[:] = mixing @ radial
        descriptors = self.network.forward(surveyed, centres).descriptors[:, : len(centres)]
        self._units = _Units(radial, _descriptor_units(descriptors, shape, rows), energy_eV)
        scaled = descriptors * self._units.descriptors[:, None]
        embedding = np.zeros(sizes[2])
        embedding[:-1, 0] = _FIRST_EMBEDDING * rng.normal(size=shape.densities)
        embedding[0, 0] = _FIRST_LINEAR
        first = mixing, _first_densities(scaled, shape.densities, rng), embedding
        self._parameters = Weights(*(x.astype(_SINGLE) for x in first))
        self._optimisers = [SOAP(x) for x in self._parameters]
        self._set_weights()

    def step(self, gradient: Weights | None, rate: float, decay: float) -> None:
        if gradient is None:  # the batch had no such atom
            return
        if self._isolated is not None:
            gradient.embedding[-1] = 0
        gradient.densities[self._unused] = 0
        own = Weights(
            gradient.mixing @ self._units.radial.mT,
            gradient.densities * self._units.descriptors,
            gradient.embedding,
        )
        self._parameters.densities[self._products] *= 1 - rate * decay * float(_RATES.densities)
        for values, optimiser, slope, usual in zip(
            self._parameters, self._optimisers, own, _RATES, strict=True
        ):
            values -= rate * float(usual) * optimiser.step(slope)
        self._parameters.densities[self._unused] = 0
        self._set_weights()

    def _set_weights(self) -> None:
        weights, parameters = self.network.weights, self._parameters
        weights.mixing[:] = parameters.mixing @ self._units.radial
        weights.densities[:] = parameters.densities * self._units.descriptors
        weights.embedding[:] = parameters.embedding * self._units.energy_eV
        if self._isolated is not None:
            weights.embedding[-1] = self._isolated


def _radial_units(projections: np.ndarray, shape: Shape, count: int) -> np.ndarray:
    """Half way to whitening each l's projections, with a preference for smooth functions."""
    rows, units = projections.shape[1], []
    smooth = (1.0 + np.arange(rows) % shape.radial) ** -0.5
    for l in range(shape.degree + 1):
        own = projections[l * l : (l + 1) ** 2].astype(float)
        moments = (own @ own.mT).mean(axis=0) / max(count, 1) + 1e-8 * np.eye(rows)
        sizes, directions = np.linalg.eigh(moments * np.outer(smooth, smooth))
        unit = (directions * (sizes + 1e-3 * sizes.max()) ** -0.25).T * smooth
        units.append(unit / np.sqrt(np.trace(unit @ moments @ unit.T) / rows))
    return np.array(units, _SINGLE)


def _descriptor_units(descriptors: np.ndarray, shape: Shape, rows: int) -> np.ndarray:
    """One for each product, over its channels. Pair terms carry most of an energy, and get more."""
    variances = descriptors.var(axis=1, dtype=float) + 1e-4 * np.mean(descriptors**2, axis=1)
    pairs = 3 / np.sqrt(variances[:rows] + 1e-3 * variances[:rows].max() + 1e-12)
    products = 1 / np.sqrt(variances[rows:].reshape(-1, shape.channels).mean(axis=1) + 1e-12)
    return np.r_[pairs, np.repeat(products, shape.channels)].astype(_SINGLE)


def _first_densities(descriptors: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Centred on zero, where the embedding function bends."""
    weights, mean = rng.normal(size=(count, len(descriptors))), descriptors.mean(axis=1)
    weights -= np.outer(weights @ mean, mean) / (mean @ mean + 1e-12)
    weights *= _FIRST_DENSITY / ((weights @ descriptors).std(axis=1, keepdims=True) + 1.0)
    weights[0] = 0
    return weights


def _whitening(network: Network, kind: int, samples: Sequence[Sample]) -> np.ndarray:
    size = network.weights.densities.shape[1]
    moments, sums, count = np.zeros((size, size)), np.zeros(size), 0
    for first in range(0, len(samples), 16):
        pairs = joined([sample.pairs for sample in samples[first : first + 16]])
        if len(centres := np.flatnonzero(pairs.kinds == kind)):
            own = network.forward(pairs, centres).descriptors.astype(float)
            moments, sums = moments + own @ own.T, sums + own.sum(axis=1)
            count += len(centres)
    squares = moments.diagonal() / max(count, 1)
    variances = squares - (sums / max(count, 1)) ** 2
    moments += np.diag(_RIDGE * variances + 1e-3 * squares + 1e-12)
    return solve_triangular(cholesky(moments, lower=True), np.eye(size), lower=True).astype(_SINGLE)
