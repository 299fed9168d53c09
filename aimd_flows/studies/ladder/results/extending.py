"""Rungs that had completed and are being run longer, which verdicts must wait for."""

from aimd_flows.store.documents import Document, Store


def being_extended(store: Store, campaign_id: str) -> list[Document]:
    """Each with its `plan`."""
    unfinished = {"campaign_id": campaign_id, "state": {"$ne": "completed"}}
    unmarked = {"extended": {"$exists": False}, "analysis": {"$ne": None}}
    found = store.rungs(unfinished | {"$or": [{"extended": True}, unmarked]}, ["plan", "extended"])
    return [rung for rung in found if rung.get("extended") or _once_completed(store, rung["_id"])]


def _once_completed(store: Store, identifier: str) -> bool:
    """For a document from before the mark. Its analysis may also have come from `analyze`."""
    fireworks = store.database.fireworks.distinct("fw_id", {"spec.rung_id": identifier})
    launch = {"fw_id": {"$in": fireworks}, "state": "COMPLETED"}
    return store.database.launches.find_one(launch, ["_id"]) is not None
