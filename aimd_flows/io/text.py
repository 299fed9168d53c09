"""Files as they are found: compressed, in any encoding, and perhaps cut short."""

import bz2
import gzip
import io
import lzma
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np

from aimd_flows.io.reading import Reading
from aimd_flows.text_files import plain_copy

COMPRESSORS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_MAGIC = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]\d)")


def bare_name(path: Path) -> str:
    """Without the suffix of its compression."""
    return path.stem if path.suffix.lower() in COMPRESSORS else path.name


class _Unpacked(io.RawIOBase):
    """What a compressed stream holds, as far as it goes."""

    def __init__(self, stream: io.BufferedIOBase, reading: Reading) -> None:
        self._stream, self._reading = stream, reading

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return self._stream.readinto1(buffer)
        except EOFError:
            self._reading.skipped("its compressed data breaks off. What comes before is read.")
            return 0


def _compressor(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(8)
    return next((module for magic, module in _MAGIC.items() if start.startswith(magic)), None)


@contextmanager
def open_bytes(reading: Reading) -> Iterator[IO[bytes]]:
    if compressor := _compressor(reading.path):
        with compressor.open(reading.path) as stream:
            yield io.BufferedReader(_Unpacked(stream, reading), 1 << 16)
    else:
        with plain_copy(reading.path) as plain, plain.open("rb") as file:
            yield file


@contextmanager
def plain_file(reading: Reading) -> Iterator[Path]:
    """For a library that wants a name.

    An absolute one keeps ASE from taking it for standard input or a database's address.
    """
    if reading.path.is_dir() or _compressor(reading.path) is None:
        with plain_copy(reading.path.absolute()) as plain:
            yield plain
        return
    with TemporaryDirectory() as folder:
        copy = Path(folder) / bare_name(reading.path)
        with open_bytes(reading) as packed, copy.open("wb") as file:
            shutil.copyfileobj(packed, file)
        yield copy


class Lines:
    """A file's lines, of which some may be put back."""

    def __init__(self, file: Iterator[str]) -> None:
        self._file = file
        self._returned: list[str] = []

    def __iter__(self) -> Lines:
        return self

    def __next__(self) -> str:
        return self._returned.pop(0) if self._returned else next(self._file)

    def take(self, count: int) -> list[str]:
        taken, self._returned = self._returned[:count], self._returned[count:]
        return taken + list(islice(self._file, count - len(taken)))

    def put_back(self, lines: list[str]) -> None:
        self._returned = lines + self._returned

    def peek(self) -> str:
        self.put_back(line := self.take(1))
        return "".join(line)


@contextmanager
def open_text(reading: Reading) -> Iterator[IO[str]]:
    with open_bytes(reading) as file:
        # Only comments and titles hold anything but ASCII.
        yield io.TextIOWrapper(file, encoding="utf-8-sig", errors="replace")


def is_blank(line: str) -> bool:
    """A machine that crashed may leave zero bytes, and DOS ended a file with Ctrl-Z."""
    return not line.strip("\0\x1a").strip()


def is_truncated(rows: Sequence[str], count: int, model: Sequence[str]) -> bool:
    """Whether a frame lacks rows, or the end of its last one.

    Editors drop a final newline too, so that alone is no sign. The last number must also be
    shorter than those in `model`, the same rows of an earlier frame.
    """
    if len(rows) < count:
        return True
    if not rows or not model or rows[-1].endswith("\n"):
        return False
    words = rows[-1].split()
    if "\0" in rows[-1] or len(words) < len(model[-1].split()):
        return True
    return _decimals(words[-1]) < min(_decimals(row.split()[-1]) for row in model if row.strip())


def _decimals(word: str) -> int:
    return len(word) - word.index(".") if "." in word else 0


def plain_numbers(text: str) -> str:
    """With Fortran's exponents and a word processor's minus signs as Python knows them."""
    return _FORTRAN_EXPONENT.sub("e", text).replace("\N{MINUS SIGN}", "-")


def columns(rows: Sequence[str], count: int) -> np.ndarray:
    """The first numbers of each row. Fortran lets a negative one touch the one before it."""
    try:
        table = np.array([row.split()[:count] for row in rows], dtype=float)
    except ValueError:
        found = [re.findall(NUMBER, plain_numbers(row))[:count] for row in rows]
        for row, numbers in zip(rows, found, strict=True):
            if len(numbers) < count or re.search(r"\*|\d,\d|\.\d+\.", row):
                raise ValueError(f"{row.strip()!r} is not {count} numbers") from None
        table = np.array(found, dtype=float)
    if table.shape != (len(rows), count):
        raise ValueError(f"rows of {count} numbers were expected")
    return table
