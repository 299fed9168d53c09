"""Carry a run's DFT model over to another `engine` block, for the same system."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from aimd_flows.spec.model import (
    IONS,
    OWN_DFT,
    electronic_temperature,
    functional_of,
    is_own_dft,
    model_of,
    teacher_of,
)

FUNCTIONALS = ("lda", "blyp", "bp86", "pbe")  # those of both DFT engines
_ELEMENT_OF_FILE = re.compile(r"([A-Z][a-z]?)[-_.]")
# Settings of a model that this module either carries over or has a sentence for.
_HANDLED = {
    *("name", "xc", "dispersion", "electronic_temperature_K"),
    *("basis", "pseudo", "pseudopotentials", "cutoff_Ry", "pulay_cutoff_Ry"),
}


class Carried(NamedTuple):
    block: dict[str, Any]  # as in a campaign file
    lost: list[str]  # a sentence for each part of the model that the block cannot have


def carried_over(run: Mapping[str, Any], block: Mapping[str, Any]) -> Carried:
    """`block`, which names its engine, with the run's model wherever it is silent.

    `run` is a resolved or imported engine. A surrogate passes on its reference model, and only
    pyscf and cpmd know what one another's settings mean.
    """
    run = teacher_of(run)
    carried = Carried({}, [])
    if not (is_own_dft(run) and block["name"] in OWN_DFT):
        return Carried(dict(block), [])
    _functional(run, block, carried)
    _smearing(run, block, carried)
    if run.get("kpts"):
        carried.block["kpts"] = run["kpts"]
    if block.get("kpts") is not None and carried.block.get("method") == "cp":
        carried.block["method"] = "bo"  # the same ground state, and it takes k-points
    if block["name"] != run["name"]:
        carried.lost.append(
            f"The basis and cutoff of {run['name']} mean nothing to {block['name']}, which takes "
            "its own, with GTH pseudopotentials, unless you give others."
        )
        if block["name"] == "cpmd":
            carried.block["pseudopotentials"] = "gth"
    elif run["name"] == "cpmd":
        _plane_waves(run, block, carried)
    else:
        _gaussians(run, block, carried)
    for key in model_of(run):
        if key not in _HANDLED and key not in carried.block and key not in block:
            carried.lost.append(f"The run's `{key}` cannot be carried over.")
    return Carried({"name": block["name"]} | carried.block | dict(block), carried.lost)


def _functional(run: Mapping[str, Any], block: Mapping[str, Any], carried: Carried) -> None:
    if functional_of(run) in FUNCTIONALS:
        carried.block["xc"] = functional_of(run)
    elif "xc" not in block:
        carried.lost.append(
            f"{block['name']} here has no {run['xc']} functional. Give `xc` as one of "
            f"{', '.join(FUNCTIONALS)}."
        )
    if not run.get("dispersion") or "dispersion" in block:
        return
    has_parameters = str(block.get("xc", "")).lower() not in ("lda", "pade")
    if block["name"] == run["name"] == "pyscf" and has_parameters:
        carried.block["dispersion"] = run["dispersion"]
    else:
        carried.lost.append(f"The dispersion correction ({run['dispersion']}) is left out.")


def _smearing(run: Mapping[str, Any], block: Mapping[str, Any], carried: Carried) -> None:
    kelvin = electronic_temperature(run)
    if block["name"] == "cpmd":
        if kelvin or "electronic_temperature" in block:
            carried.block["method"] = "free-energy"
        else:
            carried.block["method"] = run.get("method", "bo")
        if not kelvin or str(block.get("method", "free-energy")).lower() != "free-energy":
            return
    if kelvin != IONS:
        carried.block["electronic_temperature"] = f"{kelvin:.15g} K"


def _gaussians(run: Mapping[str, Any], block: Mapping[str, Any], carried: Carried) -> None:
    carried.block["basis"] = dict(run["basis"])
    carried.block["cutoff"] = f"{run['cutoff_Ry']:.15g} Ry"
    carried.block["scf_tolerance"] = repr(run["scf_tolerance"])


def _plane_waves(run: Mapping[str, Any], block: Mapping[str, Any], carried: Carried) -> None:
    for key in ("scf_tolerance", "empty_states"):
        if key in run:
            carried.block[key] = repr(run[key])
    if any(run.get("keywords", {}).values()):
        carried.block["keywords"] = run["keywords"]
    if "pulay_cutoff_Ry" in run and not run["pulay_cutoff_Ry"]:
        carried.block["pulay"] = "false"
    chosen = _pseudopotentials(run)
    same_xc = functional_of({"xc": str(block.get("xc", run["xc"]))}) == functional_of(run)
    usable = bool(chosen) and (same_xc or all(x["file"] == "gth" for x in chosen.values()))
    if usable and "pseudopotentials" not in block:
        carried.block["pseudopotentials"] = chosen
        carried.block["cutoff"] = f"{run['cutoff_Ry']:.15g} Ry"
        if run.get("pulay_cutoff_Ry") and "cutoff" not in block:
            carried.block["pulay_cutoff"] = f"{run['pulay_cutoff_Ry']:.15g} Ry"
    elif not {"pseudopotentials", "cutoff"} <= block.keys():
        carried.lost.append(
            f"The run's pseudopotentials are not used, so neither is its cutoff of "
            f"{run['cutoff_Ry']:g} Ry, unless you give it."
        )


def _pseudopotentials(run: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """By element. An imported run lists only files, and is empty if one's element is unclear."""
    stored = run["pseudopotentials"]
    if isinstance(stored, dict):
        return {
            symbol: {"file": x["file"], "lmax": x["lmax"]} if x["sha256"] else {"file": "gth"}
            for symbol, x in stored.items()
        }
    matches = [_ELEMENT_OF_FILE.match(name) for name in stored]
    if not all(matches):
        return {}
    return {match[1]: {"file": match.string} for match in matches if match}
