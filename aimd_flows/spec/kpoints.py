"""The `kpts` setting of the DFT engines, and the points of the Brillouin zone that it stands for.

Points are in units of the cell's reciprocal vectors. A setting is stored as one of:

    None                                              the Γ point
    {"size": [4, 4, 4], "gamma": None}                a mesh; `gamma` as in ASE
    {"spacing_per_A": 0.2, "gamma": None, "volume_A3_per_atom": 20.0}
    {"point": "baldereschi"}
    {"points": [[0.25, 0.25, 0.25]], "weights": [1.0]}
"""

from collections.abc import Mapping
from math import isfinite, prod
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.dft.kpoints import monkhorst_pack
from ase.lattice import identify_lattice

from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import keyword, positive, suggestion

Sampling = dict[str, Any] | None

MOST_POINTS = 32**3
_FORMS = (
    "a mesh such as [4, 4, 4] or {size: [4, 4, 4], gamma: true}, a spacing such as "
    "{spacing: 0.2 1/A}, baldereschi, or {points: [[0.25, 0.25, 0.25]], weights: [1]}"
)
_KEYS = {
    "size": ("size", "gamma"),
    "spacing": ("spacing", "gamma"),
    "spacing_per_A": ("spacing_per_A", "gamma", "volume_A3_per_atom"),
    "point": ("point",),
    "points": ("points", "weights"),
}
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_DECIMALS = 9  # to which two points are the same
# In the reciprocal vectors of ASE's standard primitive cells. Baldereschi, PRB 7, 5212 (1973),
# has (1/4, 1/4, 1/4), (0.6223, 0.2953, 0) and (1/6, 1/6, 1/2) in 2π/a for the cubic lattices.
_MEAN_VALUE_POINTS = {
    "CUB": (0.25, 0.25, 0.25),
    "TET": (0.25, 0.25, 0.25),
    "ORC": (0.25, 0.25, 0.25),
    "FCC": (0.2953 / 2, 0.6223 / 2, (0.6223 + 0.2953) / 2),
    "BCC": (0.25, 0.25, -1 / 12),
}
_LATTICE_TOLERANCE = 1e-2


class KPoints(NamedTuple):
    """Points (n, 3), one for each pair k and -k, with weights that sum to one."""

    points: np.ndarray
    weights: np.ndarray

    @property
    def real(self) -> np.ndarray:
        """Which points are their own opposite, and so have real orbitals."""
        return np.array([is_real(point) for point in self.points])


def is_real(point: np.ndarray) -> bool:
    return bool(np.abs(2 * point - np.rint(2 * point)).max() < 10.0**-_DECIMALS)


def read_kpts(given: object) -> Sampling:
    """The stored form of a setting as typed, as given in Python, or as stored.

    Its errors do not name the field.
    """
    if given is None:
        return None
    if isinstance(given, str):
        return _from_text(given)
    if isinstance(given, Mapping):
        return _from_mapping({keyword(str(key)): value for key, value in given.items()})
    if isinstance(given, list | tuple | np.ndarray) and np.iterable(given) and len(given):
        if isinstance(given[0], list | tuple | np.ndarray):
            return _listed(given, None)
        if len(given) == 1 and isinstance(given[0], str):  # [4 4 4], with no commas
            return _from_text(given[0])
        return _mesh(given, None)
    raise InputError(f"{str(given)[:60]} will not do. Give {_FORMS}.")


def _words(text: str) -> list[str]:
    """Of a mesh as people write it: 4 4 4, 4x4x4 or (4, 4, 4)."""
    return keyword(text).translate(str.maketrans("x×*,()[]", " " * 8)).split()


def _from_text(text: str) -> Sampling:
    word = keyword(text)
    if word in ("gamma", "γ"):
        return None
    if word == "baldereschi":
        return {"point": word}
    if len(words := _words(text)) == 3 and all(part.isdecimal() for part in words):
        return _mesh(words, None)
    try:
        return {"spacing_per_A": positive(units.WAVE_VECTOR, text), "gamma": None}
    except InputError:
        raise InputError(f"{text[:60]!r} will not do. Give {_FORMS}.") from None


def _from_mapping(given: dict[str, Any]) -> Sampling:
    known = {key.lower(): key for keys in _KEYS.values() for key in keys}
    if unknown := [key for key in given if key not in known]:
        typed = ("size", "spacing", "gamma", "points", "weights")
        raise InputError(f"unknown key {unknown[0]!r}. {suggestion(unknown[0], typed)}")
    given = {known[key]: value for key, value in given.items() if value is not None}
    form = next((key for key in _KEYS if key in given), None)
    if form is None:
        raise InputError(f"it needs a size, a spacing or points. Give {_FORMS}.")
    if others := [key for key in given if key not in _KEYS[form]]:
        raise InputError(f"{others[0]} does not go with {form}. Remove one of them.")
    if form == "point":
        return _from_text(str(given["point"]))
    if form == "points":
        return _listed(given["points"], given.get("weights"))
    gamma = _truth(given.get("gamma"))
    if form == "size":
        return _mesh(given["size"], gamma)
    typed_spacing = given.get("spacing", f"{given.get('spacing_per_A')} 1/A")
    try:
        sampling = {"spacing_per_A": positive(units.WAVE_VECTOR, typed_spacing), "gamma": gamma}
    except InputError as error:
        raise InputError(f"{form}: {error}") from None
    if "volume_A3_per_atom" in given:
        volume = _numbers(given["volume_A3_per_atom"], "volume_A3_per_atom")
        if volume.ndim or not volume > 0:
            raise InputError("volume_A3_per_atom: give one number above zero.")
        sampling["volume_A3_per_atom"] = float(volume)
    return sampling


def _truth(given: object) -> bool | None:
    if given is None:
        return None
    if (word := keyword(str(given))) not in _TRUTHS:
        raise InputError(f"gamma: give true or false, not {given!r}.")
    return _TRUTHS[word]


def _numbers(given: object, what: str) -> np.ndarray:
    def number(value: object) -> float:
        above, slash, below = keyword(str(value)).replace("\u2212", "-").partition("/")
        result = float(above) / float(below) if slash else float(above)
        if not isfinite(result):
            raise ValueError
        return result

    try:
        return np.vectorize(number, otypes=[float])(np.array(given, dtype=object))
    except ValueError, ZeroDivisionError:
        raise InputError(f"{what}: expected numbers, not {str(given)[:60]}.") from None


def _mesh(given: object, gamma: bool | None) -> Sampling:
    size = _numbers(_words(given) if isinstance(given, str) else given, "size")
    if size.shape != (3,) or (size < 1).any() or (size != np.rint(size)).any():
        raise InputError(
            "a mesh is three whole numbers from 1 up, such as [4, 4, 4]. "
            "One point is written {points: [[0.25, 0.25, 0.25]]}."
        )
    counts = [int(count) for count in size]
    _refuse_too_many(counts)
    # One stored form for each mesh, so that equal models compare equal.
    if all(bool(count % 2) == gamma for count in counts):
        gamma = None
    return None if counts == [1, 1, 1] and gamma is None else {"size": counts, "gamma": gamma}


def _refuse_too_many(size: list[int]) -> None:
    if prod(size) > MOST_POINTS:
        raise InputError(
            f"a mesh of {_times(size)} has over {MOST_POINTS} points. Use a coarser one."
        )


def _listed(points: object, weights: object) -> Sampling:
    table = _numbers(points, "points")
    if table.ndim != 2 or table.shape[1] not in (3, 4) or not 0 < len(table) <= MOST_POINTS:
        raise InputError("points: give rows of three numbers, such as [[0.25, 0.25, 0.25]].")
    if len(table) == 1 and (table[0, :3] >= 1).all():
        raise InputError(
            "points: coordinates are fractions of the reciprocal vectors. "
            "A mesh has one pair of brackets, as in [4, 4, 4]."
        )
    if table.shape[1] == 4 and weights is not None:
        raise InputError("weights: the points have a fourth number already. Remove one of them.")
    if weights is not None:
        shares = _numbers(weights, "weights")
    else:
        shares = table[:, 3] if table.shape[1] == 4 else np.ones(len(table))
    if shares.shape != (len(table),) or not (shares > 0).all():
        raise InputError(f"weights: give {len(table)}, one for each point, all above zero.")
    return {"points": table[:, :3].tolist(), "weights": shares.tolist()}


def resolved_kpts(given: object, atoms: Atoms, field: str = "engine.kpts") -> Sampling:
    """The stored form for a campaign that starts from `atoms`.

    A spacing is held to their density, so that compression does not change the mesh.
    """
    try:
        sampling = read_kpts(given)
        if sampling is not None and "spacing_per_A" in sampling:
            sampling.setdefault("volume_A3_per_atom", units.tidy(atoms.cell.volume / len(atoms)))
        kpoints_of(sampling, atoms)
    except InputError as error:
        raise InputError(f"{field}: {error}") from None
    return sampling


def mesh_size(sampling: Sampling, atoms: Atoms) -> list[int] | None:
    """The points along each reciprocal vector, or None for a setting that is no mesh."""
    if sampling is None:
        return [1, 1, 1]
    if "spacing_per_A" not in sampling:
        return sampling.get("size")
    lengths_per_A = 2 * np.pi * atoms.cell.reciprocal().lengths()
    if volume := sampling.get("volume_A3_per_atom"):
        lengths_per_A *= np.cbrt(atoms.cell.volume / len(atoms) / volume)
    counts = np.ceil(np.minimum(lengths_per_A / sampling["spacing_per_A"], 1e6) - 1e-6)
    size = [max(1, int(count)) for count in counts]
    _refuse_too_many(size)
    return size


def kpoints_of(sampling: Sampling, atoms: Atoms) -> KPoints:
    """The points of a stored setting in this cell. Time reversal is the only symmetry used."""
    size, sampling = mesh_size(sampling, atoms), sampling or {}
    if size is not None:
        points = monkhorst_pack(size)
        if (gamma := sampling.get("gamma")) is not None:
            points += [0.5 / count if bool(count % 2) != gamma else 0.0 for count in size]
        return _paired(points, np.ones(len(points)))
    if "point" in sampling:
        return _paired(_mean_value_point(atoms)[None], np.ones(1))
    return _paired(np.array(sampling["points"]), np.array(sampling["weights"]))


def _mean_value_point(atoms: Atoms) -> np.ndarray:
    try:
        lattice, from_standard = identify_lattice(atoms.cell, eps=_LATTICE_TOLERANCE)
    except RuntimeError:
        lattice = None
    if lattice is None or lattice.name not in _MEAN_VALUE_POINTS:
        raise InputError(
            "baldereschi needs a cubic, fcc, bcc or other rectangular cell. "
            "Give a mesh such as [2, 2, 2], or the point itself under points."
        )
    return _MEAN_VALUE_POINTS[lattice.name] @ from_standard


def _paired(points: np.ndarray, weights: np.ndarray) -> KPoints:
    def name(point: np.ndarray) -> tuple[float, ...]:
        return tuple(np.round(np.round(point, _DECIMALS) % 1.0, _DECIMALS))

    firsts: dict[tuple[float, ...], np.ndarray] = {}
    shares: dict[tuple[float, ...], float] = {}
    for point, weight in zip(points, weights, strict=True):
        pair = min(name(point), name(-point))
        firsts.setdefault(pair, nearest_image(point))
        shares[pair] = shares.get(pair, 0.0) + weight
    return KPoints(np.array([*firsts.values()]), np.array([*shares.values()]) / weights.sum())


def nearest_image(point: np.ndarray) -> np.ndarray:
    """The equivalent point with each coordinate above -1/2 and at most 1/2."""
    if is_real(point):
        return np.rint(2 * point) % 2 / 2
    return point - np.ceil(point - 0.5)


def kpts_words(sampling: Sampling) -> str:
    """A stored setting as it would stand in a methods section."""
    if sampling is None:
        return "the Γ point"
    if "point" in sampling:
        return "Baldereschi's point"
    if "points" in sampling:
        count = len(sampling["points"])
        if count == 1:
            return f"the k-point ({', '.join(f'{x:g}' for x in sampling['points'][0])})"
        return f"{count} listed k-points"
    centring = {None: "Monkhorst-Pack", True: "Γ-centred", False: "Γ-avoiding"}[sampling["gamma"]]
    if "size" in sampling:
        return f"a {centring} mesh of {_times(sampling['size'])} k-points"
    words = f"a {centring} mesh of k-points at most {sampling['spacing_per_A']:g} Å⁻¹ apart"
    volume = sampling.get("volume_A3_per_atom")
    return f"{words} at {volume:.4g} Å³ an atom" if volume else words


def _times(size: list[int]) -> str:
    return " × ".join(map(str, size))
