"""YAML as nested dicts, lists and text. Each field decides what its own text means.

So `no` is not false, `010` is not eight, and `1e-5` is a number wherever one is wanted. A
calculator's `arguments` have no fields to decide, so they alone are typed, as YAML 1.2 types them.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from aimd_flows.errors import InputError
from aimd_flows.text_files import Say, halfwidth, read_text, say_nothing, typed_lines

MOST_BYTES = 1_000_000
MOST_VALUES = 30_000
MOST_DEPTH = 30

_TAB_WIDTHS = (2, 4, 8)
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,17})")
_REAL = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
# The start of a line, up to its value: indentation, any dash of a list, and any key.
_INDENT_AND_KEY = re.compile(r"(\s*)([-\u2013\u2014\u2022]\s+)?(\w+(?::\s+|\uff1a\s*))?")
_CURLY_QUOTED = re.compile(
    "[\u201c\u201e]([^\u201c\u201d]*)[\u201c\u201d]|\u2018([^\u2018]*)\u2019"
)


def read_yaml(path: Path, say: Say = say_nothing) -> Any:
    text = read_text(path, "a campaign file", MOST_BYTES, say)
    try:
        return parse_yaml(text, str(path))
    except InputError:
        # YAML forbids tabs, since their width is not known. Often only one reading is possible.
        trees = _with_tabs_expanded(text) if "\t" in text else []
        if not trees or any(tree != trees[0] for tree in trees):
            raise
    say(f"{path} has tabs, which YAML does not allow. They were read as spaces.")
    return trees[0]


def _with_tabs_expanded(text: str) -> list[Any]:
    trees = []
    for width in _TAB_WIDTHS:
        with suppress(InputError):
            trees.append(parse_yaml(text.expandtabs(width), ""))
    return trees


def _plain_line(line: str) -> str:
    """Undo what a word processor or an East Asian keyboard does to YAML's punctuation."""
    if line.isascii() or not (start := _INDENT_AND_KEY.match(line)):
        return line.rstrip()
    indent, dash, key = map(halfwidth, start.groups(""))
    dash = f"-{dash[1:]}" if dash else ""
    key = f"{key} " if key.endswith(":") else key
    return f"{indent}{dash}{key}{line[start.end() :]}".rstrip()


def _scalar(node: yaml.ScalarNode) -> str | None:
    if node.tag.endswith(":null"):
        return None
    if node.style is None and (quoted := _CURLY_QUOTED.fullmatch(node.value)):
        return quoted[1] or quoted[2] or ""
    narrow = halfwidth(node.value)
    return narrow if re.fullmatch(r"[-+.0-9eE]+", narrow) else node.value


def is_typed(path: Sequence[str]) -> bool:
    """Whether the value that these keys lead to is among a calculator's arguments."""
    return "arguments" in path


def _typed_scalar(node: yaml.ScalarNode) -> Any:
    text = _scalar(node)
    if text is None or node.style is not None or _CURLY_QUOTED.fullmatch(node.value):
        return text
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if text.lstrip("-+").isdecimal():  # 010 stays text, and the database holds only 64 bits
        return int(text) if _INTEGER.fullmatch(text) else text
    return float(text) if _REAL.fullmatch(text) and math.isfinite(float(text)) else text


class _Loader(yaml.SafeLoader):
    """Counts as it goes, so that too much is refused before it has all been parsed."""

    depth = values = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth, self.values = self.depth + 1, self.values + 1
        if self.depth > MOST_DEPTH:
            raise RecursionError
        if self.values > MOST_VALUES:
            raise OverflowError
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def scan_flow_scalar(self, style: Any) -> Any:
        try:
            return super().scan_flow_scalar(style)
        except ValueError, OverflowError:  # from an escape such as \U99999999
            problem = "a backslash names no character: use single quotes"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=self.get_mark()) from None


def parse_yaml(text: str, source: str, path: Sequence[str] = ()) -> Any:
    """`path` is the keys under which the text stands in a campaign file."""
    try:
        root = yaml.compose("\n".join(map(_plain_line, typed_lines(text))), _Loader)
        return None if root is None else _plain(root, source, iter(range(MOST_VALUES)), [*path])
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        fault = ", ".join(filter(None, [error.context, error.problem]))
        hint = " Use spaces, not tabs." if "'\\t'" in fault else ""
        raise InputError(f"{source}{line}: not valid YAML ({fault}).{hint}") from None
    except yaml.YAMLError:
        raise InputError(f"{source}: holds control characters. Save it as UTF-8 text.") from None
    except RecursionError:
        raise InputError(
            f"{source}: nested too deeply (over {MOST_DEPTH} levels), or an alias contains itself."
        ) from None
    except OverflowError:
        raise InputError(
            f"{source}: holds more than {MOST_VALUES} values, counting aliases."
        ) from None


def _plain(node: yaml.Node, source: str, allowance: Iterator[int], path: list[str]) -> Any:
    if next(allowance, None) is None:
        raise OverflowError
    if len(path) >= MOST_DEPTH:
        raise RecursionError
    if isinstance(node, yaml.ScalarNode):
        return _typed_scalar(node) if is_typed(path) else _scalar(node)
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, source, allowance, [*path, "-"]) for item in node.value]
    merged: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for key, value_node in node.value:
        where = f"{source}, line {key.start_mark.line + 1}"
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"{where}: a key must be a word.")
        value = _plain(value_node, source, allowance, [*path, key.value])
        if key.tag.endswith(":merge") and isinstance(value, dict):
            merged |= value
        elif key.value in own:
            raise InputError(f"{where}: the key {key.value!r} is given twice. Remove one.")
        else:
            own[key.value] = value
    return merged | own


def with_override(tree: Any, assignment: str) -> Any:
    """A copy of `tree` with `a.b.0.c=value` applied. The value is YAML.

    The position just past the end of a list adds an item to it.
    """
    key, equals, text = assignment.partition("=")
    path = key_path(key)
    if not (equals and all(path)) or len(path) > MOST_DEPTH:
        raise InputError(f"--set {assignment}: write key=value, as in dynamics.production='2 ps'.")
    return _assign(tree, path, parse_yaml(text, f"--set {key}", path), key)


def key_path(key: str) -> list[str]:
    return key.strip().replace("[", ".").replace("]", "").split(".")


def _assign(tree: Any, path: list[str], value: Any, key: str) -> Any:
    if not path:
        return value
    head, *rest = path
    if isinstance(tree, list):
        if head == str(len(tree)) and not rest:
            return [*tree, value]
        if head not in map(str, range(len(tree))):
            raise InputError(f"--set {key}: {head!r} must be a position from 0 to {len(tree) - 1}.")
        return [_assign(x, rest, value, key) if i == int(head) else x for i, x in enumerate(tree)]
    if not isinstance(tree, dict | None):
        raise InputError(f"--set {key}: {tree!r} is a single value, with no {head!r} inside it.")
    tree = tree or {}
    return tree | {head: _assign(tree.get(head), rest, value, key)}
