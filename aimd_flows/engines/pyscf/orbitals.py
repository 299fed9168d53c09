"""Orbitals on a grid: their density, and the action of a local potential on them.

A few at a time are made slab by slab, from their smooth and compact parts, and are used while they
are in the cache. None need be held on the whole grid.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import prod

import numpy as np

from aimd_flows.engines.pyscf.grid_basis import BlochBasis
from aimd_flows.engines.pyscf.kernels import (
    add_squares,
    add_to_coefficients,
    add_to_slab,
    add_to_values,
)
from aimd_flows.engines.pyscf.splitting import FIELDS_AT_A_TIME
from aimd_flows.engines.pyscf.system import Gradient
from aimd_flows.engines.pyscf.threads import chunks, parallel_map
from aimd_flows.simd import VECTOR_BYTES


class GridOrbitals:
    """The orbitals whose coefficients are the columns given.

    As many of their values as fit in `room`, an array of bytes, are held there after their first
    use, which saves making them again.
    """

    def __init__(
        self, basis: BlochBasis, coefficients: np.ndarray, room: np.ndarray | None = None
    ) -> None:
        self._basis, self._grid, self._real = basis, basis.whole.grid, basis.whole.real
        self._slabs = basis.whole.layout.slabs
        self._count, self._fields = coefficients.shape[1], 1 if basis.waves.real else 2
        # The kernels take whole vectors, so empty orbitals are added.
        width = self._count + -self._count % (VECTOR_BYTES // np.dtype(basis.smooth.dtype).itemsize)
        self._coefficients = np.zeros((len(coefficients), width), basis.smooth.dtype)
        self._coefficients[:, : self._count] = coefficients
        self._spectra = basis.smooth.expand(self._coefficients)
        self._products = np.empty(0)
        self._blocks = chunks(width, FIELDS_AT_A_TIME // self._fields)
        self._room = np.empty(0, np.uint8) if room is None else room
        self._kept: dict[int, np.ndarray] = {}

    def _blocks_with_planes(self) -> Iterator[tuple[slice, np.ndarray]]:
        """A few orbitals at a time, with space for their planes, which is made only once."""
        widest = self._basis.waves.empty_planes(self._fields * self._blocks[0].stop)
        for block in self._blocks:
            shape = *widest.shape[:-1], self._fields * (block.stop - block.start)
            yield block, widest.ravel()[: prod(shape)].reshape(shape)

    def _each_slab[T](
        self,
        block: slice,
        planes: np.ndarray,
        use: Callable[[int, np.ndarray], T],
        slabs: range | None = None,
    ) -> list[T]:
        """Call `use` with each slab's number and this block's values there, as (points, fields).

        It may write over that slab's `planes`.
        """
        slabs = slabs or range(len(self._slabs))
        if (kept := self._kept.get(block.start)) is not None:
            return parallel_map(
                lambda i: use(i, kept[self._slabs[i]].reshape(-1, kept.shape[-1])),
                slabs,
            )
        basis, compact = self._basis, self._compact(block)
        basis.waves.to_planes(np.ascontiguousarray(self._spectra[:, block]), out=planes)
        shape = *self._grid.mesh.shape, planes.shape[-1]
        whole = self._take_room(shape) if len(slabs) == len(self._slabs) else None

        def make(i: int) -> T:
            slab = self._slabs[i]
            values = basis.waves.to_points(planes[slab], None if whole is None else whole[slab])
            for (tiles, phases), own in zip(basis.tiles(i), compact, strict=True):
                add_to_slab(tiles.values, tiles.points, phases, tiles.atoms, values, own)
            return use(i, values)

        results = parallel_map(make, slabs)
        if whole is not None:
            self._kept[block.start] = whole
        return results

    def _take_room(self, shape: tuple[int, ...]) -> np.ndarray | None:
        size = prod(shape) * np.dtype(self._real).itemsize
        if size > len(self._room):
            return None
        taken, self._room = np.split(self._room, [size])
        return taken.view(self._real).reshape(shape)

    def _compact(self, block: slice) -> list[np.ndarray]:
        """For each element that has compact parts, coefficients as (atoms, functions, fields)."""
        fields = np.ascontiguousarray(self._coefficients[:, block]).view(self._real)
        return [
            fields[group.functions].reshape(len(group.atoms), group.species.functions, -1)
            for group in (spheres.group for spheres in self._basis.whole.spheres)
        ]

    def _by_field(self, by_orbital: np.ndarray, block: slice) -> np.ndarray:
        return self._padded(by_orbital)[block].repeat(self._fields)

    def _padded(self, by_orbital: np.ndarray) -> np.ndarray:
        padded = np.zeros(self._coefficients.shape[1], self._real)
        padded[: len(by_orbital)] = by_orbital
        return padded

    def density(self, occupations: np.ndarray) -> np.ndarray:
        """Orbitals beyond those with an occupation are empty."""
        density = np.zeros(self._grid.mesh.shape)

        def add(weights: np.ndarray, slab: int, values: np.ndarray) -> None:
            add_squares(values, weights, density[self._slabs[slab]].ravel())

        for block, planes in self._blocks_with_planes():
            self._each_slab(block, planes, partial(add, self._by_field(occupations, block)))
        return density

    def potential_columns(self, potential: np.ndarray) -> np.ndarray:
        """<φ|V|ψ>, shape (functions, orbitals)."""
        waves, weights = self._basis.waves, (potential * self._grid.point_volume).astype(self._real)
        self._products = np.empty_like(self._spectra)
        columns = np.zeros_like(self._coefficients)

        def multiply(planes: np.ndarray, slab: int, values: np.ndarray) -> list[np.ndarray]:
            here = weights[self._slabs[slab]].ravel()
            waves.from_points(values, here, out=planes[self._slabs[slab]])
            overlaps = []
            for tiles, phases in self._basis.tiles(slab):
                shape = len(tiles.present), tiles.values.shape[2], values.shape[1]
                own, atoms = np.zeros(shape, self._real), tiles.among_present
                add_to_coefficients(tiles.values, tiles.points, phases, atoms, values, here, own)
                overlaps.append(own.reshape(len(own), prod(shape[1:])))
            return overlaps

        for block, planes in self._blocks_with_planes():
            overlaps = self._each_slab(block, planes, partial(multiply, planes))
            for i, spheres in enumerate(self._basis.whole.spheres):
                total = spheres.over_slabs @ np.concatenate([of_slab[i] for of_slab in overlaps])
                rows = columns[spheres.group.functions, block]
                rows += total.view(self._coefficients.dtype).reshape(rows.shape)
            self._products[:, block] = waves.from_planes(planes)
        return (columns + self._basis.smooth.project(self._products))[:, : self._count]

    def smooth_gradient(self, occupations: np.ndarray) -> Gradient:
        """∫ V dρ as the smooth parts follow the atoms and the cell, for the last potential."""
        weighted = self._coefficients * self._padded(2 * occupations)
        return self._basis.smooth.gradient(weighted, self._products)

    def by_compact_values(
        self, potential: np.ndarray, occupations: np.ndarray, slabs: range
    ) -> np.ndarray:
        """The derivative of ∫ V ρ by each value of the compact parts in these slabs."""
        weights = (2 * potential * self._grid.point_volume).astype(self._real)
        total = self._basis.whole.zero_by_value(slabs)
        shares = self._basis.whole.by_slab(total, slabs)

        def add(coefficients: list[np.ndarray], slab: int, values: np.ndarray) -> None:
            here = weights[self._slabs[slab]].ravel()
            for i, (tiles, phases) in enumerate(self._basis.tiles(slab)):
                share, own = shares[i][slab], coefficients[i]
                add_to_values(share, tiles.points, phases, tiles.atoms, values, here, own)

        for block, planes in self._blocks_with_planes() if shares else []:
            weighted = [own * self._by_field(occupations, block) for own in self._compact(block)]
            self._each_slab(block, planes, partial(add, weighted), slabs)
        return total
