"""A fitted expansion with its training set, and the file that holds them."""

import hashlib
import io
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from aimd_flows.errors import InputError
from aimd_flows.mlip import labels
from aimd_flows.mlip.ace.neighbours import kinds_among
from aimd_flows.mlip.ace.network import Network, Shape, Weights

FORMAT = 2  # of potential.npz; 1 is the linear POD model
_DESCRIBED = (
    "elements",
    "teacher",
    "electronic_temperature_K",
    "reference_K",
    "corrections",
    "densest_per_A3",
)


@dataclass(frozen=True, eq=False)
class ACEPotential:
    elements: Sequence[str]
    shape: Shape
    radii: np.ndarray  # [centre, neighbour, 3], as in `kernels`
    weights: Sequence[Weights]  # by element
    zeros_eV: np.ndarray  # by element, taken out so that single precision keeps the rest
    # By element, the inverse Cholesky factor of the training set's descriptors, for the grade.
    whitening: Sequence[np.ndarray]
    closest_A: np.ndarray  # of any two atoms in the labels, by their elements
    densest_per_A3: float  # of the labels, in atoms
    packed_labels: bytes
    teacher: dict[str, Any] | None = None  # the reference engine's settings, if they are known
    electronic_temperature_K: float | None = None  # of all labels, if they share one
    reference_K: float | None = None  # about which it is expanded, if it depends on that
    corrections: Sequence[dict[str, Any]] = ()  # measured against the reference

    @property
    def cutoff_A(self) -> float:
        return float(self.radii[..., 2].max())

    @property
    def numbers(self) -> np.ndarray:
        return np.array([atomic_numbers[symbol] for symbol in self.elements])

    @cached_property
    def labels(self) -> list[Atoms]:
        return labels.unpacked(self.packed_labels)

    @cached_property
    def digest(self) -> str:
        """Of all that decides its energies. It names the potential."""
        text = json.dumps([list(self.elements), self.shape.model_dump(), self.reference_K])
        arrays = (self.radii, self.zeros_eV, *(x for own in self.weights for x in own))
        return hashlib.sha256(
            b"".join([text.encode(), *map(np.ndarray.tobytes, arrays)])
        ).hexdigest()[:12]

    def kinds_of(self, atoms: Atoms) -> np.ndarray:
        """Each atom's place in `elements`."""
        if others := sorted(atoms.symbols.species() - set(self.elements)):
            raise InputError(
                f"atoms: the potential is for {', '.join(self.elements)}, not {others[0]}."
            )
        return kinds_among(atoms.numbers, self.numbers)

    def networks(self, precision: type[np.floating]) -> list[Network]:
        return [
            Network(self.shape, radii, Weights(*(x.astype(precision) for x in own)))
            for radii, own in zip(self.radii, self.weights, strict=True)
        ]

    def packed(self) -> bytes:
        header = {"schema": FORMAT, "shape": self.shape.model_dump()}
        header |= {name: getattr(self, name) for name in _DESCRIBED}
        arrays: dict[str, Any] = {
            name: np.array([getattr(own, name) for own in self.weights]) for name in Weights._fields
        }
        lower = np.tril_indices(len(self.whitening[0]))
        np.savez(
            file := io.BytesIO(),
            header=json.dumps(header),
            radii=self.radii,
            zeros_eV=self.zeros_eV,
            closest_A=self.closest_A,
            whitening=np.array([own[lower] for own in self.whitening]),
            labels=np.frombuffer(self.packed_labels, np.uint8),
            **arrays,
        )
        return file.getvalue()

    @classmethod
    def from_arrays(cls, header: dict[str, Any], saved: Any) -> Self:
        """Raises ValueError if they do not fit together, since the kernels check no bounds."""
        shape, count = Shape(**header["shape"]), len(header["elements"])
        rows = count * shape.radial
        size = rows + len(shape.products) * shape.channels
        expected = {
            "mixing": (count, shape.degree + 1, shape.channels, rows),
            "densities": (count, shape.densities, size),
            "embedding": (count, shape.densities + 1, len(powers(1.0, header["reference_K"]))),
            "radii": (count, count, 3),
            "zeros_eV": (count,),
            "closest_A": (count, count),
            "whitening": (count, size * (size + 1) // 2),
        }
        arrays = {name: saved[name] for name in expected}
        if not all(
            x.shape == expected[name] and np.isfinite(x).all() for name, x in arrays.items()
        ):
            raise ValueError
        if not (np.diff(arrays["radii"], prepend=0) > 0).all():
            raise ValueError
        whitening = np.zeros((count, size, size), np.float32)
        whitening[:, *np.tril_indices(size)] = arrays["whitening"]
        return cls(
            shape=shape,
            radii=arrays["radii"].astype(float),
            weights=[Weights(*(arrays[x][k] for x in Weights._fields)) for k in range(count)],
            zeros_eV=arrays["zeros_eV"],
            closest_A=arrays["closest_A"],
            whitening=list(whitening),
            packed_labels=saved["labels"].tobytes(),
            **{name: header[name] for name in _DESCRIBED},
        )


def powers(temperature_K: float | None, reference_K: float | None) -> np.ndarray:
    """What the embedding weights multiply: the free energy is quadratic in the electrons' T."""
    if reference_K is None:
        return np.ones(1)
    assert temperature_K is not None
    return (temperature_K / reference_K - 1) ** np.arange(3)


def entropy_powers(temperature_K: float, reference_K: float) -> np.ndarray:
    """Those that give TS, which is -T dF/dT."""
    ratio = temperature_K / reference_K
    return -ratio * np.array([0, 1, 2 * (ratio - 1)])
