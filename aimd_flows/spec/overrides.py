"""What is lost when `--set` replaces a whole block."""

from collections.abc import Iterable, Iterator
from typing import Any

from aimd_flows.spec.yaml_text import key_path

# `engine: cpmd` is short for `engine: {name: cpmd}`.
_SHORT_FOR = {"engine": "name", "after": "ladder"}
# A range is one value, though it is written with keys.
_QUANTITIES = ("temperature", "pressure", "density")
# A builder's keys cannot stay beside a file, nor the reverse.
_SOURCE_KEYS = (
    *("builder", "file", "inline", "atoms", "cell", "format", "elements", "formula", "lattice"),
    *("space_group", "origin", "sites", "a", "b", "c", "alpha", "beta", "gamma", "u"),
)
_MOST_SHOWN = 12


def dropped_key_warnings(before: Any, after: Any, overrides: Iterable[str]) -> list[str]:
    """`after` is `before` with all the overrides, so a key that a later one restores is kept."""
    warnings = []
    for key in dict.fromkeys(text.partition("=")[0].strip() for text in overrides):
        path = key_path(key)
        dropped = list(_dropped(_at(before, path), _at(after, path), path))
        if len(dropped) > _MOST_SHOWN:
            dropped[_MOST_SHOWN:] = [f"and {len(dropped) - _MOST_SHOWN} more"]
        if dropped:
            warnings.append(
                f"--set {key} replaces that whole block, and so drops the file's "
                f"{', '.join(dropped)}. To keep the rest of a block, set one key of it: "
                f"--set {_one_key(path, _at(after, path))}."
            )
    return warnings


def _one_key(path: list[str], value: Any) -> str:
    block = ".".join(path)
    if isinstance(value, str) and path[-1] in _SHORT_FOR:
        return f"{block}.{_SHORT_FOR[path[-1]]}={value}"
    return f"{block}.0.KEY=VALUE" if isinstance(value, list) else f"{block}.KEY=VALUE"


def _children(node: Any) -> dict[str, Any]:
    if isinstance(node, list):
        return {str(index): item for index, item in enumerate(node) if isinstance(item, dict)}
    return node if isinstance(node, dict) else {}


def _at(tree: Any, path: list[str]) -> Any:
    for key in path:
        tree = _children(tree).get(key)
    return tree


def _source(structure: Any) -> tuple[Any, ...]:
    keys = _children(structure)
    return keys.get("builder"), "file" in keys, "inline" in keys


def _dropped(old: Any, new: Any, path: list[str]) -> Iterator[str]:
    if path[-1] in _QUANTITIES:
        return
    if isinstance(new, str) and path[-1] in _SHORT_FOR:
        new = {_SHORT_FOR[path[-1]]: new}
    other_source = path[-1] == "structure" and _source(old) != _source(new)
    for key, value in _children(old).items():
        if other_source and key in _SOURCE_KEYS:
            continue
        if (kept := _children(new).get(key)) is not None:
            yield from _dropped(value, kept, [*path, key])
        elif value is not None:
            shown = f" ({value[:40]})" if isinstance(value, str) else ""
            yield ".".join([*path, key]) + shown
