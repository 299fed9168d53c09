"""Engines by name. Each is imported only when a campaign uses it."""

from pkgutil import resolve_name

from aimd_flows.engines.protocol import Engine
from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import suggestion

ENGINES = {
    "pyscf": "aimd_flows.engines.pyscf.engine:PySCFEngine",
    "cpmd": "aimd_flows.engines.cpmd.engine:CPMDEngine",
}
DEFAULT_ENGINE = "pyscf"


def engine_class(name: str) -> type[Engine]:
    if name not in ENGINES:
        raise InputError(f"engine.name: {name!r} is not an engine. {suggestion(name, ENGINES)}")
    return resolve_name(ENGINES[name])
