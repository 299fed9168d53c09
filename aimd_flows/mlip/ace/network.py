"""From the neighbours of one element's atoms to their energies, and back to the derivatives."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from aimd_flows.mlip.ace import coupling, kernels
from aimd_flows.mlip.ace.coupling import Coupled
from aimd_flows.mlip.ace.neighbours import Pairs
from aimd_flows.simd import VECTOR_BYTES
from aimd_flows.spec.campaign import Record

# The invariants of each channel, of two, three and four projections.
_SQUARES = tuple(((l,), (l,)) for l in range(5))
_TRIPLES = (
    *((0, l, l) for l in range(5)),
    *((1, 1, 2), (2, 2, 2), (1, 2, 3), (2, 2, 4), (1, 3, 4), (3, 3, 2), (3, 3, 4), (4, 4, 2)),
)
_FOURS = (
    ((1, 1, 2), (1, 1, 2)),
    ((1, 1, 2), (2, 2, 2)),
    ((1, 2, 3), (1, 2, 3)),
    ((2, 2, 2), (3, 3, 2)),
)


class Shape(Record):
    """The sizes of an expansion."""

    radial: int = Field(default=10, ge=2)
    degree: int = Field(default=4, ge=1, le=7)  # the highest l
    channels: int = Field(default=24, ge=1)
    densities: int = Field(default=24, ge=1)  # the first counts linearly
    products: tuple[tuple[Coupled, Coupled], ...] = (
        *_SQUARES,
        *((triple, triple[2:]) for triple in _TRIPLES),
        *_FOURS,
    )

    @model_validator(mode="after")
    def _within_bounds(self) -> Self:
        for left, right in self.products:
            known = all(0 <= l <= self.degree for l in (*left, *right))
            if not (known and {len(left), len(right)} <= {1, 3} and left[-1] == right[-1]):
                raise ValueError(f"{left} and {right} have no scalar product.")
        return self

    @property
    def angular(self) -> int:
        return (self.degree + 1) ** 2


class Weights(NamedTuple):
    """Of one central element. Derivatives by them have the same form."""

    mixing: np.ndarray  # [l, channels, elements × radial functions]
    densities: np.ndarray  # [densities, descriptors]
    embedding: np.ndarray  # [densities + 1, powers of the electrons' temperature]; E0 is last


class Forward(NamedTuple):
    """What one pass leaves. The last axis is the atoms, padded to whole blocks."""

    projections: np.ndarray  # [lm, elements × radial functions]
    channels: np.ndarray  # [lm, channels]
    descriptors: np.ndarray  # the projections of l = 0, and then [products × channels]
    embedded: np.ndarray  # [densities + 1], and the last is 1
    slopes: np.ndarray  # of those, by the densities


class Backward(NamedTuple):
    """Derivatives of the energy by each stage."""

    densities: np.ndarray
    descriptors: np.ndarray
    channels: np.ndarray


def embedding(densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A square root with a finite slope at zero, and its slope. The first density stays as it is.

    It is PACE's FinnisSinclairShiftedScaled. It grows so slowly that it tames the polynomials.
    """
    size = np.abs(densities)
    decay = np.exp(-np.minimum(size, 40)) / 4
    root = np.sqrt(size + decay)
    values, slopes = np.copysign(root - 2 * decay, densities), 2 * decay + (1 - decay) / (2 * root)
    values[0], slopes[0] = densities[0], 1
    return values, slopes


class Network:
    """For centres of one element. `radii` are those of `kernels`."""

    def __init__(self, shape: Shape, radii: np.ndarray, weights: Weights) -> None:
        self.shape, self.radii, self.weights = shape, np.ascontiguousarray(radii), weights
        self._kind = weights.mixing.dtype
        harmonics = coupling.harmonics(shape.degree)
        self._harmonics = harmonics.places, harmonics.factors.astype(self._kind), shape.angular
        products = coupling.invariants(shape.degree, shape.products)
        self._products = products.places, products.factors.astype(self._kind), products.rows

    @cached_property
    def _degrees(self) -> np.ndarray:
        return np.sqrt(np.arange(self.shape.angular)).astype(int)

    def project(self, pairs: Pairs, centres: np.ndarray) -> np.ndarray:
        lanes = VECTOR_BYTES // self._kind.itemsize
        rows, columns = len(self.radii) * self.shape.radial, -(-len(centres) // lanes) * lanes
        projections = np.empty((self.shape.angular * rows, columns), self._kind)
        kernels.project(
            pairs.vectors, pairs.starts, centres, self.radii, *self._harmonics, projections
        )
        return projections.reshape(-1, rows, columns)

    def forward(self, pairs: Pairs, centres: np.ndarray) -> Forward:
        projections, shape = self.project(pairs, centres), self.shape
        _, rows, columns = projections.shape
        channels = self.weights.mixing[self._degrees] @ projections
        descriptors = np.empty((rows + len(shape.products) * shape.channels, columns), self._kind)
        descriptors[:rows] = projections[0]
        products = descriptors[rows:].reshape(len(shape.products), -1)
        kernels.multiply(*self._products, channels.reshape(shape.angular, -1), products)
        embedded = np.ones((shape.densities + 1, columns), self._kind)
        embedded[:-1], slopes = embedding(self.weights.densities @ descriptors)
        return Forward(projections, channels, descriptors, embedded, slopes)

    def backward(self, forward: Forward, powers: np.ndarray) -> Backward:
        """Of Σ embedded × (embedding @ powers), where `powers` has one column or one an atom."""
        shape, rows = self.shape, forward.projections.shape[1]
        densities = forward.slopes * (self.weights.embedding[:-1] @ powers)
        descriptors = self.weights.densities.T @ densities
        channels = np.empty_like(forward.channels)
        kernels.multiply_back(
            *self._products,
            forward.channels.reshape(shape.angular, -1),
            descriptors[rows:].reshape(len(shape.products), -1),
            channels.reshape(shape.angular, -1),
        )
        return Backward(densities, descriptors, channels)

    def add_gradients(
        self, pairs: Pairs, centres: np.ndarray, backward: Backward, gradients: np.ndarray
    ) -> None:
        """By each pair's vector."""
        slopes = self.weights.mixing[self._degrees].mT @ backward.channels
        slopes[0] += backward.descriptors[: slopes.shape[1]]
        slopes = slopes.reshape(-1, slopes.shape[2])
        kernels.pair_gradients(
            pairs.vectors, pairs.starts, centres, self.radii, *self._harmonics, slopes, gradients
        )

    def weight_gradients(self, forward: Forward, backward: Backward, powers: np.ndarray) -> Weights:
        """`powers` must be zero for the padding."""
        by_lm = backward.channels @ forward.projections.mT
        return Weights(
            np.add.reduceat(by_lm, np.arange(self.shape.degree + 1) ** 2),
            backward.densities @ forward.descriptors.T,
            forward.embedded @ powers.T,
        )
