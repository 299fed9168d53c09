"""YAML as nested dicts, lists and text. Each field decides what its own text means.

So `no` is not false, `010` is not eight, and `1e-5` is a number wherever one is wanted.
"""

import codecs
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from aimd_flows.errors import InputError

MOST_BYTES = 1_000_000
MOST_VALUES = 100_000

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_NO_BREAK_SPACES = str.maketrans("\u00a0\u202f", "  ")


def read_yaml(path: Path) -> Any:
    return parse_yaml(read_text(path, "a campaign file", MOST_BYTES), str(path))


def read_text(path: Path, kind: str, most_bytes: int) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if len(data) > most_bytes:
        raise InputError(f"{path}: {kind} holds at most {most_bytes} bytes.")
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8-sig")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save the file as UTF-8.") from None


def parse_yaml(text: str, source: str) -> Any:
    lines = text.translate(_NO_BREAK_SPACES).rstrip("\x1a").splitlines()
    try:
        root = yaml.compose("\n".join(line.rstrip() for line in lines), yaml.SafeLoader)
        return None if root is None else _plain(root, source, iter(range(MOST_VALUES)))
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        fault = ", ".join(filter(None, [error.context, error.problem]))
        hint = " Use spaces, not tabs." if "'\\t'" in fault else ""
        raise InputError(f"{source}{line}: not valid YAML ({fault}).{hint}") from None
    except yaml.YAMLError:
        raise InputError(f"{source}: holds control characters. Save it as UTF-8 text.") from None
    except RecursionError:
        raise InputError(f"{source}: nested too deeply, or an alias contains itself.") from None


def _plain(node: yaml.Node, source: str, allowance: Iterator[int]) -> Any:
    if next(allowance, None) is None:
        raise InputError(f"{source}: holds more than {MOST_VALUES} values, counting aliases.")
    if isinstance(node, yaml.ScalarNode):
        return None if node.tag.endswith(":null") else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, source, allowance) for item in node.value]
    merged: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for key, value_node in node.value:
        where = f"{source}, line {key.start_mark.line + 1}"
        value = _plain(value_node, source, allowance)
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"{where}: a key must be a word.")
        if key.tag.endswith(":merge") and isinstance(value, dict):
            merged |= value
        elif key.value in own:
            raise InputError(f"{where}: the key {key.value!r} is given twice. Remove one.")
        else:
            own[key.value] = value
    return merged | own


def with_override(tree: Any, assignment: str) -> Any:
    """A copy of `tree` with `a.b.0.c=value` applied. The value is YAML."""
    key, equals, text = assignment.partition("=")
    path = key.strip().replace("[", ".").replace("]", "").split(".")
    if not (equals and all(path)):
        raise InputError(f"--set {assignment}: write key=value, as in dynamics.production='2 ps'.")
    return _assign(tree, path, parse_yaml(text, f"--set {key}"), key)


def _assign(tree: Any, path: list[str], value: Any, key: str) -> Any:
    if not path:
        return value
    head, *rest = path
    if isinstance(tree, list):
        if head not in map(str, range(len(tree))):
            raise InputError(f"--set {key}: {head!r} must be a position from 0 to {len(tree) - 1}.")
        return [_assign(x, rest, value, key) if i == int(head) else x for i, x in enumerate(tree)]
    if not isinstance(tree, dict | None):
        raise InputError(f"--set {key}: {tree!r} is a single value, with no {head!r} inside it.")
    tree = tree or {}
    return tree | {head: _assign(tree.get(head), rest, value, key)}
