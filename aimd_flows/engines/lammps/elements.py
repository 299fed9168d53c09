"""Whether a potential is for the atoms that it is given. LAMMPS knows them only as types."""

import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

from ase.data import chemical_symbols

from aimd_flows.engines.lammps import library
from aimd_flows.engines.lammps.settings import Settings

_SYMBOLS = frozenset(chemical_symbols[1:])
_HEAD_CHARACTERS = 200_000


class _Line(NamedTuple):
    text: str
    style: str  # within a hybrid, the one that the line is for
    types: list[str]
    arguments: list[str]


def mismatch(settings: Settings) -> str | None:
    """The first that pair_coeff or its files show, as a sentence."""
    return next(_mismatches(settings), None)


def _mismatches(settings: Settings) -> Iterator[str]:
    elements = settings.elements
    # A later line for a pair replaces an earlier one.
    by_pair: dict[tuple[str, frozenset[str]], tuple[str, list[str]]] = {}
    for line in (_parsed(text, settings.pair_style) for text in settings.pair_coeff):
        for symbol in line.types:
            if symbol in _SYMBOLS and symbol not in elements:
                yield f"`{line.text}` is for {symbol}, and the atoms are {', '.join(elements)}."
        if line.style in ("eam", "zbl", "table"):
            named = _pair_named(settings, line)
            for pair in product(*(_of_types(word, elements) for word in line.types)):
                if line.style != "eam" or len(set(pair)) == 1:  # eam mixes unlike pairs itself
                    by_pair[line.style, frozenset(pair)] = line.text, named
        elif line.types == ["*", "*"]:
            for fault in _list_faults(elements, line.arguments):
                yield f"`{line.text}` {fault}."
            for fault in _file_name_faults(settings, line.arguments):
                yield f"`{line.text}` {fault}."
    for (_, given), (text, named) in by_pair.items():
        if named and set(named) != given:
            atoms = " and ".join(sorted(given))
            yield f"`{text}` gives the {atoms} atoms the potential of {'-'.join(named)}."


def _parsed(text: str, pair_style: str) -> _Line:
    words, styles = text.split(), pair_style.split()
    types, arguments = words[:2], words[2:]
    if not (pair_style.startswith("hybrid") and arguments):
        return _Line(text, "".join(styles[:1]), types, arguments)
    numbered = styles.count(arguments[0]) > 1
    return _Line(text, arguments[0], types, arguments[2 if numbered else 1 :])


def _pair_named(settings: Settings, line: _Line) -> list[str]:
    """The elements in an eam file's header, zbl's atomic numbers or a table's keyword, if any."""
    if line.style == "eam":
        header = re.match(r".*\n\s*(\d+)\s", _text(settings, "".join(line.arguments[:1])))
        names = [_of_number(header[1])] if header else []
    elif line.style == "zbl":
        names = [_of_number(word) for word in line.arguments]
    else:
        keyword = re.fullmatch(r"(\w+)[-_](\w+)", "".join(line.arguments[1:2]))
        names = list(keyword.groups()) if keyword else []
    return names if set(names) <= _SYMBOLS else []


def _list_faults(elements: list[str], arguments: list[str]) -> Iterator[str]:
    """A many-body style ends with one of its file's names for each type."""
    symbols = [word for word in arguments if word in _SYMBOLS]
    only_file_and_symbols = symbols and symbols == arguments[1:]
    if only_file_and_symbols and len(symbols) != len(elements):
        yield f"names {', '.join(symbols)}, and must name one for each of {', '.join(elements)}"
    if len(arguments) < len(elements):
        return
    names = arguments[-len(elements) :]
    named = [_of_name(name, element) for name, element in zip(names, elements, strict=True)]
    for element, found in zip(elements, named, strict=True):
        if found in (None, element):
            continue
        fault = f"gives the {element} atoms the potential of {found}"
        if set(named) == set(elements):
            right = " ".join(names[named.index(element)] for element in elements)
            fault += f". Types are in alphabetical order here, so end it with `{right}`"
        yield fault


def _file_name_faults(settings: Settings, arguments: list[str]) -> Iterator[str]:
    """Some files name their one element nowhere inside, and LAMMPS takes any name for it."""
    for word in arguments:
        symbol = re.split(r"[._-]", word.rpartition("/")[2])[0]
        if symbol not in _SYMBOLS or symbol in settings.elements:
            continue
        text = _text(settings, word)
        if text and not re.search(rf"\b({'|'.join(settings.elements)})(?![a-z])", text):
            yield f"reads a file for {symbol}, and the atoms are {', '.join(settings.elements)}"


def _of_types(word: str, elements: list[str]) -> list[str]:
    """The elements of a type's symbol or number, or of a range such as 2*3 or *."""
    if word.isdecimal():
        return elements[int(word) - 1 : int(word)]
    if span := re.fullmatch(r"(\d*)\*(\d*)", word):
        return elements[int(span[1] or 1) - 1 : int(span[2] or len(elements))]
    return [word] if word in elements else []


def _of_name(name: str, expected: str) -> str | None:
    """Files vary a symbol, as in Si(B), Ni4, AlS or CU. Other names say nothing."""
    if name == "NULL" or re.search(r"[./]", name):
        return None
    if name.lower() == expected.lower():
        return expected
    symbol = re.match(r"[A-Z][a-z]*", name)
    return symbol[0] if symbol and symbol[0] in _SYMBOLS else None


def _of_number(word: str) -> str:
    whole = re.fullmatch(r"(\d+)(\.0*)?", word)
    if whole and 0 < int(whole[1]) < len(chemical_symbols):
        return chemical_symbols[int(whole[1])]
    return ""


def _text(settings: Settings, name: str) -> str:
    """The start of a potential file, or nothing if the word is not one."""
    if name in settings.files:
        return settings.files[name][:_HEAD_CHARACTERS]
    path = library.shipped_file(name) or Path(name)
    try:
        if path.is_file():
            with path.open(errors="replace") as file:
                return file.read(_HEAD_CHARACTERS)
    except OSError:
        pass  # LAMMPS will say so
    return ""
