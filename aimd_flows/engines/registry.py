"""Engines by name. Each is imported only when a campaign uses it."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.model import model_of

if TYPE_CHECKING:
    from ase import Atoms

    from aimd_flows.engines.protocol import Engine

DFT, CLASSICAL, SURROGATE = "DFT", "classical", "surrogate"
ENGINES = {
    "pyscf": ("aimd_flows.engines.pyscf.engine:PySCFEngine", DFT),
    "cpmd": ("aimd_flows.engines.cpmd.engine:CPMDEngine", DFT),
    "lammps": ("aimd_flows.engines.lammps.engine:LAMMPSEngine", CLASSICAL),
    SURROGATE: ("aimd_flows.engines.surrogate.engine:SurrogateEngine", SURROGATE),
}
DEFAULT_ENGINE = "pyscf"


def engine_class(name: str) -> type["Engine"]:
    if name not in ENGINES:
        hint = suggestion(name, [known for known in ENGINES if known != SURROGATE])
        raise InputError(f"engine.name: {name!r} is not an engine. {hint}")
    return resolve_name(ENGINES[name][0])


def theory_of(name: str) -> str:
    return ENGINES[name][1]


def name_in(block: Mapping[str, Any], default: str = DEFAULT_ENGINE) -> str:
    """The engine that an `engine` block names."""
    name = str(block.get("name") or default).strip().lower()
    engine_class(name)
    return name


def resolve_block(
    block: Mapping[str, Any], atoms: "Atoms", beside: Path, default: str = DEFAULT_ENGINE
) -> dict[str, Any]:
    name, keys = name_in(block, default), {k: v for k, v in block.items() if k != "name"}
    return {"name": name} | engine_class(name).resolve(keys, atoms, beside)


def fingerprint(settings: Mapping[str, Any]) -> str:
    """A digest of the model that resolved settings define. Numerical settings leave it as it is."""
    return hashlib.sha256(json.dumps(model_of(settings), sort_keys=True).encode()).hexdigest()
