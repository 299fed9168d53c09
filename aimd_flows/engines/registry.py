"""Engines by name. Each is imported only when a campaign uses it."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import suggestion

if TYPE_CHECKING:
    from aimd_flows.engines.protocol import Engine

DFT, CLASSICAL = "DFT", "classical"
ENGINES = {
    "pyscf": ("aimd_flows.engines.pyscf.engine:PySCFEngine", DFT),
    "cpmd": ("aimd_flows.engines.cpmd.engine:CPMDEngine", DFT),
    "lammps": ("aimd_flows.engines.lammps.engine:LAMMPSEngine", CLASSICAL),
}
DEFAULT_ENGINE = "pyscf"


def engine_class(name: str) -> type["Engine"]:
    if name not in ENGINES:
        raise InputError(f"engine.name: {name!r} is not an engine. {suggestion(name, ENGINES)}")
    return resolve_name(ENGINES[name][0])


def theory_of(name: str) -> str:
    return ENGINES[name][1]
