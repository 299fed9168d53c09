"""Text files as people save them: in UTF-8, -16 or -32, marked or not, or in Windows-1252."""

import codecs
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from aimd_flows.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_OFFICE_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf")
_ODD_SPACES = str.maketrans(
    dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F], " ")
    | dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, *range(0x202A, 0x202F), 0x2060, 0xFEFF], "")
)
_FULLWIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 0x20}
_CODE_FENCE = re.compile(r"(```+|~~~+) ?\w*\s*")

#: Tells the user what was skipped or assumed.
Say = Callable[[str], None]


def say_nothing(message: str) -> None:
    pass


def typed_path(typed: str | Path) -> Path:
    """With `~` expanded. Path.expanduser would raise for a user who does not exist."""
    return Path(os.path.expanduser(typed))


def read_text(path: Path, kind: str, most_bytes: int, say: Say = say_nothing) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if len(data) > most_bytes:
        raise InputError(f"{path}: {kind} holds at most {most_bytes} bytes.")
    if data.startswith(_OFFICE_MARKS):
        raise InputError(
            f"{path}: this is a workbook, a document or an archive, but {kind} is plain text. "
            "Save it as text, or a sheet as CSV."
        )
    marked = _marked_encoding(data)
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
    if not marked and b"\0" not in data:
        with suppress(UnicodeDecodeError):
            text = data.decode("cp1252")
            say(f"{path}, line {line}, is not UTF-8, so the file was read as Windows-1252.")
            return text
    raise InputError(f"{path}, line {line}: not UTF-8 text. Save the file as UTF-8.")


@contextmanager
def new_file(path: Path, binary: bool = False) -> Iterator[IO[Any]]:
    """For a user's output. It replaces nothing, and is deleted if writing it fails."""
    try:
        file = path.open("xb") if binary else path.open("x", encoding="utf-8")
    except OSError as error:
        raise InputError(f"-o: {path}: {error.strerror}. Name a new file.") from None
    try:
        with file:
            yield file
    except BaseException:
        path.unlink()
        raise


def typed_lines(text: str) -> list[str]:
    """With ordinary spaces and nothing invisible. A Markdown code fence becomes a blank line."""
    lines = text.rstrip("\x1a").translate(_ODD_SPACES).splitlines()
    return ["" if _CODE_FENCE.fullmatch(line) else line for line in lines]


def halfwidth(text: str) -> str:
    """ASCII for what an East Asian keyboard types. Unlike NFKC, it does not turn 10³ into 103."""
    return text if text.isascii() else text.translate(_FULLWIDTH)


@contextmanager
def plain_copy(path: Path) -> Iterator[Path]:
    """For readers that know only bare UTF-8: a copy of the same name, or the file if it is fit."""
    encoding = None
    if path.is_file():
        with path.open("rb") as file:
            encoding = _marked_encoding(file.read(64))
    if encoding is None:
        yield path
        return
    with TemporaryDirectory() as folder:
        copy = Path(folder) / path.name
        with path.open(encoding=encoding) as old, copy.open("w", encoding="utf-8") as new:
            shutil.copyfileobj(old, new)
        yield copy


def _marked_encoding(data: bytes) -> str | None:
    """UTF-16 with no mark shows in the zeros between its ASCII letters."""
    if marked := next((name for name, marks in _MARKS.items() if data.startswith(marks)), None):
        return marked
    even, odd = data[0:16:2], data[1:16:2]
    for name, letters, zeros in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if zeros == bytes(8) and letters.isascii() and min(letters) >= ord("\t"):
            return name
    return None
