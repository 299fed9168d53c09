"""Studies of phases and their transitions: one campaign in, results in a database.

docs/python.md describes every public name.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aimd_flows.campaigns.campaign import Campaign
    from aimd_flows.campaigns.results import Results
    from aimd_flows.engines.pyscf.calculator import PySCFCalculator
    from aimd_flows.mlip.calculator import SurrogateCalculator

__version__ = "0.2.0"
__all__ = ["Campaign", "PySCFCalculator", "Results", "SurrogateCalculator", "__version__"]

# Imported on first use, so that the command line starts without PySCF or pymongo.
_MODULE_OF = {
    "Campaign": "aimd_flows.campaigns.campaign",
    "PySCFCalculator": "aimd_flows.engines.pyscf.calculator",
    "Results": "aimd_flows.campaigns.results",
    "SurrogateCalculator": "aimd_flows.mlip.calculator",
}


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(import_module(_MODULE_OF[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
