"""Which format a file has, and which reader takes it."""

import re
from collections.abc import Iterator
from importlib import import_module
from typing import NamedTuple

from aimd_flows.errors import InputError
from aimd_flows.io.reading import Frame, Hints, Reading
from aimd_flows.io.text import NUMBER, bare_name, open_bytes, plain_file


class Format(NamedTuple):
    reader: str  # MODULE.FUNCTION, imported when a file needs it
    aliases: tuple[str, ...] = ()  # ASE's names among them
    content: str | None = None  # a pattern that the file's start matches
    suffixes: tuple[str, ...] = ()
    arguments: tuple[str, ...] = ()
    parses_lazily: bool = False  # whether it finds a frame's clock without parsing its atoms


_ROW = rf"[ \t]*(?:{NUMBER})[ \t]+(?:{NUMBER})[ \t]+(?:{NUMBER})"
_VASP_HEADER = rf".*\n[ \t]*[-+.\d].*\n(?:{_ROW}.*\n){{3}}(?:.*\n)?[ \t\d]+(?:[!#].*)?\n"
FORMATS = {
    "dcd": Format("binary.frames", ("cp2k-dcd",), r"(?s).{4}(.{4})?CORD", (".dcd",), ("DCD",)),
    "xtc": Format("binary.frames", (), r"\0\0\x07\xcb", (".xtc",), ("XTC",)),
    "trr": Format("binary.frames", (), r"\0\0\x07\xc9", (".trr",), ("TRR",)),
    "netcdf": Format("binary.frames", ("nc",), r"(?s)CDF[\1\2\5].*AMBER", (), ("Amber NetCDF",)),
    "traj": Format("other_programs.traj_frames", (), r"(- of Ulm|AFFormat)ASE-Trajectory"),
    "lammps-dump": Format(
        "lammps.dump_frames", ("lammps-dump-text", "lammpstrj"), r"\s*ITEM: ", (".lammpstrj",),
        parses_lazily=True,
    ),
    "vasprun": Format("vasp.vasprun_frames", ("vasp-xml",), r"(?s)\s*<.{0,200}<modeling>"),
    "outcar": Format("vasp.outcar_frames", ("vasp-out",), r"\s*vasp\.\d.*\n\s*executed on"),
    "xyz": Format(
        "xyz.frames", ("extxyz",), rf"\s*\d+[ \t]*\n.*\n[ \t]*\S+[ \t]{_ROW}", (".xyz", ".extxyz"),
        parses_lazily=True,
    ),
    "xdatcar": Format(
        "vasp.xdatcar_frames", ("vasp-xdatcar",), rf"{_VASP_HEADER}\s*Direct +config",
        parses_lazily=True,
    ),
    "poscar": Format(
        "vasp.poscar_frames", ("vasp", "contcar"), rf"{_VASP_HEADER}[ \t]*[SsDdCcKk]",
    ),
    "lammps-data": Format(
        "lammps.data_frames", (), r"(?sm)(?=.*^[ \t]*\d+\s+atoms\b).*\s(xlo\s+xhi|avec)\b",
        (".lmp",),
    ),
    "cif": Format("cif.frames", (), r"(\s*#.*\n)*\s*data_", (".cif",)),
    "gro": Format("gromacs_pdb.gro_frames", ("gromacs",), None, (".gro",), parses_lazily=True),
    "pdb": Format(
        "gromacs_pdb.pdb_frames", ("proteindatabank",), None, (".pdb",), parses_lazily=True
    ),
    "pw.x": Format("other_programs.pw_frames", ("espresso-out",)),
    "cp.x": Format("other_programs.cp_frames", (), None, (".pos",), parses_lazily=True),
    "castep-md": Format("other_programs.castep_frames", parses_lazily=True),
    "history": Format(
        "other_programs.history_frames", ("dlp-history",), r"(.*\n.*\n)?timestep( +\d+){4} ",
        parses_lazily=True,
    ),
}  # fmt: skip
_ALIASES = {alias: name for name, format in FORMATS.items() for alias in (name, *format.aliases)}


def _ase_reads(name: str) -> bool:
    from ase.io.formats import ioformats

    return name in ioformats and ioformats[name].can_read


def named_format(hints: Hints) -> str | None:
    if hints.format is None:
        return None
    name = hints.format.strip().lower()
    if name not in _ALIASES and not _ase_reads(name):
        raise InputError(
            f"{hints.option('format')}: {hints.format!r} is not known. Give one of "
            f"{', '.join(sorted(FORMATS))}, or ASE's name for another."
        )
    return _ALIASES.get(name, name)


def format_of(reading: Reading) -> str:
    """By the file's content, or else by its name."""
    from ase.io.formats import UnknownFileTypeError, filetype

    if reading.path.is_file():
        with open_bytes(reading) as file:
            start = file.read(8192).decode("latin-1").removeprefix("\xef\xbb\xbf")
        if not start.strip():
            raise EOFError("it is empty")
        start = re.sub(r"\r\n?", "\n", start)
        for name, format in FORMATS.items():
            if format.content and re.match(format.content, start):
                return name
        for name, format in FORMATS.items():
            if bare_name(reading.path).lower().endswith(format.suffixes):
                return name
    try:
        with plain_file(reading) as path:
            name = filetype(str(path))
    except UnknownFileTypeError:
        name = ""
    if not _ase_reads(name):
        raise ValueError("neither its name nor its content shows its format")
    return _ALIASES.get(name, name)


def parses_lazily(name: str) -> bool:
    return name in FORMATS and FORMATS[name].parses_lazily


def frames_in(reading: Reading, name: str) -> Iterator[Frame]:
    format = FORMATS.get(name, Format("other_programs.ase_frames", arguments=(name,)))
    module, function = format.reader.split(".")
    return getattr(import_module(f"aimd_flows.io.{module}"), function)(reading, *format.arguments)
