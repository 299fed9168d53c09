"""What to tell someone who asks for CPMD inputs of a campaign with another engine."""

import json

from aimd_flows.engines.carrying import carried_over
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.model import is_own_dft

_NO_SMEARING = (
    "The smearing cannot carry over, since CPMD 4.3 gives wrong pressures with it in NPT. For a "
    "metal, give the ladders densities and use method: free-energy."
)
_NO_KPOINTS_IN_NPT = (
    "CPMD 4.3 cannot vary the cell with k-points. Give the ladders densities, or leave `kpts` out."
)


def cpmd_advice(spec: CampaignSpec) -> str:
    """The block for CPMD that comes nearest to the campaign's model, and what it lacks."""
    if "teacher" in spec.engine:
        return "learn: a script cannot run a surrogate. Remove that block from the campaign."
    if not is_own_dft(spec.engine):
        model = (
            "a classical potential" if spec.engine["name"] == "lammps" else "this engine's model"
        )
        return (
            f"engine.name: these inputs are for cpmd, and {model} does not carry "
            "over. Choose a DFT model, as in --set 'engine={name: cpmd, xc: pbe}'. A metal also "
            "needs method: free-energy."
        )
    block, lost = carried_over(spec.engine, {"name": "cpmd"})
    npt = any(ladder.ensemble == "npt" for ladder in spec.ladders)
    if block["method"] == "free-energy" and npt:
        block, lost = carried_over(spec.engine, {"name": "cpmd", "method": "bo"})
        lost.insert(0, _NO_SMEARING)
    if "kpts" in block:
        block["kpts"] = json.dumps(block["kpts"])  # which is YAML, and has no single quotes
        if npt:
            lost.append(_NO_KPOINTS_IN_NPT)
    keys = ", ".join(f"{key}: {value}" for key, value in block.items())
    advice = f"engine.name: these inputs are for cpmd. Add --set 'engine={{{keys}}}'"
    return "\n".join([advice, *lost])
