"""A periodic configuration in atomic units, with its atoms grouped by element."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.units import Bohr
from vesin import NeighborList

from aimd_flows.engines.pyscf.method import Method
from aimd_flows.engines.pyscf.species import Species, load_species
from aimd_flows.errors import InputError

_COINCIDENT = 0.4  # bohr; far inside any bond


@dataclass(frozen=True)
class Group:
    """The atoms of one element, and the rows that they own in matrices over basis or projectors."""

    species: Species
    atoms: np.ndarray
    functions: slice
    projectors: slice


@dataclass
class Gradient:
    """Derivatives of an energy by positions (atoms, 3) and by strain (3, 3)."""

    positions: np.ndarray
    strain: np.ndarray

    @classmethod
    def zero(cls, atoms: int) -> Gradient:
        return cls(np.zeros((atoms, 3)), np.zeros((3, 3)))

    def __add__(self, other: Gradient) -> Gradient:
        return Gradient(self.positions + other.positions, self.strain + other.strain)


@dataclass(frozen=True)
class Pairs:
    """Atom pairs over all periodic images; vectors point from the first atom to the second."""

    first: np.ndarray
    second: np.ndarray
    vectors: np.ndarray
    distances: np.ndarray
    shifts: np.ndarray  # the cell that holds the second atom's image

    @classmethod
    def joined(cls, *parts: Pairs) -> Pairs:
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def where(self, keep: np.ndarray) -> Pairs:
        return Pairs(*(column[keep] for column in vars(self).values()))

    def gradient(self, by_vector: np.ndarray, atoms: int) -> Gradient:
        """Spread an energy's derivatives by each pair's vector (pairs, 3) over atoms and cell."""
        positions = [
            np.bincount(self.second, axis, atoms) - np.bincount(self.first, axis, atoms)
            for axis in by_vector.T
        ]
        return Gradient(np.array(positions, float).T, by_vector.T @ self.vectors)


class System:
    def __init__(self, atoms: Atoms, method: Method) -> None:
        self.cell = atoms.cell.array / Bohr
        self.fractional = atoms.get_scaled_positions(wrap=False) % 1.0
        self.size = len(atoms)
        self.groups: list[Group] = []
        self.functions = self.projectors = 0
        for symbol, basis in method.basis.items():
            species = load_species(symbol, basis, method.pseudo)
            members = np.flatnonzero(atoms.symbols == symbol)
            functions = self.functions + len(members) * species.functions
            projectors = self.projectors + len(members) * len(species.projector_coupling)
            rows = slice(self.functions, functions), slice(self.projectors, projectors)
            self.groups.append(Group(species, members, *rows))
            self.functions, self.projectors = functions, projectors

    @cached_property
    def charges(self) -> np.ndarray:
        charges = np.zeros(self.size)
        for group in self.groups:
            charges[group.atoms] = group.species.charge
        return charges

    @property
    def electrons(self) -> int:
        return round(self.charges.sum())

    def summed_by_atom(self, by_function: np.ndarray) -> np.ndarray:
        sums = np.empty((self.size, by_function.shape[1]))
        for group in self.groups:
            rows = by_function[group.functions]
            sums[group.atoms] = rows.reshape(len(group.atoms), -1, rows.shape[1]).sum(axis=1)
        return sums

    def stay_near(self, fractional: np.ndarray) -> None:
        """Take each atom's image nearest to these places. Another would change its Bloch phase."""
        self.fractional -= np.rint(self.fractional - fractional)

    def check(self) -> None:
        if not np.isfinite(self.fractional).all():
            raise InputError("atoms: the positions must be finite numbers.")
        close = self.pairs(_COINCIDENT)
        if close.distances.size:
            raise InputError(
                f"atoms: {close.first[0]} and {close.second[0]} (counting from 0) overlap, "
                f"{close.distances[0] * Bohr:.2f} Å apart. Remove one, or move them apart."
            )

    def pairs(self, reach: float) -> Pairs:
        """Each pair of distinct atoms or images closer than `reach`, once."""
        search = NeighborList(cutoff=reach, full_list=False, n_threads=1)
        first, second, vectors, distances, shifts = search.compute(
            self.fractional @ self.cell, self.cell, True, "ijDdS"
        )
        return Pairs(first.astype(int), second.astype(int), vectors, distances, shifts)
