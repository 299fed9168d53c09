"""Orbitals on a grid: their density, and the action of a local potential on them.

A few at a time are made slab by slab, from their smooth and compact parts, and are used while they
are in the cache. None need be held on the whole grid.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import prod
from typing import TypeVar

import numpy as np

from aimd_flows.engines.pyscf.bloch import BlochSums
from aimd_flows.engines.pyscf.kernels import add_to_coefficients, add_to_slab, add_to_values
from aimd_flows.engines.pyscf.mesh import Grid
from aimd_flows.engines.pyscf.spheres import Spheres, Stencil, Tiles
from aimd_flows.engines.pyscf.splitting import FIELDS_AT_A_TIME, best_split
from aimd_flows.engines.pyscf.system import Gradient, System
from aimd_flows.engines.pyscf.threads import chunks, parallel_map
from aimd_flows.engines.pyscf.waves import Waves

T = TypeVar("T")
# BLAS takes thin products twice as fast at a multiple of this width, so empty orbitals are added.
_ROUND_FIELDS = 24
_POINTS_IN_A_SLAB = 4096


class Layout:
    """How a system's basis goes onto a mesh. It depends on the reference cell alone."""

    def __init__(
        self, system: System, grid: Grid, precision: type[np.floating], tail: float
    ) -> None:
        self._cell, self._shape, self._precision = grid.mesh.cell, grid.mesh.shape, precision
        self.split = best_split(system, self._cell, self._shape, tail)
        self.slabs = chunks(self._shape[0], max(1, _POINTS_IN_A_SLAB // prod(self._shape[1:])))
        self.stencils = [
            Stencil.of(self._cell, self._shape, part.radius) if part.radius else None
            for part in self.split.species
        ]
        self._waves: dict[bytes, Waves] = {}

    def waves(self, point: np.ndarray, keep: bool) -> Waves:
        waves = self._waves.get(point.tobytes())
        if waves is None:
            waves = Waves(self._cell, self.split.cutoff_Ry, point, self._shape, self._precision)
        if keep:
            self._waves[point.tobytes()] = waves
        return waves


class GridBasis:
    """The basis of one configuration on a grid, with `tail` of each function's norm left out."""

    def __init__(
        self, system: System, grid: Grid, precision: type[np.floating], tail: float
    ) -> None:
        self.system, self.grid, self.real = system, grid, precision
        key = precision, tail, *(group.species for group in system.groups), system.size
        if key not in grid.mesh.layouts:
            grid.mesh.layouts[key] = Layout(system, grid, precision, tail)
        layout = self.layout = grid.mesh.layouts[key]
        parts = zip(system.groups, layout.split.species, layout.stencils, strict=True)
        self.spheres = [
            Spheres(system, group, part, stencil, grid.mesh.shape, layout.slabs, precision)
            for group, part, stencil in parts
            if stencil is not None
        ]

    def at(self, point: np.ndarray, keep: bool = True) -> "BlochBasis":
        """`keep` holds the point's waves for the configurations to come."""
        return BlochBasis(self, self.layout.waves(point, keep))

    def zero_by_value(self) -> np.ndarray:
        """One number for each compact value."""
        return np.zeros(sum(prod(spheres.shape) for spheres in self.spheres), self.real)

    def by_slab(self, by_value: np.ndarray) -> list[list[np.ndarray]]:
        """Views of such an array, for each element and slab, as (tiles, points, functions)."""
        views, start = [], 0
        for spheres in self.spheres:
            own = by_value[start : start + prod(spheres.shape)].reshape(spheres.shape)
            views.append(
                np.split(own, np.cumsum([len(t.atoms) for t in spheres.tiles[:-1]], dtype=int))
            )
            start += own.size
        return views

    def gradient(self, by_value: np.ndarray) -> Gradient:
        """Through the compact parts, from a sum of `GridOrbitals.by_compact_values`."""
        total = Gradient.zero(self.system.size)
        for spheres, own in zip(self.spheres, self.by_slab(by_value), strict=True):
            total += spheres.gradient(own)
        return total


class BlochBasis:
    """A `GridBasis` at one k-point."""

    def __init__(self, basis: GridBasis, waves: Waves) -> None:
        self.whole, self.waves = basis, waves
        self.smooth = BlochSums(basis.system, basis.layout.split, waves)
        self._phases = [spheres.phases(waves.point) for spheres in basis.spheres]

    def tiles(self, slab: int) -> Iterator[tuple[Tiles, np.ndarray]]:
        """Each element's tiles in this slab, with the Bloch factors of their points."""
        for spheres, phases in zip(self.whole.spheres, self._phases, strict=True):
            yield spheres.tiles[slab], phases.on(spheres.tiles[slab])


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
        spare = -self._count % (_ROUND_FIELDS // self._fields)
        width = self._count + spare if 2 * spare <= self._count else self._count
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

    def _each_slab(
        self, block: slice, planes: np.ndarray, use: Callable[[int, np.ndarray], T]
    ) -> list[T]:
        """Call `use` with each slab's number and this block's values there, as (points, fields).

        It may write over that slab's `planes`.
        """
        if (kept := self._kept.get(block.start)) is not None:
            return parallel_map(
                lambda i: use(i, kept[self._slabs[i]].reshape(-1, kept.shape[-1])),
                range(len(self._slabs)),
            )
        basis, compact = self._basis, self._compact(block)
        basis.waves.to_planes(np.ascontiguousarray(self._spectra[:, block]), out=planes)
        whole = self._take_room((*self._grid.mesh.shape, planes.shape[-1]))

        def make(i: int) -> T:
            slab = self._slabs[i]
            values = basis.waves.to_points(planes[slab], None if whole is None else whole[slab])
            for (tiles, phases), own in zip(basis.tiles(i), compact, strict=True):
                add_to_slab(
                    tiles.values, tiles.points, phases, tiles.atoms, values.view(phases.dtype), own
                )
            return use(i, values)

        results = parallel_map(make, range(len(self._slabs)))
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
            part = density[self._slabs[slab]]
            part += (np.square(values) @ weights).reshape(part.shape)

        for block, planes in self._blocks_with_planes():
            self._each_slab(block, planes, partial(add, self._by_field(occupations, block)))
        return density

    def potential_columns(self, potential: np.ndarray) -> np.ndarray:
        """<φ|V|ψ>, shape (functions, orbitals)."""
        waves, weights = self._basis.waves, (potential * self._grid.point_volume).astype(self._real)
        self._products = np.empty_like(self._spectra)
        columns = np.zeros_like(self._coefficients)

        def multiply(planes: np.ndarray, slab: int, values: np.ndarray) -> list[np.ndarray]:
            products = values * weights[self._slabs[slab]].reshape(-1, 1)
            waves.from_points(products, out=planes[self._slabs[slab]])
            overlaps = []
            for tiles, phases in self._basis.tiles(slab):
                own = np.zeros(
                    (len(tiles.present), tiles.values.shape[2], values.shape[1]), self._real
                )
                add_to_coefficients(
                    tiles.values,
                    tiles.points,
                    phases,
                    tiles.among_present,
                    products.view(phases.dtype),
                    own,
                )
                overlaps.append(own.reshape(len(own), prod(own.shape[1:])))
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

    def by_compact_values(self, potential: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        """The derivative of ∫ V ρ by each value of the compact parts."""
        weights = (2 * potential * self._grid.point_volume).astype(self._real)
        total = self._basis.whole.zero_by_value()
        shares = self._basis.whole.by_slab(total)

        def add(coefficients: list[np.ndarray], slab: int, values: np.ndarray) -> None:
            for i, (tiles, phases) in enumerate(self._basis.tiles(slab)):
                phases *= weights[self._slabs[slab]].take(tiles.points)
                add_to_values(
                    shares[i][slab],
                    tiles.points,
                    phases,
                    tiles.atoms,
                    values.view(phases.dtype),
                    coefficients[i],
                )

        for block, planes in self._blocks_with_planes() if shares else []:
            weighted = [own * self._by_field(occupations, block) for own in self._compact(block)]
            self._each_slab(block, planes, partial(add, weighted))
        return total
