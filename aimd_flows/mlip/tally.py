"""What DFT has done for a campaign with a surrogate."""

from collections import Counter
from typing import Any

import numpy as np
from ase import Atoms
from scipy.stats import sem

from aimd_flows.mlip.accuracy import by_phase
from aimd_flows.mlip.labels import CHECK, Differences
from aimd_flows.mlip.pod.dissociation import BARRIER, BEFORE
from aimd_flows.mlip.training_set import labels_of, learning_spec
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Store


def tally(store: Store, name: str) -> dict[str, Any]:
    spec = learning_spec(store, name)
    labels = labels_of(store.home_of(spec.id).campaign_file(spec.id).parent)
    checks = [label for label in labels if label.info["reason"] == CHECK]
    steps, time_ps = 0, {"exploring": 0.0, "measuring": 0.0}
    for document in store.rungs({"campaign_id": spec.id}, ["plan", "steps"]):
        rung, steps = Rung(**document["plan"]), steps + document["steps"]
        own_ps = document["steps"] * rung.own_spec(spec).dynamics.timestep_fs / 1000
        time_ps["exploring" if rung.exploring_atoms else "measuring"] += own_ps
    checking_s = sum(float(label.info["core_seconds"]) for label in checks)
    return {
        "campaign": spec.name,
        "steps": steps,
        **{f"{kind}_ps": total for kind, total in time_ps.items()},
        "labels": len(labels),
        "labels_by_reason": dict(Counter(label.info["reason"] for label in labels)),
        "labels_by_atoms": dict(sorted(Counter(map(len, labels)).items())),
        "labels_of_breaking_bonds": sum(bool(label.info.get("breaking")) for label in labels),
        **_breaks(labels),
        "teaching_core_s": sum(float(label.info["core_seconds"]) for label in labels) - checking_s,
        "checking_core_s": checking_s,
        "budget_core_s": spec.engine["budget_s"],
        "checks": by_phase(
            (label, Differences(*(label.info[key] for key in Differences._fields)))
            for label in checks
        ),
    }


def _breaks(labels: list[Atoms]) -> dict[str, Any]:
    """The latter half tell of the present potential, which had not yet learned them."""
    before, barriers = {}, []
    for label in labels:
        stage, rung = label.info.get("stage"), label.info["rung"]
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
