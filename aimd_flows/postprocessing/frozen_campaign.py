"""The potential that a campaign's studies ended with, and how it came about."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from aimd_flows.errors import InputError, RunError
from aimd_flows.mlip.ace.potential import ACEPotential
from aimd_flows.mlip.corrections import corrections_in
from aimd_flows.mlip.potentials import unpack_potential
from aimd_flows.mlip.settings import FrozenSettings
from aimd_flows.mlip.tally import labelling_jobs, tally
from aimd_flows.mlip.training_set import FOLDER
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.studies import COMPLETED, FOR_PAGES, study_documents

_COUNTED = ("labels", "labels_by_reason", "labels_by_atoms", "teaching_core_s", "checking_core_s")
_RANGES = ("temperature_K", "pressure_GPa", "density_g_cm3")
_DIGEST = re.compile(r"surrogate ([0-9a-f]{12}) of ")  # as `model_label` begins


class Learned(NamedTuple):
    potential: ACEPotential
    errors: dict[str, Any] | None  # `held_out` and `held_out_from`
    history: dict[str, Any]  # the labels' counts, cost and software, and the ranges of states


def learned_in(store: Store, campaign_id: str, say: Callable[[str], None]) -> Learned:
    """That of the last study that is complete, with the corrections that were measured on it.

    It reads what the studies stored, since a later version might plan them otherwise.
    """
    home = store.home_of(campaign_id)
    spec, folder = home.spec(campaign_id), home.campaign_folder(campaign_id)
    studies = study_documents(store, [campaign_id], without=FOR_PAGES)
    complete = list(_complete(studies))
    digests = [found[1] for study in complete if (found := _DIGEST.match(study["model"]))]
    potential = _potential(spec, folder, digests[-1] if digests else None)
    if len(set(digests)) > 1:
        say(f"{spec.name} has several potentials. Its last complete study had {potential.digest}.")
    if unfinished := [study["name"] for study in studies if study["state"] != COMPLETED]:
        say(f"warning: {', '.join(unfinished)} has not finished, and may yet learn more.")
    measured = corrections_in(folder, potential.digest)
    shipped = [record for record in potential.corrections if record not in measured]
    counts = tally(store, spec.name)
    history = {key: counts[key] for key in _COUNTED}
    versions = [job.state().provenance.get("versions") for job in labelling_jobs(folder)]
    history["software"] = [x for k, x in enumerate(versions) if x and x not in versions[:k]]
    lessons = [x["values"] for x in complete if {"potential", "held_out"} <= x["values"].keys()]
    history["ranges"] = [{key: x[key] for key in _RANGES if key in x} for x in lessons]
    errors = None
    if own := [x for x in lessons if x["potential"] == potential.digest] or lessons:
        words = f"the last round of learning potential {own[-1]['potential']}, before its last fit"
        errors = {"held_out": own[-1]["held_out"], "held_out_from": words}
    return Learned(replace(potential, corrections=[*shipped, *measured]), errors, history)


def _complete(studies: Sequence[Document]) -> Iterator[Document]:
    """Each after its parts, which end first."""
    for study in studies:
        yield from _complete(study["parts"])
        if study["state"] == COMPLETED:
            yield study


def _potential(spec: CampaignSpec, folder: Path, digest: str | None) -> ACEPotential:
    given = FrozenSettings.model_validate(spec.engine).potential
    if given and digest in (None, given.digest):
        return given
    if digest is None:
        raise InputError(f"SOURCE: {spec.name} has no potential yet. Run it until it has learned.")
    path = folder / FOLDER / f"{digest}.npz"
    found = unpack_potential(path.read_bytes(), str(path)) if path.is_file() else None
    if not isinstance(found, ACEPotential) or found.digest != digest:
        raise RunError(f"{path} is missing, or is another potential. Restore it from a backup.")
    return found
