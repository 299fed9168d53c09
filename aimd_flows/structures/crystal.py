"""A crystal's conventional cell, from a named lattice or from a space group and its sites.

The symmetry operations of each setting come from gemmi's copy of the International Tables.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.geometry import cellpar_to_cell

from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.campaign import MOST_ATOMS
from aimd_flows.spec.structure import StructureBlock
from aimd_flows.structures.cells import formula_counts, formula_text, reduced

# Images of a site that are this close are one atom, whose coordinates were rounded.
_SAME_SITE_A = 0.05
_CLOSE_PACKED = math.sqrt(8 / 3)


class Lattice(NamedTuple):
    space_group: str
    formula: str  # an example, whose elements the sites name
    sites: Sequence[tuple[Any, ...]]  # a coordinate may be "u"
    c_over_a: float | None = None  # if c is not given
    u: float | None = None


LATTICES = {
    "sc": Lattice("Pm-3m", "Po", [("Po", 0, 0, 0)]),
    "bcc": Lattice("Im-3m", "W", [("W", 0, 0, 0)]),
    "fcc": Lattice("Fm-3m", "Cu", [("Cu", 0, 0, 0)]),
    "diamond": Lattice("Fd-3m:1", "C", [("C", 0, 0, 0)]),
    "bct": Lattice("I4/mmm", "In", [("In", 0, 0, 0)]),
    "beta-tin": Lattice("I41/amd:1", "Sn", [("Sn", 0, 0, 0)]),
    "hexagonal": Lattice("P6/mmm", "Si", [("Si", 0, 0, 0)]),
    "hcp": Lattice("P63/mmc", "Mg", [("Mg", 1 / 3, 2 / 3, 1 / 4)], _CLOSE_PACKED),
    "dhcp": Lattice(
        "P63/mmc", "La", [("La", 0, 0, 0), ("La", 1 / 3, 2 / 3, 1 / 4)], 2 * _CLOSE_PACKED
    ),
    "graphite": Lattice("P63/mmc", "C", [("C", 0, 0, 1 / 4), ("C", 1 / 3, 2 / 3, 1 / 4)]),
    "rocksalt": Lattice("Fm-3m", "NaCl", [("Na", 0, 0, 0), ("Cl", 1 / 2, 1 / 2, 1 / 2)]),
    "cesium-chloride": Lattice("Pm-3m", "CsCl", [("Cs", 0, 0, 0), ("Cl", 1 / 2, 1 / 2, 1 / 2)]),
    "zincblende": Lattice("F-43m", "ZnS", [("Zn", 0, 0, 0), ("S", 1 / 4, 1 / 4, 1 / 4)]),
    "wurtzite": Lattice(
        "P63mc", "ZnO", [("Zn", 1 / 3, 2 / 3, 0), ("O", 1 / 3, 2 / 3, "u")], _CLOSE_PACKED, 3 / 8
    ),
    "nickel-arsenide": Lattice("P63/mmc", "NiAs", [("Ni", 0, 0, 0), ("As", 1 / 3, 2 / 3, 1 / 4)]),
    "fluorite": Lattice("Fm-3m", "CaF2", [("Ca", 0, 0, 0), ("F", 1 / 4, 1 / 4, 1 / 4)]),
    "rutile": Lattice("P42/mnm", "TiO2", [("Ti", 0, 0, 0), ("O", "u", "u", 0)], u=0.305),
    "l12": Lattice("Pm-3m", "Cu3Au", [("Cu", 0, 1 / 2, 1 / 2), ("Au", 0, 0, 0)]),
    "perovskite": Lattice(
        "Pm-3m", "SrTiO3", [("Sr", 0, 0, 0), ("Ti", 1 / 2, 1 / 2, 1 / 2), ("O", 0, 1 / 2, 1 / 2)]
    ),
}
_OTHER_NAMES = {
    "simplecubic": "sc", "a1": "fcc", "a2": "bcc", "a3": "hcp", "a4": "diamond",
    "b1": "rocksalt", "nacl": "rocksalt", "halite": "rocksalt",
    "b2": "cesium-chloride", "cscl": "cesium-chloride", "caesiumchloride": "cesium-chloride",
    "b3": "zincblende", "sphalerite": "zincblende", "b4": "wurtzite", "nias": "nickel-arsenide",
    "antifluorite": "fluorite",
}  # fmt: skip


def crystal(block: StructureBlock) -> tuple[Atoms, list[str]]:
    """One conventional cell, with a along x and b in the xy plane, and notes on how it was read."""
    given = block.given_keys()
    notes: list[str] = []
    if block.lattice and block.formula and not {"space_group", "sites", "origin"} & set(given):
        atoms = _from_lattice(block, notes)
    elif block.space_group is not None and block.sites and not {"lattice", "u"} & set(given):
        group = _space_group(block, notes)
        atoms = _expanded(group, block.sites, _cell(block, group), notes)
        _require_formula(atoms, block.formula)
    else:
        raise InputError(
            "structure: a crystal takes either formula and lattice, as in {formula: Cu, "
            "lattice: fcc, a: 3.615 A}, or space_group and sites. Give one pair, with its keys."
        )
    return atoms, notes


def _from_lattice(block: StructureBlock, notes: list[str]) -> Atoms:
    import gemmi

    name = _lattice_name(block.lattice or "")
    lattice = LATTICES[name]
    elements = _elements_on_sites(block.formula or "", name)
    if block.u and lattice.u is None:
        raise InputError(f"structure.u: {name} has no free coordinate. Remove this key.")
    if block.u is None and lattice.u:
        notes.append(f"u is not given, so it is {lattice.u:g}.")
    if block.a_A and block.c_A is None and lattice.c_over_a:
        block = block.model_copy(update={"c_A": lattice.c_over_a * block.a_A})
        notes.append(f"c is not given, so c/a is the ideal {lattice.c_over_a:.4f}.")
    u = block.u or lattice.u
    sites = [
        (elements[example], *(u if x == "u" else x for x in coordinates))
        for example, *coordinates in lattice.sites
    ]
    group = gemmi.SpaceGroup(lattice.space_group)
    return _expanded(group, sites, _cell(block, group), notes)


def _lattice_name(typed: str) -> str:
    names = {name.replace("-", ""): name for name in LATTICES} | _OTHER_NAMES
    if name := names.get(re.sub(r"[-_ ]", "", typed)):
        return name
    raise InputError(
        f"structure.lattice: {typed!r} is not known. {suggestion(typed, LATTICES)} For any other "
        "crystal, give space_group and sites."
    )


def _elements_on_sites(formula: str, name: str) -> dict[str, str]:
    """By the example's elements. Those of equal number are matched in the order written."""

    def by_number(counts: Mapping[str, int]) -> list[str]:
        return sorted(counts, key=counts.__getitem__)

    own, example = formula_counts(formula), formula_counts(LATTICES[name].formula)
    if sorted(own.values()) != sorted(example.values()):
        raise InputError(
            f"structure.formula: {name} needs a formula like {LATTICES[name].formula}, not "
            f"{formula}. Choose another lattice, or give space_group and sites."
        )
    return dict(zip(by_number(example), by_number(own), strict=True))


def _space_group(block: StructureBlock, notes: list[str]) -> Any:
    """The gemmi.SpaceGroup in the setting that was meant. An origin is never guessed."""
    import gemmi

    typed = str(block.space_group).translate(str.maketrans("₁₂₃₄₅₆−", "123456-", "_"))
    symbol, _, choice = (part.strip() for part in typed.partition(":"))
    known = not symbol.isdigit() or (len(symbol) <= 3 and 1 <= int(symbol) <= 230)
    group = gemmi.find_spacegroup_by_name(symbol) if known and symbol.isascii() else None
    if group is None:
        raise InputError(
            f"structure.space_group: {typed[:40]!r} is not known. Give a number from 1 to 230, or "
            "a Hermann-Mauguin symbol such as Fm-3m, Pbnm or P21/c."
        )
    if block.origin and choice not in ("", str(block.origin)):
        raise InputError(f"structure.origin: {typed} names another. Remove one of them.")
    choice = choice.upper() or str(block.origin or "")
    if not choice and group.ext in ("1", "2"):
        raise InputError(
            f"structure.origin: {group.hm} has two origins, and the same sites give another "
            "crystal in each. Add origin: 1, or origin: 2 for the one at a centre of inversion."
        )
    if not choice and group.ext in ("H", "R"):
        choice = "H" if block.alpha_deg in (None, 90) else "R"
    settings = [x for x in gemmi.spacegroup_table_itb() if x.number == group.number]
    if choice:
        chosen = [x for x in settings if x.hm == group.hm and x.ext == choice]
        if not chosen:
            raise InputError(f"structure.space_group: {group.hm} has no setting {choice!r}.")
        group = chosen[0]
    if symbol.isdigit() and (others := [x.hm for x in settings if x.hm != group.hm]):
        notes.append(
            f"Space group {symbol} is read as {group.hm}. If the sites are for another setting, "
            f"such as {others[0]}, give its symbol."
        )
    return group


def _cell(block: StructureBlock, group: Any) -> np.ndarray:
    """Symmetry fixes some of the six parameters. The others must be given."""
    given = {
        "a": block.a_A, "b": block.b_A, "c": block.c_A,
        "alpha": block.alpha_deg, "beta": block.beta_deg, "gamma": block.gamma_deg,
    }  # fmt: skip
    system = "rhombohedral" if group.ext == "R" else group.crystal_system_str()
    right_angles = {"alpha": 90.0, "beta": 90.0, "gamma": 90.0}
    hexagonal = right_angles | {"b": block.a_A, "gamma": 120.0}
    by_system: dict[str, Mapping[str, float | None]] = {
        "cubic": right_angles | {"b": block.a_A, "c": block.a_A},
        "tetragonal": right_angles | {"b": block.a_A},
        "orthorhombic": right_angles,
        "hexagonal": hexagonal,
        "trigonal": hexagonal,
        "rhombohedral": dict.fromkeys(["b", "c"], block.a_A)
        | dict.fromkeys(["beta", "gamma"], block.alpha_deg),
        "monoclinic": {
            angle: 90.0
            for axis, angle in zip("abc", right_angles, strict=True)
            if axis != group.monoclinic_unique_axis()
        },
        "triclinic": {},
    }
    fixed, what = by_system[system], f"{block.lattice or group.xhm()} is {system}"
    free = [key for key in given if key not in fixed]
    if missing := [key for key in free if given[key] is None]:
        raise InputError(f"structure.{missing[0]}: {what}, so it needs {', '.join(free)}.")
    for key, value in fixed.items():
        if given[key] is not None and not math.isclose(given[key] or 0, value or 0, rel_tol=1e-6):
            raise InputError(
                f"structure.{key}: {what}, so {key} is {value:g}, not {given[key]:g}. Remove this "
                "key, or name the setting that the cell is in."
            )
    parameters = [fixed.get(key) or given[key] for key in given]
    cosines = np.cos(np.radians(np.array(parameters[3:], dtype=float)))
    if 1 - (cosines**2).sum() + 2 * cosines.prod() < 1e-6:
        raise InputError("structure.alpha: no cell has these three angles. Check them.")
    return cellpar_to_cell(parameters)


def _expanded(
    group: Any, sites: Sequence[tuple[Any, ...]], cell: np.ndarray, notes: list[str]
) -> Atoms:
    """Every image of every site, site by site."""
    operations = np.array([operation.float_seitz() for operation in group.operations()])
    symbols: list[str] = []
    fractions: list[np.ndarray] = []
    counted = []
    for element, *coordinates in sites:
        if element not in chemical_symbols[1:]:
            raise InputError(f"structure.sites: {element[:20]!r} is not a chemical symbol.")
        orbit = _orbit(np.array(coordinates, dtype=float), operations, cell)
        symbols += [element] * len(orbit)
        fractions += orbit
        counted.append(f"{len(orbit)} {element}")
        if len(symbols) > MOST_ATOMS:
            raise InputError(f"structure.sites: they make over {MOST_ATOMS} atoms. Give fewer.")
    notes.append(f"One cell of {group.xhm()} (No. {group.number}) holds {' + '.join(counted)}.")
    return Atoms(symbols, scaled_positions=fractions, cell=cell, pbc=True)


def _orbit(site: np.ndarray, operations: np.ndarray, cell: np.ndarray) -> list[np.ndarray]:
    def images(point: np.ndarray) -> np.ndarray:
        return operations[:, :3, :3] @ point + operations[:, :3, 3]

    def offsets(points: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset = (points - origin + 0.5) % 1 - 0.5
        return offset, np.linalg.norm(offset @ cell, axis=1) < _SAME_SITE_A

    # The mean of the images that coincide is the special position itself: 0.333 becomes 1/3.
    offset, same = offsets(images(site), site)
    remaining, orbit = images(site + offset[same].mean(axis=0)), []
    while len(remaining):
        orbit.append(remaining[0].round(14) % 1)
        remaining = remaining[~offsets(remaining, remaining[0])[1]]
    return orbit


def _require_formula(atoms: Atoms, formula: str | None) -> None:
    found = Counter(atoms.get_chemical_symbols())
    if formula and reduced(found) != formula_counts(formula):
        raise InputError(
            f"structure.sites: they make {formula_text(found)}, not {formula}. Check the space "
            "group's setting and origin, and give special positions to three decimals or more."
        )
