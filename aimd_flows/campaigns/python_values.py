"""Python's values as a campaign file's, so that both ways of writing one store the same."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.errors import InputError
from aimd_flows.spec.yaml_text import MOST_DEPTH, is_typed, key_path
from aimd_flows.structures.start import inline_structure


def as_tree(value: Any, path: Sequence[str] = ()) -> Any:
    """Nested dicts, lists and text, as `parse_yaml` gives. `path` is the keys that lead here."""
    where = ".".join(path)
    if len(path) > MOST_DEPTH:
        raise InputError(f"{path[0]}: nested too deeply, or it contains itself.")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Atoms):
        return _structure(value, path)
    if isinstance(value, Mapping):
        tree: dict[str, Any] = {}
        for key, item in value.items():
            if key == "atoms" and isinstance(item, Atoms):
                tree |= _structure(item, path)
            else:
                tree[str(key)] = as_tree(item, [*path, str(key)])
        return tree
    if isinstance(value, list | tuple | range):
        return [as_tree(item, [*path, str(place)]) for place, item in enumerate(value)]
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, os.PathLike):
        return os.path.abspath(os.path.expanduser(os.fsdecode(value)))
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{where}: give a finite number, not {value}.")
    if isinstance(value, bool | int | float):
        return value if is_typed(path) else json.dumps(value)
    if path and path[-1] == "calculator":
        return _import_path(value, where)
    if path and path[-1] == "engine":
        raise InputError(f'{where}: give its keys, as in {{"name": "ase", "calculator": EMT}}.')
    raise InputError(
        f"{where}: a {type(value).__name__} cannot be stored with a campaign. Give text, a number, "
        "a path, or a list or dict of those."
    )


def as_overrides(given: Mapping[str, Any] | Sequence[str] | None) -> list[str]:
    """As `--set` takes them. JSON is YAML."""
    if isinstance(given, str):
        return [given]
    if not isinstance(given, Mapping):
        return list(given or ())
    trees = {key: as_tree(value, key_path(key)) for key, value in given.items()}
    return [f"{key}={json.dumps(tree, ensure_ascii=False)}" for key, tree in trees.items()]


def _structure(atoms: Atoms, path: Sequence[str]) -> dict[str, Any]:
    if not path or path[-1] != "structure":
        raise InputError(f"{'.'.join(path)}: only a `structure` can be an Atoms object.")
    try:
        return inline_structure(atoms)
    except InputError as error:
        raise InputError(".".join([*path[:-1], str(error)])) from None


def _import_path(value: Any, where: str) -> str:
    """Workers are other processes, and make their own calculator."""
    if not hasattr(value, "__qualname__"):
        raise InputError(
            f"{where}: give the class {type(value).__name__} itself, with its `arguments` beside "
            "it, since each worker makes its own."
        )
    if value.__module__ == "__main__" or "<" in value.__qualname__:
        raise InputError(
            f"{where}: workers cannot import {value.__name__}. Define it at the top level of a "
            "module of its own, and import it from there."
        )
    return f"{value.__module__}.{value.__qualname__}"
