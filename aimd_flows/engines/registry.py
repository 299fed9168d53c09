"""Engines by name. Each is imported only when a campaign uses it.

Another package adds an engine with an entry point in the group `aimd_flows.engines`.
"""

import hashlib
import json
from collections.abc import Mapping
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.model import GAMMA_ASKED, NUMERICAL_KEYS, is_own_dft, model_of

if TYPE_CHECKING:
    from ase import Atoms

    from aimd_flows.engines.protocol import Capabilities, Engine

DFT = "DFT"
CLASSICAL = "classical"
SURROGATE = "surrogate"
ASE_CALCULATOR = "ASE calculator"
UNSPECIFIED = "unspecified"
GROUP = "aimd_flows.engines"
# Each has its theory here too, so that listing results imports no engine.
ENGINES = {
    "pyscf": ("aimd_flows.engines.pyscf.engine:PySCFEngine", DFT),
    "cpmd": ("aimd_flows.engines.cpmd.engine:CPMDEngine", DFT),
    "lammps": ("aimd_flows.engines.lammps.engine:LAMMPSEngine", CLASSICAL),
    "ase": ("aimd_flows.engines.ase.engine:ASEEngine", ASE_CALCULATOR),
    SURROGATE: ("aimd_flows.engines.surrogate.engine:SurrogateEngine", SURROGATE),
}
DEFAULT_ENGINE = "pyscf"
# Keys that tell which engine was meant, where its name was left out.
_OWN_KEYS = {"calculator": "ase", "pair_style": "lammps", "potential": "lammps"}


def engine_class(name: str) -> type[Engine]:
    if name in ENGINES:
        return resolve_name(ENGINES[name][0])
    added = {point.name: point for point in entry_points(group=GROUP)}
    if name not in added:
        hint = suggestion(name, [known for known in (*ENGINES, *added) if known != SURROGATE])
        raise InputError(f"engine.name: {name!r} is not an engine. {hint}")
    try:
        return added[name].load()
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"engine.name: {added[name].value} cannot be loaded ({error}). Install its package "
            "again."
        ) from None


@cache
def theory_of(name: str) -> str:
    """Results stay readable where the package of their engine is missing."""
    if name in ENGINES:
        return ENGINES[name][1]
    try:
        return engine_class(name).theory
    except InputError:
        return UNSPECIFIED


def capabilities_of(settings: Mapping[str, Any]) -> Capabilities:
    """What the engine of these resolved settings can do. No calculator is imported."""
    return engine_class(settings["name"]).capabilities_of(settings)


def name_in(block: Mapping[str, Any], default: str = DEFAULT_ENGINE) -> str:
    """The engine that an `engine` block names."""
    name = str(block.get("name") or default).strip().lower()
    engine_class(name)
    return name


def resolve_block(
    block: Mapping[str, Any], atoms: Atoms, beside: Path, default: str = DEFAULT_ENGINE
) -> dict[str, Any]:
    for key, owner in _OWN_KEYS.items():
        if key in block and not block.get("name") and owner != default:
            raise InputError(
                f"engine.name: {key} is a key of the {owner} engine. Add name: {owner}."
            )
    name, keys = name_in(block, default), {k: v for k, v in block.items() if k != "name"}
    engine = engine_class(name)
    # Stored, so that models can be compared where the engine is not installed.
    numerical = {NUMERICAL_KEYS: list(engine.numerical_keys)} if engine.numerical_keys else {}
    settings = {"name": name} | numerical | engine.resolve(keys, atoms, beside)
    if is_own_dft(settings) and keys.get("kpts") is not None and "kpts" not in settings:
        settings[GAMMA_ASKED] = True
    return settings


def fingerprint(settings: Mapping[str, Any]) -> str:
    """A digest of the model that resolved settings define. Numerical settings leave it as it is."""
    return hashlib.sha256(json.dumps(model_of(settings), sort_keys=True).encode()).hexdigest()


def packages_of(settings: Mapping[str, Any]) -> tuple[str, ...]:
    """Whose versions a run records. A surrogate has those of its reference too."""
    own = engine_class(settings["name"]).packages
    return (*own, *packages_of(settings["teacher"])) if "teacher" in settings else own
