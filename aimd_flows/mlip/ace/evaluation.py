"""A potential's energy, forces and virial for one set of atoms, step after step."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms

from aimd_flows.mlip.ace.core import core_terms
from aimd_flows.mlip.ace.neighbours import NeighbourList
from aimd_flows.mlip.ace.network import Forward
from aimd_flows.mlip.ace.potential import ACEPotential, entropy_powers, powers
from aimd_flows.mlip.ace.threads import one_thread
from aimd_flows.mlip.dispersion import Dispersion
from aimd_flows.mlip.dispersion.term import DispersionTerm

_SKIN_A = 1.0
_BLOCK = 240  # atoms at a time, whose stages stay in the cache
# A pair or a cell that is this share closer or denser than any label adds 1 to the grade.
_CLOSER, _DENSER = 0.1, 0.04
_MOST_LENIENT = 3.0


class Evaluator:
    """Its other methods speak of the last positions that it was called with.

    Args:
        atoms: Only their elements and `pbc` count.
        temperature_K: The electrons', for a potential that depends on it.
        precision: Single is twice as fast, with errors of some µeV an atom.
        dispersion: A term to add, which the potential's labels left out.
    """

    def __init__(
        self,
        potential: ACEPotential,
        atoms: Atoms,
        temperature_K: float | None,
        precision: type[np.floating] = np.float64,
        dispersion: Dispersion | None = None,
    ) -> None:
        self._potential, self._temperature_K = potential, temperature_K
        self._numbers, self._networks = potential.numbers, potential.networks(precision)
        kinds, count = potential.kinds_of(atoms), len(potential.elements)
        self._list = NeighbourList(kinds, count, potential.cutoff_A, _SKIN_A, atoms.pbc)
        self._blocks = [
            (kind, centres[first : first + _BLOCK])
            for kind, centres in enumerate(np.flatnonzero(kinds == k) for k in range(count))
            for first in range(0, len(centres), _BLOCK)
        ]
        self._powers = powers(temperature_K, potential.reference_K)
        self._column = self._powers[:, None].astype(precision)
        self._zero_eV = float(potential.zeros_eV[kinds].sum())
        self._passes: Sequence[Forward] = ()
        self._is_bulk = bool(atoms.pbc.all())
        self._dispersion = DispersionTerm(dispersion, atoms) if dispersion else None

    @one_thread()
    def __call__(
        self, positions: np.ndarray, cell: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The free energy, the forces, and the derivative by a strain [3, 3]."""
        pairs = self._pairs = self._list.pairs(positions, cell)
        self._cell = cell
        core, gradients = core_terms(pairs, self._numbers, self._potential.radii)
        passes = []
        for kind, centres in self._blocks:
            network = self._networks[kind]
            passes.append(network.forward(pairs, centres))
            backward = network.backward(passes[-1], self._column)
            network.add_gradients(pairs, centres, backward, gradients)
        self._passes = passes
        energy = self._zero_eV + core.sum() + self._embedded(self._powers)
        forces, virial = pairs.forces(gradients), pairs.vectors.T @ gradients
        if self._dispersion:
            added = self._dispersion(positions, cell)
            energy, forces, virial = energy + added[0], forces + added[1], virial + added[2]
        return float(energy), forces, virial

    def entropy_term_eV(self) -> float:
        """The electrons' TS, which is 0 for a potential that does not depend on their T."""
        if self._potential.reference_K is None or self._temperature_K is None:
            return 0.0
        return self._embedded(entropy_powers(self._temperature_K, self._potential.reference_K))

    @one_thread()
    def whitened(self) -> list[np.ndarray]:
        """By element, [atoms, descriptors] in units in which the training set's sum is 1."""
        found = [np.zeros((0, len(x)), np.float32) for x in self._potential.whitening]
        for (kind, centres), forward in zip(self._blocks, self._passes, strict=True):
            own = self._potential.whitening[kind] @ forward.descriptors[:, : len(centres)]
            found[kind] = np.vstack([found[kind], own.T])
        return found

    def grade(self, leniency: float = 1.0) -> float:
        """The root of the highest leverage of an atom, which is at most 1 in the training set.

        It is higher for a pair that is closer than any there, or a cell that is denser. Those lie
        along directions that many labels share, and so have little leverage.

        Args:
            leniency: Divides the root, and in part what the density adds.
        """
        leverage = max(np.einsum("ad,ad->a", x, x).max(initial=0) for x in self.whitened())
        first, second = self._pairs.kinds[self._pairs.atoms.T]
        shares = np.linalg.norm(self._pairs.vectors, axis=1)
        closer = 1 - (shares / self._potential.closest_A[first, second]).min(initial=np.inf)
        denser = 0.0
        if self._is_bulk:
            per_A3 = len(self._pairs.kinds) / abs(np.linalg.det(self._cell))
            denser = (per_A3 / self._potential.densest_per_A3 - 1) / min(leniency, _MOST_LENIENT)
        beyond = max(closer / _CLOSER, denser / _DENSER)
        return float(max(np.sqrt(leverage) / leniency, 1 + beyond if beyond > 1e-6 else 0.0))

    def _embedded(self, factors: np.ndarray) -> float:
        total = 0.0
        for (kind, centres), forward in zip(self._blocks, self._passes, strict=True):
            sums = forward.embedded[:, : len(centres)].sum(axis=1, dtype=float)
            total += sums @ self._potential.weights[kind].embedding @ factors
        return float(total)
