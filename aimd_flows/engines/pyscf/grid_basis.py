"""A basis on a grid: its compact parts, which all k-points share, and its smooth ones at each."""

from collections.abc import Iterator
from math import ceil, prod

import numpy as np

from aimd_flows.engines.pyscf.bloch import BlochSums
from aimd_flows.engines.pyscf.mesh import Grid
from aimd_flows.engines.pyscf.spheres import Spheres, Stencil, Tiles
from aimd_flows.engines.pyscf.splitting import best_split
from aimd_flows.engines.pyscf.system import Gradient, System
from aimd_flows.engines.pyscf.threads import chunks
from aimd_flows.engines.pyscf.waves import Waves

_POINTS_IN_A_SLAB, _FEWEST_SLABS = 16384, 8
_GROUP_BYTES = 50e6


class Layout:
    """How a system's basis goes onto a mesh. It depends on the reference cell alone."""

    def __init__(
        self, system: System, grid: Grid, precision: type[np.floating], tail: float
    ) -> None:
        self._cell, self._shape, self._precision = grid.mesh.cell, grid.mesh.shape, precision
        self.split = best_split(system, self._cell, grid.mesh.cutoff_Ry, tail)
        planes = min(_POINTS_IN_A_SLAB // prod(self._shape[1:]), self._shape[0] // _FEWEST_SLABS)
        self.slabs = chunks(self._shape[0], max(1, planes))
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

    def at(self, point: np.ndarray, keep: bool = True) -> BlochBasis:
        """`keep` holds the point's waves for the configurations to come."""
        return BlochBasis(self, self.layout.waves(point, keep))

    def slab_groups(self) -> list[range]:
        """The slabs, in groups small enough to hold a second number for each compact value."""
        count = len(self.layout.slabs)
        size = sum(tiles.values.nbytes for spheres in self.spheres for tiles in spheres.tiles)
        step = ceil(count / max(1, ceil(size / _GROUP_BYTES)))
        return [range(count)[part] for part in chunks(count, step)]

    def zero_by_value(self, slabs: range) -> np.ndarray:
        """One number for each compact value in these slabs."""
        size = sum(spheres.tiles[slab].values.size for spheres in self.spheres for slab in slabs)
        return np.zeros(size, self.real)

    def by_slab(self, by_value: np.ndarray, slabs: range) -> list[dict[int, np.ndarray]]:
        """Views of such an array, for each element and slab, as (tiles, points, functions)."""
        views: list[dict[int, np.ndarray]] = [{} for _ in self.spheres]
        for own, spheres in zip(views, self.spheres, strict=True):
            for slab in slabs:
                values = spheres.tiles[slab].values
                own[slab] = by_value[: values.size].reshape(values.shape)
                by_value = by_value[values.size :]
        return views

    def gradient(self, by_value: np.ndarray, slabs: range) -> Gradient:
        """Through the compact parts, from a sum of `GridOrbitals.by_compact_values`."""
        total = Gradient.zero(self.system.size)
        for spheres, own in zip(self.spheres, self.by_slab(by_value, slabs), strict=True):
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
