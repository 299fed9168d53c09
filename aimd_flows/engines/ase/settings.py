"""The keys under `engine` for an ASE calculator, and their resolved form."""

import base64
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import Block, suggestion
from aimd_flows.spec.campaign import Record

_MOST_FILE_BYTES = 500_000_000  # every worker holds them in memory
# What calculators call their program and their output. A file of such a name is no model.
_NOT_INPUTS = ("command", "txt", "label", "log", "logfile", "directory")
_FOLDER_KEYS = "dir|path|folder|^potential$"


def _import_path(text: str) -> str:
    if not re.fullmatch(r"\w+(\.\w+)*[.:]\w+(\.\w+)*", text):
        raise InputError(
            f"{text[:80]!r} is no import path. Give the module and the name of a class or "
            "function, as in ase.calculators.emt.EMT, with its arguments under `arguments`."
        )
    return text.replace(":", ".")


def _json(arguments: dict[str, Any]) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(arguments, allow_nan=False))
    except TypeError, ValueError:
        raise InputError(
            "give only finite numbers, text, true or false, lists and mappings. For other "
            "objects, let `calculator` name a function of your own that builds them."
        ) from None


ImportPath = Annotated[str, AfterValidator(_import_path)]
FileName = Annotated[str, Field(pattern=r"^([0-9]+/)?\.?[^/.][^/]*$")]  # it stays in its folder


class Settings(Record):
    calculator: ImportPath
    arguments: dict[str, Any]
    files: dict[FileName, str] = {}  # in Base64, by the name that the arguments use
    stress: bool
    eigenvalues: bool
    seconds_per_step: float | None = None

    @property
    def module_file(self) -> str:
        """The name that its module has among `files`, if it is the user's own."""
        return module_file_of(self.calculator)


class ASEBlock(Block):
    calculator: ImportPath
    arguments: Annotated[dict[str, Any], AfterValidator(_json)] = {}
    numerical: list[str] = []
    stress: bool = True
    seconds_per_step: float | None = Field(None, gt=0)

    def numerical_keys(self) -> list[str]:
        for name in self.numerical:
            if name.partition(".")[0] not in self.arguments:
                hint = suggestion(name, self.arguments)
                raise InputError(f"engine.numerical: {name!r} is not among the arguments. {hint}")
        own = ["stress", "eigenvalues", "seconds_per_step"]
        return own + [f"arguments.{name}" for name in sorted(self.numerical)]

    def with_files(self, beside: Path) -> Settings:
        """Before the calculator has been asked what it can do."""
        paths: dict[str, Path] = {}
        if (module := beside / module_file_of(self.calculator)).is_file():
            paths[module.name] = module

        def stored(key: str, text: str) -> str:
            path = beside / os.path.expanduser(text)
            if os.path.isdir(path) and ("/" in text or re.search(_FOLDER_KEYS, key.lower())):
                return os.path.abspath(path)  # it will run in another folder
            if not os.path.isfile(path):
                return text
            if _is_program(path):
                return os.path.abspath(path) if "/" in text else text
            name = path.name
            if paths.setdefault(name, path) != path:
                name = f"{len(paths)}/{name}"
                paths[name] = path
            return name

        arguments = with_inputs(self.arguments, stored)
        return Settings(
            calculator=self.calculator,
            arguments=arguments,
            files={name: _content(path) for name, path in paths.items()},
            stress=self.stress,
            eigenvalues=False,
            seconds_per_step=self.seconds_per_step,
        )


def module_file_of(calculator: str) -> str:
    return f"{calculator.partition('.')[0]}.py"


def with_inputs(value: Any, convert: Callable[[str, str], str], key: str = "") -> Any:
    """A copy of the arguments, with `convert(key, text)` for each text that may name an input."""
    if isinstance(value, dict):
        return {name: with_inputs(item, convert, name) for name, item in value.items()}
    if isinstance(value, list):
        return [with_inputs(item, convert, key) for item in value]
    if isinstance(value, str) and value and key not in _NOT_INPUTS:
        return convert(key, value)
    return value


def _is_program(path: Path) -> bool:
    """Some file systems mark every file as executable."""
    if not os.access(path, os.X_OK | os.R_OK):
        return False
    with path.open("rb") as file:
        return file.read(4).startswith((b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe"))


def _content(path: Path) -> str:
    try:
        if path.stat().st_size <= _MOST_FILE_BYTES:
            return base64.b64encode(path.read_bytes()).decode()
    except OSError as error:
        raise InputError(f"engine.arguments: {path} cannot be read ({error.strerror}).") from None
    raise InputError(
        f"engine.arguments: {path} is over 500 MB, so it cannot be stored with the campaign. Let "
        "`calculator` name a function of your own that loads it."
    )
