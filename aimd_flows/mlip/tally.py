"""What the reference has done for a campaign with a surrogate."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from scipy.stats import sem

from aimd_flows.mlip.accuracy import by_phase
from aimd_flows.mlip.labels import CHECK, Differences
from aimd_flows.mlip.pod.dissociation import BARRIER, BEFORE
from aimd_flows.mlip.training_set import labels_of, learning_spec
from aimd_flows.spec.model import is_frozen
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Store
from aimd_flows.store.home import ITEMS, STUDIES
from aimd_flows.store.job_folder import JobFolder
from aimd_flows.store.studies import FOR_PAGES, study_documents

_LABEL_ITEM = b'{"label": '  # how the item of a job that labels begins


def tally(store: Store, name: str) -> dict[str, Any]:
    spec = learning_spec(store, name)
    folder, frozen = store.home_of(spec.id).campaign_folder(spec.id), is_frozen(spec.engine)
    made, failed_s = _made_by_jobs(folder) if frozen else ([], 0.0)
    labels = labels_of(folder) + made
    checks = [label for label in labels if label.info["reason"] == CHECK]
    steps, time_ps = 0, {"exploring": 0.0, "measuring": 0.0}
    for document in store.rungs({"campaign_id": spec.id}, ["plan", "steps"]):
        rung, steps = Rung(**document["plan"]), steps + document["steps"]
        own_ps = document["steps"] * rung.own_spec(spec).dynamics.timestep_fs / 1000
        time_ps["exploring" if rung.exploring_atoms else "measuring"] += own_ps
    checking_s = sum(float(label.info["core_seconds"]) for label in checks)
    spent_s = failed_s + sum(float(label.info["core_seconds"]) for label in labels)
    found = {
        "campaign": spec.name,
        "steps": steps,
        **{f"{kind}_ps": total for kind, total in time_ps.items()},
        "labels": len(labels),
        "labels_by_reason": dict(Counter(label.info["reason"] for label in labels)),
        "labels_by_atoms": dict(sorted(Counter(map(len, labels)).items())),
        "labels_of_breaking_bonds": sum(bool(label.info.get("breaking")) for label in labels),
        **_breaks(labels),
        "teaching_core_s": spent_s - checking_s,
        "checking_core_s": checking_s,
        "budget_core_s": spec.engine["budget_s"],
        "checks": by_phase(
            (label, Differences(*(label.info[key] for key in Differences._fields)))
            for label in checks
            # Those of a frozen potential that has since been replaced do not count.
            if label.info.get("potential") == checks[-1].info.get("potential")
        ),
    }
    if not frozen:
        return found
    # A study's jobs keep no count of their steps, and so only rungs are counted.
    unknown = ["exploring_ps"] if spec.ladders else ["exploring_ps", "measuring_ps", "steps"]
    studies = study_documents(store, [spec.id], without=FOR_PAGES)
    return found | dict.fromkeys(unknown) | {"learned": list(_lessons(studies))}


def labelling_jobs(campaign_folder: Path) -> Iterator[JobFolder]:
    """Of all its studies, and superseded ones too. Other jobs' items may be large."""
    for path in sorted(campaign_folder.glob(f"{STUDIES}/[!.]*/[!.]*/{ITEMS}")):
        with path.open("rb") as file:
            if file.read(len(_LABEL_ITEM)) == _LABEL_ITEM:
                yield JobFolder(path.parent)


def _made_by_jobs(campaign_folder: Path) -> tuple[list[Atoms], float]:
    """The labels, each with its cost, and the seconds spent on frames that gave none."""
    labels, failed_s = [], 0.0
    for item in (item for job in labelling_jobs(campaign_folder) for item in job.items()):
        if item["label"]:
            labels.append(item["label"]["atoms"])
            labels[-1].info["core_seconds"] = item["seconds"]
        else:
            failed_s += item["seconds"]
    return labels, failed_s


def _lessons(studies: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """What each study or part that learned a potential found of it."""
    for study in studies:
        yield from _lessons(study["parts"])
        if {"potential", "held_out"} <= study["values"].keys():
            yield {key: study["values"][key] for key in ("potential", "held_out")}


def _breaks(labels: list[Atoms]) -> dict[str, Any]:
    """The latter half tell of the present potential, which had not yet learned them."""
    before, barriers = {}, []
    for label in labels:
        stage, rung = label.info.get("stage"), label.info.get("rung")
        if stage == BEFORE:
            before[rung] = label.info["energy_difference_eV_per_atom"]
        elif stage == BARRIER and rung in before:
            barriers.append(
                len(label) * (label.info["energy_difference_eV_per_atom"] - before[rung])
            )
    later = np.array(barriers[len(barriers) // 2 :])
    known = len(later) > 1 and np.isfinite(later).all()
    return {
        "breaks": len(barriers),
        "barrier_difference_eV": float(later.mean()) if known else None,
        "barrier_difference_error_eV": float(sem(later)) if known else None,
    }
