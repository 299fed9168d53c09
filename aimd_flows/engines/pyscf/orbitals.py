"""Orbitals on a grid: their density, and the action of a local potential on them.

No orbital is ever held on the whole grid. A few at a time are made slab by slab, from their smooth
and compact parts, and are used while they are in the cache.
"""

from collections.abc import Iterator
from functools import partial
from math import prod

import numpy as np

from aimd_flows.engines.pyscf.bloch import BlochSums
from aimd_flows.engines.pyscf.mesh import Grid
from aimd_flows.engines.pyscf.spheres import Spheres, Stencil, Tiles
from aimd_flows.engines.pyscf.splitting import best_split
from aimd_flows.engines.pyscf.system import Gradient, System
from aimd_flows.engines.pyscf.threads import chunks, parallel_map
from aimd_flows.engines.pyscf.waves import Waves

FIELDS_AT_A_TIME = 48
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
        """Views of such an array, for each element and slab, as (tiles, functions, points)."""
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
        self.phases = [spheres.phases(waves.point) for spheres in basis.spheres]


class GridOrbitals:
    """The orbitals whose coefficients are the columns given."""

    def __init__(self, basis: BlochBasis, coefficients: np.ndarray) -> None:
        self._basis, self._grid, self._real = basis, basis.whole.grid, basis.whole.real
        self._slabs = range(len(basis.whole.layout.slabs))
        self._coefficients = np.ascontiguousarray(coefficients, basis.smooth.dtype)
        self._spectra = basis.smooth.expand(self._coefficients)
        self._products = np.empty(0)

    def _blocks(self) -> Iterator["_Block"]:
        count = self._coefficients.shape[1]
        fields = count if self._basis.waves.real else 2 * count
        blocks = -(-fields // FIELDS_AT_A_TIME)
        for columns in chunks(count, -(-count // blocks)):
            yield _Block(self._basis, columns, self._coefficients, self._spectra)

    def density(self, occupations: np.ndarray) -> np.ndarray:
        density = np.zeros(self._grid.mesh.shape)

        def add(block: _Block, slab: int) -> None:
            values = block.values(slab)
            weights = occupations[block.columns].astype(self._real)
            weights = weights.repeat(values.shape[1] // len(weights))
            planes = density[self._basis.whole.layout.slabs[slab]]
            planes += (np.square(values, out=values) @ weights).reshape(planes.shape)

        for block in self._blocks():
            parallel_map(partial(add, block), self._slabs)
        return density

    def potential_columns(self, potential: np.ndarray) -> np.ndarray:
        """<φ|V|ψ>, shape (functions, orbitals)."""
        weights = (potential * self._grid.point_volume).astype(self._real)
        self._products = np.empty_like(self._spectra)
        columns = np.zeros(self._coefficients.shape, np.result_type(self._spectra, float))
        for block in self._blocks():
            compact = parallel_map(partial(block.multiply, weights), self._slabs)
            for i, spheres in enumerate(self._basis.whole.spheres):
                total = np.sum([of_slab[i] for of_slab in compact], axis=0, dtype=float)
                rows = columns[spheres.group.functions, block.columns]
                rows += total.view(columns.dtype).reshape(rows.shape)
            self._products[:, block.columns] = self._basis.waves.from_planes(block.planes)
        return columns + self._basis.smooth.project(self._products)

    def smooth_gradient(self, occupations: np.ndarray) -> Gradient:
        """∫ V dρ as the smooth parts follow the atoms and the cell, for the last potential."""
        weighted = self._coefficients * (2 * occupations).astype(self._real)
        return self._basis.smooth.gradient(weighted, self._products)

    def by_compact_values(self, potential: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        """The derivative of ∫ V ρ by each value of the compact parts."""
        weights = (2 * potential * self._grid.point_volume).astype(self._real)
        total = self._basis.whole.zero_by_value()
        shares = self._basis.whole.by_slab(total)

        def add(block: _Block, slab: int) -> None:
            filling = occupations[block.columns].astype(self._real)
            for i, (tiles, felt) in enumerate(block.on_tiles(block.weighted(weights, slab), slab)):
                weighted = block.compact[i][tiles.atoms]
                weighted *= filling.repeat(weighted.shape[-1] // len(filling))
                shares[i][slab] += weighted @ felt.mT

        for block in self._blocks():
            parallel_map(partial(add, block), self._slabs)
        return total


class _Block:
    """A few orbitals, as real fields."""

    def __init__(
        self, basis: BlochBasis, columns: slice, coefficients: np.ndarray, spectra: np.ndarray
    ) -> None:
        self._basis, self._slabs, self.columns = basis, basis.whole.layout.slabs, columns
        self.planes = basis.waves.to_planes(np.ascontiguousarray(spectra[:, columns]))
        fields = np.ascontiguousarray(coefficients[:, columns]).view(basis.whole.real)
        #: For each element, coefficients as (atoms, functions, fields).
        self.compact = [
            fields[group.functions].reshape(len(group.atoms), group.species.functions, -1)
            for group in (spheres.group for spheres in basis.whole.spheres)
        ]

    def values(self, slab: int) -> np.ndarray:
        """(points, fields)."""
        basis = self._basis
        values = basis.waves.to_points(self.planes[self._slabs[slab]])
        for spheres, phases, own in zip(
            basis.whole.spheres, basis.phases, self.compact, strict=True
        ):
            tiles = spheres.tiles[slab]
            local = tiles.values @ own[tiles.atoms]
            phases.apply(tiles, local)
            values += tiles.to_slab @ local.reshape(-1, values.shape[1])
        return values

    def weighted(self, weights: np.ndarray, slab: int) -> np.ndarray:
        values = self.values(slab)
        values *= weights[self._slabs[slab]].reshape(-1, 1)
        return values

    def on_tiles(self, values: np.ndarray, slab: int) -> Iterator[tuple[Tiles, np.ndarray]]:
        """For each element, a slab's values as its atoms see them: (tiles, points, fields)."""
        for spheres, phases in zip(self._basis.whole.spheres, self._basis.phases, strict=True):
            tiles = spheres.tiles[slab]
            local = values.take(tiles.points, axis=0, mode="clip")
            phases.apply(tiles, local, conjugate=True)
            yield tiles, local

    def multiply(self, weights: np.ndarray, slab: int) -> list[np.ndarray]:
        """Put the smooth part of weights × ψ in the place of this slab's planes.

        Returns its overlaps with each element's compact parts, as (atoms, functions × fields).
        """
        values = self.weighted(weights, slab)
        self._basis.waves.from_points(values, out=self.planes[self._slabs[slab]])
        overlaps = []
        for tiles, felt in self.on_tiles(values, slab):
            by_tile = tiles.values.mT @ felt
            overlaps.append(tiles.to_atoms @ by_tile.reshape(-1, prod(by_tile.shape[1:])))
        return overlaps
