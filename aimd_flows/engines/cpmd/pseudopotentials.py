"""Pseudopotential files: from the user's library, or written from PySCF's GTH tables."""

import hashlib
import os
import re
from pathlib import Path
from typing import Annotated

from ase.data import atomic_numbers
from pydantic import Field, field_validator

from aimd_flows.errors import InputError
from aimd_flows.shipped import render_template
from aimd_flows.spec.campaign import Record
from aimd_flows.text_files import typed_path

LIBRARY_VARIABLES = ("CPMD_PP_LIBRARY_PATH", "PP_LIBRARY_PATH")
GTH = "gth"
# CPMD's name for each functional, and the code that a pseudopotential made for it carries.
FUNCTIONALS = {
    "lda": ("LDA", 900),
    "blyp": ("BLYP", 1312),
    "bp86": ("BP", 1111),
    "pbe": ("PBE", 1134),
}
CHANNELS = "SPDF"

_FILE_NAME = re.compile(r"\w[\w.+-]{0,39}", re.ASCII)  # CPMD keeps 40 characters
_PUBLISHED_CUTOFF_RY = {"P": 25.0, "C": 35.0}  # for Martins-Troullier files
_GTH_RESOLUTION = 8.0  # cutoff in Ry × (the smallest core radius in bohr)²


class Pseudopotential(Record):
    file: str
    sha256: str | None  # None: written from the GTH tables, not taken from a library
    numeric: bool
    valence: int
    lmax: Annotated[str, Field(pattern=f"^[{CHANNELS}]$")]
    cutoff_Ry: float | None  # one that suits it, if that is known

    @field_validator("file")
    @classmethod
    def _bare_name(cls, file: str) -> str:
        """It is joined to folders, and may come from somebody else's archive."""
        if not _FILE_NAME.fullmatch(file):
            raise ValueError(f"{file!r} is not the bare name of a file")
        return file


def library() -> Path | None:
    named = next(filter(None, map(os.environ.get, LIBRARY_VARIABLES)), None)
    return typed_path(named) if named else None


def choose(symbol: str, xc: str, file: str | None, lmax: str | None) -> Pseudopotential:
    """The file named, or else the library's for this element and functional, or else GTH."""
    folder = library()
    if (file or "").lower() == GTH or (file is None and folder is None):
        return _generated(symbol, xc)
    if folder is None or not folder.is_dir():
        raise InputError(
            f"engine.pseudopotentials: PP_LIBRARY_PATH is not {'a folder' if folder else 'set'}. "
            f"Set it to the folder that holds {file or 'your pseudopotentials'}."
        )
    path = folder / (file or _search(folder, symbol, xc))
    if not (_FILE_NAME.fullmatch(file or path.name) and path.is_file()):
        raise InputError(
            f"engine.pseudopotentials: there is no file {file!r} in {folder}. Give the bare name "
            "of one that is there, in at most 40 characters and with no spaces."
        )
    return _described(path, symbol, xc, lmax)


def contents(symbol: str, xc: str, pseudopotential: Pseudopotential) -> bytes:
    """The file itself. A library's must still be what the campaign was planned with."""
    if pseudopotential.sha256 is None:
        return _gth_text(symbol, xc).encode()
    folder, name = library(), pseudopotential.file
    if folder is None or not (folder / name).is_file():
        raise InputError(
            f"The pseudopotential {name} is missing: PP_LIBRARY_PATH is {folder or 'not set'}. "
            "Set it to the folder that holds the file."
        )
    data = (folder / name).read_bytes()
    if hashlib.sha256(data).hexdigest() != pseudopotential.sha256:
        raise InputError(
            f"The pseudopotential {folder / name} has changed since the campaign began. Put the "
            "old one back, or start anew under another name."
        )
    return data


def header_number(text: str, key: str) -> int | None:
    found = re.search(rf"^\s*{key}\s*=\s*(\d+)", text, re.MULTILINE)
    return int(found[1]) if found else None


def _search(folder: Path, symbol: str, xc: str) -> str:
    def suits(path: Path) -> bool:
        if not (_FILE_NAME.fullmatch(path.name) and path.is_file()):
            return False
        text = path.read_text(errors="replace")
        made_for = header_number(text, "Z"), header_number(text, "XC")
        return made_for == (atomic_numbers[symbol], FUNCTIONALS[xc][1])

    found = sorted(path.name for path in folder.glob(f"{symbol}[-_.]*") if suits(path))
    found = [name for name in found if "_MT_" in name] or found
    if len(found) == 1:
        return found[0]
    problem = f"several ({', '.join(found)})" if found else "no"
    raise InputError(
        f"engine.pseudopotentials: {folder} has {problem} pseudopotentials for {symbol} and {xc}. "
        f"Name one, as in {{{symbol}: FILE}}, or have one written with {{{symbol}: gth}}."
    )


def _described(path: Path, symbol: str, xc: str, lmax: str | None) -> Pseudopotential:
    data = path.read_bytes()
    text, where = data.decode(errors="replace"), f"engine.pseudopotentials: {path.name}"
    valence, code = header_number(text, "ZV"), header_number(text, "XC")
    potential = re.search(r"&POTENTIAL.*\n.*\n(.*)", text)
    if not (valence and potential and "NORMCONSERVING" in text):
        raise InputError(f"{where} is not a norm-conserving CPMD pseudopotential. Choose another.")
    if header_number(text, "Z") != atomic_numbers[symbol]:
        raise InputError(f"{where} is not for {symbol}. Choose one that is.")
    if code != FUNCTIONALS[xc][1]:
        made_for = next((name for name, (_, c) in FUNCTIONALS.items() if c == code), f"XC {code}")
        raise InputError(
            f"{where} was made for {made_for}, and the campaign uses {xc}. Choose a file made for "
            f"{xc}, or change engine.xc."
        )
    numeric = "NUMERIC" in text
    # By custom the local channel is the first that has no core electrons below it.
    usual = CHANNELS[sum(atomic_numbers[symbol] > closed for closed in (2, 10))]
    held = CHANNELS[: len(potential[1].split()) - 1] if numeric else CHANNELS
    if lmax and lmax not in held:
        raise InputError(f"{where} has no {lmax} channel. Give an lmax among {', '.join(held)}.")
    return Pseudopotential(
        file=path.name,
        sha256=hashlib.sha256(data).hexdigest(),
        numeric=numeric,
        valence=valence,
        lmax=lmax or (usual if usual in held else held[-1]),
        cutoff_Ry=_PUBLISHED_CUTOFF_RY.get(symbol) if re.search("Troui?ller", text) else None,
    )


def _generated(symbol: str, xc: str) -> Pseudopotential:
    from aimd_flows.engines.pyscf.tables import gth_potential

    table = gth_potential(symbol, xc)
    radius = min([table.local_radius, *(r for r, coupling in table.channels if len(coupling))])
    return Pseudopotential(
        file=f"{symbol}_GTH_{FUNCTIONALS[xc][0]}.psp",
        sha256=None,
        numeric=False,
        valence=sum(table.electrons_by_l),
        lmax=CHANNELS[max(len(table.channels) - 1, 0)],
        cutoff_Ry=10.0 * round(_GTH_RESOLUTION / radius**2 / 10),
    )


def _gth_text(symbol: str, xc: str) -> str:
    from aimd_flows.engines.pyscf.tables import gth_potential

    name, code = FUNCTIONALS[xc]
    return render_template(
        "cpmd/gth.psp.j2",
        symbol=symbol,
        number=atomic_numbers[symbol],
        functional=name,
        code=code,
        table=gth_potential(symbol, xc),
    )
