"""The compact parts of the basis, on the grid points in a sphere around each atom.

Their cost grows with the atoms, not with the volume. A sphere is cut into tiles of equally many
points, each within one plane of the grid, so that a slab of planes is one batch of small products.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from aimd_flows.engines.pyscf.harmonics import solid_harmonic_gradients, solid_harmonics
from aimd_flows.engines.pyscf.splitting import SplitSpecies
from aimd_flows.engines.pyscf.system import Gradient, Group, System
from aimd_flows.engines.pyscf.threads import parallel_map
from aimd_flows.spec.kpoints import is_real

_TILES_IN_LARGEST_PLANE = 4
_SMALLEST_TILE = 32
_DECAY = 30.0  # Gaussians stay at exp(-_DECAY), short of denormal numbers, which are very slow


@dataclass(frozen=True)
class Stencil:
    """The points of a sphere, as steps from the grid point at its centre."""

    steps: np.ndarray  # (3, tiles, points)
    filler: np.ndarray  # (tiles, points)

    @classmethod
    def of(cls, cell: np.ndarray, shape: tuple[int, ...], radius: float) -> Stencil:
        step = cell / np.array(shape)[:, None]
        radius += 0.25 * np.linalg.norm(step, axis=1).max()  # the atom is off the centre
        reach = (radius * np.linalg.norm(np.linalg.inv(step), axis=0)).astype(int)
        box = np.stack(np.meshgrid(*(np.arange(-n, n + 1) for n in reach), indexing="ij"), -1)
        planes = [plane[np.linalg.norm(plane @ step, axis=-1) <= radius] for plane in box]
        planes = [plane for plane in planes if len(plane)]
        size = max(_SMALLEST_TILE, -(-max(map(len, planes)) // _TILES_IN_LARGEST_PLANE))
        steps = [np.pad(plane, ((0, -len(plane) % size), (0, 0)), "edge") for plane in planes]
        filler = [np.arange(len(s)) >= len(p) for s, p in zip(steps, planes, strict=True)]
        return cls(
            np.concatenate(steps).T.reshape(3, -1, size).astype(np.int32, order="C"),
            np.concatenate(filler).reshape(-1, size),
        )


@dataclass(frozen=True)
class Tiles:
    """Those of one element that lie in one slab."""

    atoms: np.ndarray  # of each tile, counted within the element
    of_stencil: np.ndarray
    values: np.ndarray  # (tiles, points, functions)
    points: np.ndarray  # (tiles, points), counted within the slab
    image: np.ndarray  # (tiles, points): a bit for each axis along which the cell's image is odd
    present: np.ndarray  # the atoms that have a tile here
    among_present: np.ndarray  # each tile's


class Spheres:
    """Of one element. They serve every k-point."""

    def __init__(
        self,
        system: System,
        group: Group,
        split: SplitSpecies,
        stencil: Stencil,
        shape: tuple[int, ...],
        slabs: list[slice],
        precision: type[np.floating],
    ) -> None:
        self.group, self._atoms, self._real = group, system.size, precision
        self._shape, self._stencil, self._shells = shape, stencil, split.compact
        self._exponents = np.unique(np.concatenate([s.exponents for s in self._shells]))
        self._contraction = np.zeros((len(self._shells), len(self._exponents)), precision)
        for row, shell in zip(self._contraction, self._shells, strict=True):
            np.add.at(row, np.searchsorted(self._exponents, shell.exponents), shell.coefficients)

        step = system.cell / np.array(shape)[:, None]
        places = system.fractional[group.atoms] * shape
        self._centres = np.rint(places).astype(np.int32)
        self._off_centre = ((places - self._centres) @ step).T.astype(precision)
        self._vectors = np.tensordot(step.T, stencil.steps, axes=1).astype(precision)
        planes = (self._centres[:, :1] + stencil.steps[0, :, 0]) % shape[0]
        self.tiles = parallel_map(
            lambda slab: self._tiles(
                slab, *np.nonzero((planes >= slab.start) & (planes < slab.stop))
            ),
            slabs,
        )
        present = np.concatenate([tiles.present for tiles in self.tiles])
        #: From the atoms present in each slab in turn, to the element's atoms.
        self.over_slabs = csc_array(
            (np.ones(len(present), precision), present, np.arange(len(present) + 1)),
            (len(group.atoms), len(present)),
        )

    def _tiles(self, slab: slice, atoms: np.ndarray, of_stencil: np.ndarray) -> Tiles:
        places = self._centres.T[:, atoms, None] + self._stencil.steps.take(of_stencil, axis=1)
        images = [place // np.int32(n) for place, n in zip(places, self._shape, strict=True)]
        x, y, z = (p - i * np.int32(n) for p, i, n in zip(places, images, self._shape, strict=True))
        points = ((x - slab.start) * self._shape[1] + y) * self._shape[2] + z
        image = (4 * (images[0] & 1) + 2 * (images[1] & 1) + (images[2] & 1)).astype(np.uint8)

        vectors, gaussians = self._gaussians(atoms, of_stencil)
        harmonics = {l: solid_harmonics(l, vectors.T) for l in {s.l for s in self._shells}}
        radial = self._contraction @ gaussians
        values = np.concatenate(
            [r * harmonics[s.l] for s, r in zip(self._shells, radial, strict=True)]
        )
        present, among_present = np.unique(atoms, return_inverse=True)
        return Tiles(
            atoms,
            of_stencil,
            np.ascontiguousarray(values.T).reshape(*points.shape, len(values)),
            points.astype(np.uint32, order="C"),
            image,
            present,
            among_present,
        )

    def _gaussians(self, atoms: np.ndarray, of_stencil: np.ndarray) -> tuple[np.ndarray, ...]:
        """Vectors from the atoms to the points (3, rows), and the primitives there."""
        vectors = (
            self._vectors.take(of_stencil, axis=1) - self._off_centre[:, atoms, None]
        ).reshape(3, -1)
        r2 = (vectors * vectors).sum(axis=0)
        gaussians = np.exp(np.maximum(np.outer(-self._exponents.astype(self._real), r2), -_DECAY))
        gaussians *= ~self._stencil.filler[of_stencil].ravel()
        return vectors, gaussians

    def gradient(self, by_value: dict[int, np.ndarray]) -> Gradient:
        """From the derivatives by some slabs' values, as (tiles, points, functions)."""
        parts = parallel_map(lambda i: self._gradient(self.tiles[i], by_value[i]), by_value)
        return sum(parts, Gradient.zero(self._atoms))

    def _gradient(self, tiles: Tiles, by_value: np.ndarray) -> Gradient:
        vectors, gaussians = self._gaussians(tiles.atoms, tiles.of_stencil)
        radial = self._contraction @ gaussians
        slopes = (-2 * self._exponents * self._contraction).astype(self._real) @ gaussians
        weights = np.ascontiguousarray(by_value.reshape(-1, by_value.shape[2]).T)
        starts = np.cumsum([0] + [shell.size for shell in self._shells])
        by_vector, outwards = np.zeros_like(vectors), np.zeros_like(vectors[0])
        for l in sorted({shell.l for shell in self._shells}):
            own = [
                (i, weights[starts[i] : starts[i + 1]])
                for i, shell in enumerate(self._shells)
                if shell.l == l
            ]
            outwards += (solid_harmonics(l, vectors.T) * sum(slopes[i] * w for i, w in own)).sum(0)
            if l:
                by_harmonic = sum(radial[i] * w for i, w in own)
                by_vector += (solid_harmonic_gradients(l, vectors.T) * by_harmonic).sum(axis=1)
        by_vector += outwards * vectors
        # Tile by tile, so that the long sums are in double precision.
        by_vector, vectors = (v.reshape(3, *tiles.points.shape) for v in (by_vector, vectors))
        result = Gradient.zero(self._atoms)
        np.subtract.at(
            result.positions, self.group.atoms[tiles.atoms], by_vector.sum(2, dtype=float).T
        )
        result.strain = (by_vector.swapaxes(0, 1) @ vectors.transpose(1, 2, 0)).sum(0, dtype=float)
        return result

    def phases(self, point: np.ndarray) -> Phases:
        return Phases(
            point, self._centres / self._shape, self._stencil.steps.T / self._shape, self._real
        )


class Phases:
    """Bloch's factor at each point of a tile, for the fields that `Waves` describes."""

    def __init__(
        self,
        point: np.ndarray,
        centres: np.ndarray,
        steps: np.ndarray,
        precision: type[np.floating],
    ) -> None:
        self._real = is_real(point)
        if self._real:
            images = np.indices((2, 2, 2)).reshape(3, -1)
            self._signs = np.cos(2 * np.pi * point @ images).astype(precision)
        else:
            dtype = np.result_type(precision, np.complex64)
            self._of_centre = np.exp(-2j * np.pi * centres @ point).astype(dtype)
            self._of_step = np.exp(-2j * np.pi * (steps @ point).T).astype(dtype, order="C")

    def on(self, tiles: Tiles) -> np.ndarray:
        if self._real:
            if self._signs.min() == 1:  # at Γ
                return np.ones(tiles.image.shape, self._signs.dtype)
            return self._signs.take(tiles.image)
        return self._of_step[tiles.of_stencil] * self._of_centre[tiles.atoms, None]
