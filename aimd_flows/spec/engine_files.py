"""The files of an engine, such as a potential: `engine["files"]`, by the name that it uses.

In a spec that is ready to run, each value is the file's text. In a stored spec it is a reference,
`sha256:DIGEST`, to the one copy in the campaign's folder.
"""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from typing import Any

_REFERENCE = re.compile(r"sha256:([0-9a-f]{64})")
_SHORT_DIGEST = re.compile(r"content [0-9a-f]{12}")


def is_reference(value: str) -> bool:
    return _REFERENCE.fullmatch(value) is not None


def digest(value: str) -> str:
    """The SHA-256 of a file, given as its text or as a reference."""
    if found := _REFERENCE.fullmatch(value):
        return found[1]
    return hashlib.sha256(value.encode(errors="surrogateescape")).hexdigest()


def reference(value: str) -> str:
    return f"sha256:{digest(value)}"


def short_digest(value: str) -> str:
    """How a file is shown and compared, whichever form it is in."""
    return value if _SHORT_DIGEST.fullmatch(value) else f"content {digest(value)[:12]}"


def engines_in(spec: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The settings of every engine in a dumped spec, with its earlier ones and their teachers."""
    for part in (
        spec,
        spec.get("prepare") or {},
        *spec.get("earlier", ()),
        *spec.get("studies", ()),
    ):
        engine = part.get("engine")
        while engine:
            yield engine
            engine = engine.get("teacher")


def files_in(spec: Mapping[str, Any]) -> set[str]:
    return {value for engine in engines_in(spec) for value in engine.get("files", {}).values()}


def with_files(spec: Mapping[str, Any], convert: Callable[[str], str]) -> dict[str, Any]:
    """A copy of a dumped spec in which each file has been converted."""
    converted = {value: convert(value) for value in files_in(spec)}
    # A structure's atoms are many, and hold no file.
    copy = {key: part if key == "structure" else deepcopy(part) for key, part in spec.items()}
    for engine in engines_in(copy):
        if "files" in engine:
            engine["files"] = {name: converted[value] for name, value in engine["files"].items()}
    return copy
