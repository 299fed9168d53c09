"""Kinds of study by name. Each is imported only when a campaign uses it.

Another package adds a kind with an entry point in the group `aimd_flows.studies`.
"""

from importlib.metadata import entry_points
from pkgutil import resolve_name

from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.studies import LADDER
from aimd_flows.studies.protocol import Study

GROUP = "aimd_flows.studies"
KINDS = {
    "relax": "aimd_flows.studies.crystal.relax:Relax",
    "elastic": "aimd_flows.studies.crystal.elastic:Elastic",
    "bands": "aimd_flows.studies.crystal.bands:Bands",
    "convergence": "aimd_flows.studies.convergence.study:Convergence",
    "coexistence": "aimd_flows.studies.coexistence.study:Coexistence",
    "correction": "aimd_flows.studies.correction.study:Correction",
    "learn": "aimd_flows.studies.learning.study:Learn",
}


class NotInstalled(InputError):
    """The package that has a kind is missing here, or is broken."""


def study_class(kind: str) -> type[Study]:
    if kind in KINDS:
        return resolve_name(KINDS[kind])
    added = {point.name: point for point in entry_points(group=GROUP)}
    if kind not in added:
        hint = suggestion(kind, [LADDER, *KINDS, *added])
        raise NotInstalled(f"kind: {kind!r} is no kind of study that is installed here. {hint}")
    try:
        return added[kind].load()
    except (ImportError, AttributeError) as error:
        raise NotInstalled(
            f"kind: {added[kind].value} cannot be loaded ({error}). Install its package again."
        ) from None
