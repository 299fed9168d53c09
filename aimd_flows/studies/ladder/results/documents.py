"""What a rung's document holds. docs/architecture.md lists its fields."""

from collections.abc import Mapping
from typing import Any

from aimd_flows.engines.registry import theory_of
from aimd_flows.spec.campaign import MOST_RUNGS, CampaignSpec
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Document, Store, now, rung_id
from aimd_flows.store.home import SCHEMA_VERSION


def add_rungs(
    store: Store, spec: CampaignSpec, rungs: list[Rung], seconds_per_step: Mapping[str, float]
) -> None:
    """Add those of a campaign's rungs that are not there yet."""
    store.insert_rungs(
        {
            rung_id(spec.id, rung.key): _new_rung(spec, rung, seconds_per_step.get(rung.key, 0.0))
            for rung in rungs
        }
    )


def add_searched_rung(store: Store, spec: CampaignSpec, rung: Rung, previous: Document) -> None:
    add_rungs(store, spec, [rung], {rung.key: previous["estimated_seconds_per_step"]})


def reset_rung(store: Store, spec: CampaignSpec, rung: Rung, old: Document, **fields: Any) -> None:
    """As if it had never run."""
    store.update_job(old["_id"], **fields_to_reset(store, spec, rung, old) | fields)


def fields_to_reset(store: Store, spec: CampaignSpec, rung: Rung, old: Document) -> Document:
    """Drop a rung's curves, and give the fields of one that has never run."""
    if old["steps"]:
        for collection in ("curves", "analyses"):
            store.database[collection].delete_one({"_id": old["_id"]})
    return _new_rung(spec, rung, old["estimated_seconds_per_step"]) | {"tries": None}


def save_summary(
    store: Store, identifier: str, rung: Rung, summary: Document, curves: Document
) -> None:
    store.save("curves", identifier, curves)
    store.update_job(identifier, summary=summary, located_at=_located_at(rung, summary))


def _new_rung(spec: CampaignSpec, rung: Rung, seconds_per_step: float) -> Document:
    # Its whole part is the ladder's, and adding rungs or ladders moves no other rung.
    order = (rung.replica - 1) * MOST_RUNGS + spec.ladder_places[rung.ladder]
    summary = {"averages": {}, "production_ps": 0.0, "too_short": True, "warnings": []}
    return {
        "schema": SCHEMA_VERSION,
        "campaign": spec.name,
        "campaign_id": spec.id,
        "order": order + rung.index / (MOST_RUNGS + 1),
        "plan": rung.model_dump(),
        "engine": spec.engine["name"],
        "theory": theory_of(spec.engine["name"]),
        "elements": spec.structure.elements,
        "atoms": rung.exploring_atoms or spec.structure.atoms,
        "state": "waiting",
        "error": None,
        "extended": False,
        "planned_steps": rung.steps,
        "steps": 0,
        "frames": 0,
        "wall_time_s": 0.0,
        "estimated_seconds_per_step": seconds_per_step,
        "worker": None,
        "live": None,
        "summary": summary,
        "analysis": None,
        "located_at": _located_at(rung, summary),
        "provenance": [],
        "potential": None,
        "updated": now(),
    }


def _located_at(rung: Rung, summary: Document) -> dict[str, float | None]:
    """What range filters compare: the target of what a rung holds fixed, the mean of the rest."""
    held = {
        "temperature": None if rung.ensemble in ("nve", "nph") else rung.point.temperature_K,
        "pressure": rung.point.pressure_GPa,
        "density": rung.point.density_g_cm3,
        "gap": None,
    }
    return {
        name: summary["averages"].get(name, {}).get("mean") if target is None else target
        for name, target in held.items()
    }
