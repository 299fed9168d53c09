"""Text files as people save them: with or without a byte-order mark, in UTF-8, -16 or -32."""

import codecs
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from aimd_flows.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def typed_path(typed: str | Path) -> Path:
    """With `~` expanded. Path.expanduser would raise for a user who does not exist."""
    return Path(os.path.expanduser(typed))


def read_text(path: Path, kind: str, most_bytes: int) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if len(data) > most_bytes:
        raise InputError(f"{path}: {kind} holds at most {most_bytes} bytes.")
    try:
        return data.decode(_marked_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save the file as UTF-8.") from None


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
