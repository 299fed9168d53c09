"""A magnetic start is refused where the DFT is spin-restricted, and would give another state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aimd_flows.engines.limits import is_spin_restricted
from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import CampaignSpec, StructureSpec, campaign_id
from aimd_flows.store.home import Home


def refuse_magnetic_start(spec: CampaignSpec) -> None:
    if spec.ladders:
        _refuse(spec.structure, spec.engine, "structure")
    for place, study in enumerate(spec.studies):
        where = f"studies.{place}.structure" if study.structure else "structure"
        _refuse(spec.structure_of(study), spec.engine_of(study), where)


def with_stored_structure(spec: CampaignSpec, typed_name: str, home: Home) -> CampaignSpec:
    """Version 0.1.0 dropped a file's moments. A campaign that it began goes on without them."""
    if not _largest_moment(spec.structure):
        return spec
    for identifier in (spec.id, campaign_id(str(typed_name))):
        if home.campaign_file(identifier).exists():
            stored = home.spec(identifier, with_contents=False)
            if is_spin_restricted(stored.engine) and not _largest_moment(stored.structure):
                named = spec.model_copy(update={"name": stored.name})
                if stored.ladders and not named.changes_from(stored):
                    structure = spec.structure.model_copy(
                        update={"content": stored.structure.content}
                    )
                    return spec.model_copy(update={"structure": structure})
    return spec


def _refuse(structure: StructureSpec, engine: Mapping[str, Any], where: str) -> None:
    if (largest := _largest_moment(structure)) and is_spin_restricted(engine):
        whose = "the DFT that teaches the surrogate" if "teacher" in engine else "this DFT"
        raise InputError(
            f"{where}.magnetic_moments: the atoms have initial moments of up to {largest:.3g} μB, "
            f"and {whose} is spin-restricted. Use a spin-polarised code through the ase engine "
            "(docs/ase-engine.md). For the non-magnetic state, put "
            f"`magnetic_moments: {{{structure.elements[0]}: 0}}` under `structure`, which sets all "
            "moments to zero."
        )


def _largest_moment(structure: StructureSpec) -> float:
    """In μB."""
    moments: Any = list((structure.by_element or {}).get("magnetic_moments", {}).values())
    if structure.content:
        moments = structure.content.magnetic_moments
    return max((float(np.linalg.norm(moment)) for moment in moments or ()), default=0.0)
