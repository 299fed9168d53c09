"""CIF. ASE parses it, and gemmi gives the operations of a space group in any setting."""

import io
import re
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import gemmi
import numpy as np
from ase import Atoms
from ase.io.cif import CIFBlock, parse_cif
from scipy.spatial import KDTree

from aimd_flows.errors import InputError
from aimd_flows.io import elements
from aimd_flows.io.reading import PARTLY_OCCUPIED, Frame, Reading
from aimd_flows.io.text import open_text

_SAME_SITE_A = 0.1  # allows for a third that is written as 0.333
_OPERATIONS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_HALL = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_NAME = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m")
_NUMBER = ("_space_group_it_number", "_symmetry_int_tables_number")
_ORIGIN = ("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
_SITE_NAME = ("_atom_site_type_symbol", "_atom_site_label")
_MULTIPLICITY = ("_atom_site_symmetry_multiplicity", "_atom_site_site_symmetry_multiplicity")


def frames(reading: Reading) -> Iterator[Frame]:
    with open_text(reading) as file:
        text = file.read().replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    text = text[found.start() :] if (found := re.search(r"(?im)^\s*data_", text)) else ""
    with warnings.catch_warnings(action="ignore"):
        blocks = list(parse_cif(io.StringIO(re.sub(r"(?m)^\s+$", "", text))))
    return (Frame(partial(_crystal, reading, block)) for block in blocks if _has_sites(block))


def _has_sites(block: CIFBlock) -> bool:
    places = _first(block, ("_atom_site_fract_x", "_atom_site_cartn_x"))
    names = _first(block, _SITE_NAME)
    return places is not None and names is not None and not set(names) <= {"?", "."}


def _first(block: CIFBlock, tags: tuple[str, ...]) -> Any:
    """Newer files have a full stop after the category."""
    values = {tag.replace(".", "_"): value for tag, value in block.items()}
    return next((values[tag] for tag in tags if values.get(tag, "?") not in ("?", ".", "")), None)


def _crystal(reading: Reading, block: CIFBlock) -> Atoms:
    sites, present = _sites(reading, block)
    if sites.cell.rank < 3:
        return sites
    counts = _first(block, _MULTIPLICITY)
    settings = _settings(reading, block)
    choices = [_expanded(sites, operations) for operations in settings]
    atoms = choices[0]
    if len(settings[0]) == 1 and len(atoms) == len(present) and not sites.has("masses"):
        # The same to the last digit as ASE's, whose time grows as the square of the atoms.
        sites.set_scaled_positions(sites.get_scaled_positions(wrap=False) % 1)
        return sites
    if len(choices) == 2:
        stated = _stated_count(block, np.array(counts, ndmin=1)[present] if counts else None)
        if stated == len(choices[1]) != len(choices[0]):
            atoms = choices[1]
            reading.assumed(f"its origin is choice 2, which gives the {stated} atoms it states.")
        elif stated != len(atoms) or len(atoms) == len(choices[1]):
            reading.warn(
                f"its space group has two origins, and it names neither. Choice 1 is taken, and "
                f"gives {len(atoms)} atoms. For choice 2, which gives {len(choices[1])}, end the "
                "group's name in :2."
            )
    # Where ASE finds the same crystal, its order of atoms and its last digits are kept, since
    # they decide whether a stored campaign resumes.
    try:
        with warnings.catch_warnings(action="ignore"):
            theirs = block.get_atoms()
    except Exception:
        return atoms
    theirs.info = {}
    return theirs if _same(atoms, theirs) else atoms


def _sites(reading: Reading, block: CIFBlock) -> tuple[Atoms, np.ndarray]:
    """The sites that hold an atom, and which of those listed they are."""
    names = _first(block, _SITE_NAME)
    if any(re.match(r"0?\.\d", str(name)) for name in names):  # as in 0.8Nb + 0.2Ti
        raise InputError(PARTLY_OCCUPIED)
    has_groups = any(re.fullmatch(r"[CNO]H\d?|H2O", str(x)) for x in block.get(_SITE_NAME[0], ()))
    # Without a site's number, or an ion's charge.
    names = ["O" if name == "H2O" else name for name in names]
    names = [re.sub(r"(?<=[A-Za-z])[^A-Za-z].*", "", str(x)) for x in np.array(names, ndmin=1)]
    form = "fract" if "_atom_site_fract_x" in block else "cartn"
    listed = np.array([block[f"_atom_site_{form}_{axis}"] for axis in "xyz"], dtype=object)
    places = np.where(listed == ".", 0, listed).astype(float).T.reshape(-1, 3)  # the ICSD's zero
    sites = Atoms(elements.by_name(reading, names), cell=block.get_cell(), pbc=True)
    sites.positions = places @ sites.cell if form == "fract" else places
    elements.set_deuterium_masses(sites, names)
    shares = np.array(block.get("_atom_site_occupancy", [1] * len(sites)), dtype=object, ndmin=1)
    shares = np.array([1 if share in ("?", ".") else share for share in shares], dtype=float)
    if ((shares > 0) & (shares < 0.999)).any():
        raise InputError(PARTLY_OCCUPIED)
    attached = np.array(block.get("_atom_site_attached_hydrogens", []), dtype=str, ndmin=1)
    if has_groups or set(attached) - {"0", ".", "?"}:
        reading.warn("it has hydrogen atoms with no positions, which are left out.")
    if not shares.all():
        reading.skipped(f"{(shares == 0).sum()} site(s) with an occupancy of zero.")
    return sites[shares > 0], shares > 0


def _settings(reading: Reading, block: CIFBlock) -> list[list[gemmi.Op]]:
    """The operations, or those of both origins if the file does not tell which it has."""
    if listed := _first(block, _OPERATIONS):
        return [[_operation(text) for text in np.array(listed, ndmin=1)]]
    if hall := _first(block, _HALL):
        return [list(gemmi.symops_from_hall(hall))]
    name, number = _first(block, _NAME), _first(block, _NUMBER)
    if name is None and number is None:
        reading.assumed("it names no space group, so it lists every atom.")
        return [[gemmi.Op("x,y,z")]]
    if name is None:
        name = gemmi.find_spacegroup_by_number(int(number)).hm
        reading.assumed(f"its space group, number {number}, is in the standard setting, {name}.")
    name = re.sub(r"[_()]", "", str(name)).strip()
    name = re.sub(r"\s*(?:O|origin choice )([12])$", r":\1", name, flags=re.IGNORECASE)
    name = re.sub(r"\s*Z$", ":2", re.sub(r"\s*S$", ":1", name))  # as the ICSD writes them
    cell = block.get_cell()
    alpha, _, gamma = cell.angles()
    group = gemmi.find_spacegroup_by_name(name, alpha, gamma)
    if group is None or (number is not None and int(number) != group.number):
        raise InputError(
            f"its space group {name!r} is not known, or not that of its number. List its "
            "symmetry operations."
        )
    groups = [group]
    if group.ext in "12" and ":" not in name:
        stated = str(_first(block, _ORIGIN))[0]
        origins = stated if stated in "12" else "12"
        groups = [gemmi.find_spacegroup_by_name(f"{group.hm}:{origin}") for origin in origins]
    if not gemmi.UnitCell(*cell.cellpar()).is_compatible_with_spacegroup(group, 0.01 * cell.volume):
        raise InputError(
            f"its cell does not have the symmetry of {group.xhm()}. Give the full name of its "
            "setting, or list its symmetry operations."
        )
    return [list(group.operations()) for group in groups]


def _operation(text: str) -> gemmi.Op:
    """gemmi wants fractions where some files have 0.5 or 0.3333."""
    text = re.sub(r"\d*\.\d+", lambda found: f"{round(24 * float(found[0]))}/24", str(text))
    return gemmi.Op(text)


def _expanded(sites: Atoms, operations: list[gemmi.Op]) -> Atoms:
    rotations = np.array([operation.rot for operation in operations]) / gemmi.Op.DEN
    shifts = np.array([operation.tran for operation in operations]) / gemmi.Op.DEN
    images = np.einsum("oij,sj->soi", rotations, sites.get_scaled_positions(False)) + shifts
    atoms = sites[np.repeat(np.arange(len(sites)), len(operations))]
    atoms.set_scaled_positions(images.reshape(-1, 3) % 1)
    first, second = _tree(atoms).query_pairs(_SAME_SITE_A, output_type="ndarray").T
    del atoms[np.unique(second[atoms.numbers[first] == atoms.numbers[second]])]
    return atoms


def _tree(atoms: Atoms) -> KDTree:
    """Distances in it are along the cell's axes, which is near enough for telling sites apart."""
    lengths = atoms.cell.lengths()
    return KDTree(atoms.get_scaled_positions() * lengths % lengths, boxsize=lengths)


def _same(ours: Atoms, theirs: Atoms) -> bool:
    if len(ours) != len(theirs):
        return False
    distances, nearest = _tree(theirs).query(_tree(ours).data)
    return bool(
        (distances < _SAME_SITE_A).all() and (theirs.numbers[nearest] == ours.numbers).all()
    )


def _stated_count(block: CIFBlock, multiplicities: np.ndarray | None) -> int | None:
    """The atoms in the cell, by the sites' multiplicities or by the formula."""
    if multiplicities is not None and multiplicities.dtype.kind in "if":
        return int(multiplicities.sum())
    formula, units = block.get("_chemical_formula_sum"), block.get("_cell_formula_units_z")
    if not isinstance(formula, str) or not isinstance(units, int):
        return None
    return round(units * sum(float(n or 1) for n in re.findall(r"[A-Z][a-z]?([\d.]*)", formula)))
