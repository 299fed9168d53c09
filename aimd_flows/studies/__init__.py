"""The study protocol, and a folder for each kind of study.

The names below are all that a new kind needs. docs/adding-a-study.md shows how they fit together.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aimd_flows.spec.blocks import Block
    from aimd_flows.studies.protocol import Job, Study, Summary
    from aimd_flows.studies.running_job import RunningJob
    from aimd_flows.views.figures.model import Axis, Figure, Panel, Trace
    from aimd_flows.views.table import Table

__all__ = [
    "Axis",
    "Block",
    "Figure",
    "Job",
    "Panel",
    "RunningJob",
    "Study",
    "Summary",
    "Table",
    "Trace",
]

# Imported on first use, since `query` needs the ladder's package and none of these.
_NAMES_IN = {
    "aimd_flows.spec.blocks": ("Block",),
    "aimd_flows.studies.protocol": ("Job", "Study", "Summary"),
    "aimd_flows.studies.running_job": ("RunningJob",),
    "aimd_flows.views.figures.model": ("Axis", "Figure", "Panel", "Trace"),
    "aimd_flows.views.table": ("Table",),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_IN.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
