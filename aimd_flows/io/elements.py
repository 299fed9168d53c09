"""Which element each atom is, from a name, a type's number, a mass or the user."""

import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers, chemical_symbols
from ase.formula import Formula

from aimd_flows.errors import InputError
from aimd_flows.io.reading import Reading

_SYMBOLS = set(chemical_symbols[1:])
_SUPERHEAVY = set(chemical_symbols[104:])  # NH, OG and SG are not nihonium and the like
_ORGANIC = set("HCNOSP")
# The others are too short-lived to be meant, and some weigh the same as a stable one.
_WEIGHABLE = np.array([*range(1, 84), 90, 92, 93, 94])
_DEUTERIUM_AMU = 2.014102
_MOST_LISTED = 10**7
_SHOWN = 12


def parse_elements(text: str) -> list[str]:
    """Symbols, each perhaps with a count, as in `Ge,O`, `Ge32,O64` or `(OH2)64`."""
    symbols: list[str] = []
    for word in text.replace(",", " ").split():
        formula = Formula(word.capitalize() if word.capitalize() in _SYMBOLS else word)
        if sum(formula.count().values()) > _MOST_LISTED:
            raise ValueError(word)
        symbols.extend(formula)
    if not symbols or not set(symbols) <= _SYMBOLS:
        raise ValueError(text)
    return symbols


def unnamed(reading: Reading, count: int) -> np.ndarray:
    """Atomic numbers for a format that holds nothing but coordinates."""
    given, option = reading.hints.elements or (), reading.hints.option("elements")
    if len(given) not in (1, count):
        other = f", not {len(given)}" if given else ""
        raise InputError(
            f"it names no elements. Give {option}: one for all of its {count} atoms, or one for "
            f"each in order, as in Ge32,O64{other}."
        )
    return np.resize(_numbers(given), count)


def by_type(reading: Reading, types: np.ndarray, masses: np.ndarray | None = None) -> np.ndarray:
    """Atomic numbers for types that count from 1."""
    given, option = reading.hints.elements or (), reading.hints.option("elements")
    if len(given) == len(types) > types.max():
        return _numbers(given)
    kinds, first, inverse = np.unique(types, return_index=True, return_inverse=True)
    if len(given) >= kinds[-1] and kinds[0] > 0:
        symbols = [given[kind - 1] for kind in kinds]
        source = option
    elif not given and masses is not None and (weighed := _by_mass(masses[first])):
        symbols, source = weighed, "their masses"
    else:
        weights = "" if given or masses is None else " that their masses identify"
        raise InputError(
            f"it has {kinds[-1]} atom type(s) and no elements{weights}. Name them in order with "
            f"{option}, as in Ge,O."
        )
    reading.assumed(f"from {source}, the atom types are {_pairs(kinds.tolist(), symbols)}.")
    return _numbers(symbols)[inverse]


def by_name(
    reading: Reading, names: Sequence[str], residues: Sequence[str] | None = None
) -> np.ndarray:
    """Atomic numbers for names such as Si, SI, Si1, O_h or OW.

    `residues` is for the formats of biochemistry, in which CA is carbon unless it is an ion.
    """
    if reading.memo.get("names") != (names, residues):
        reading.memo["numbers"] = _by_name(reading, names, residues)
        reading.memo["names"] = names, residues
    return reading.memo["numbers"].copy()


def _by_name(reading: Reading, names: Sequence[str], residues: Sequence[str] | None) -> np.ndarray:
    given, option = reading.hints.elements, reading.hints.option("elements")
    kinds = list(dict.fromkeys(names))
    if all(kind.isdigit() for kind in kinds):
        return by_type(reading, np.array(names, dtype=int))
    if residues is None and all(map(_is_symbol, kinds)):
        if given and not {kind.capitalize() for kind in kinds} <= set(given):
            raise InputError(f"it names its own elements. Leave {option} out.")
        return _numbers([name.capitalize() for name in names])
    if given and len(given) == len(names):
        return _numbers(given)
    pairs = list(zip_longest(names, residues or ()))
    found: dict[tuple[str, str | None], str] = {}
    for name, residue in dict.fromkeys(pairs):
        symbol = element_of(name, residue)
        if given:
            symbol = given[kinds.index(name)] if len(given) == len(kinds) else None
        if symbol is None:
            fault = f"{option} has {len(given)} elements" if given else f"{name!r} is no element"
            raise InputError(
                f"{fault}. Give {option}: one for each of the {len(kinds)} name(s) "
                f"{', '.join(kinds[:_SHOWN])}, in that order, or one for each atom."
            )
        found[name, residue] = symbol
    meanings = dict.fromkeys((name.rstrip("0123456789+-"), x) for (name, _), x in found.items())
    if guessed := [(name, symbol) for name, symbol in meanings if name != symbol]:
        reading.assumed(f"the atoms' names mean {_pairs(*zip(*guessed, strict=True))}.")
    return _numbers([found[pair] for pair in pairs])


def _is_symbol(name: str) -> bool:
    return name in _SYMBOLS or name.capitalize() in _SYMBOLS - _SUPERHEAVY


def element_of(name: str, residue: str | None = None) -> str | None:
    if not (found := re.search("[A-Za-z]+", name)):
        return None
    letters = found[0]
    if letters == "D":
        return "H"
    organic = letters[0] if letters[0] in _ORGANIC else None
    in_molecule = residue is not None and not residue.upper().startswith(letters)
    if organic and in_molecule and letters.isupper() and letters not in ("CL", "SI"):
        return organic
    if _is_symbol(letters):
        return letters.capitalize()
    if len(letters) > 2 and residue is not None and not in_molecule:
        return None  # such as CHARMM's SOD, which is sodium
    return letters[:2] if letters[:2] in _SYMBOLS else organic


def stand_for_types(symbols: Iterable[str], types: np.ndarray) -> bool:
    """ASE makes hydrogen of type 1, helium of type 2 and so on, in files that it converts too."""
    return [atomic_numbers.get(symbol) for symbol in symbols] == types.tolist()


def set_deuterium_masses(atoms: Atoms, names: Iterable[str]) -> None:
    if 1 in atoms.numbers and not atoms.has("masses"):
        heavy = np.array([name.rstrip("0123456789") == "D" for name in names])
        if (heavy := heavy & (atoms.numbers == 1)).any():
            atoms.set_masses(np.where(heavy, _DEUTERIUM_AMU, atoms.get_masses()))


def set_isotope_masses(reading: Reading, atoms: Atoms, masses: np.ndarray) -> None:
    """Take a file's masses if they are more than roundings of the standard ones."""
    if not np.allclose(masses, atoms.get_masses(), rtol=0.01):
        atoms.set_masses(masses)
        reading.assumed("its own masses are used, which are not the standard ones.")


def are_placeholders(masses: np.ndarray) -> bool:
    """LAMMPS demands masses, so people who have no use for them write 1."""
    return np.allclose(masses, 1)


def _by_mass(masses: np.ndarray) -> list[str] | None:
    """None unless each mass is clearly that of one element."""
    distances = np.abs(atomic_masses[_WEIGHABLE] - masses[:, None])
    nearest, second = np.sort(distances, axis=1)[:, :2].T
    clear = (nearest < 0.01 + 0.005 * masses) & (3 * nearest < second)
    if are_placeholders(masses) or not clear.all():
        return None
    return [chemical_symbols[z] for z in _WEIGHABLE[distances.argmin(axis=1)]]


def _numbers(symbols: Sequence[str]) -> np.ndarray:
    return np.array([atomic_numbers[symbol] for symbol in symbols], dtype=int)


def _pairs(names: Sequence[object], symbols: Sequence[str]) -> str:
    pairs = [f"{name} = {symbol}" for name, symbol in zip(names, symbols, strict=True)]
    more = f" and {len(pairs) - _SHOWN} more" if len(pairs) > _SHOWN else ""
    return ", ".join(pairs[:_SHOWN]) + more
