"""Ladders of ab initio molecular dynamics: one file in, results in a database."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aimd_flows.campaigns.results import Results
    from aimd_flows.engines.pyscf.calculator import PySCFCalculator

__version__ = "0.1.0"
__all__ = ["PySCFCalculator", "Results", "__version__"]

# Imported on first use, so that the command line starts without PySCF or pymongo.
_MODULE_OF = {
    "PySCFCalculator": "aimd_flows.engines.pyscf.calculator",
    "Results": "aimd_flows.campaigns.results",
}


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(import_module(_MODULE_OF[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
