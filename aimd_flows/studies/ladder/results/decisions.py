"""The decisions of searches: one after each of their rungs, under that rung's id."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from aimd_flows.store.documents import Document, Store
from aimd_flows.store.home import SCHEMA_VERSION, readable


def decisions(store: Store, **query: Any) -> list[Document]:
    found = store.database.decisions.find(query).sort([("order", 1), ("number", 1)])
    return [readable(document, f"Decision {document['_id']}") for document in found]


def decision_counts(store: Store) -> dict[str, int]:
    """By campaign id."""
    counted = store.database.decisions.aggregate([{"$sortByCount": "$campaign_id"}])
    return {found["_id"]: found["count"] for found in counted}


def reasons(store: Store, campaign_id: str) -> dict[str, str]:
    """Why a search chose each of its rungs, by key."""
    found = store.database.decisions.find({"campaign_id": campaign_id}, ["rung", "reason"])
    return {decision["rung"]: decision["reason"] for decision in found if decision["rung"]}


def add_decision(store: Store, after_rung_id: str, decision: Document) -> Document:
    """The first one stored after a rung stands, and is the one returned."""
    new = {"schema": SCHEMA_VERSION, "made": datetime.now(UTC)} | decision
    store.database.decisions.update_one({"_id": after_rung_id}, {"$setOnInsert": new}, upsert=True)
    return decisions(store, _id=after_rung_id)[0]


def remove_decision(store: Store, after_rung_id: str) -> None:
    store.database.decisions.delete_one({"_id": after_rung_id})


def undecided(store: Store, rungs: Iterable[Document]) -> set[str]:
    """The ids of those of these rungs on which a search has yet to act."""
    rungs = list(rungs)
    known = {(rung["campaign_id"], rung["plan"]["key"]) for rung in rungs}
    following = {x["_id"]: x["rung"] for x in store.database.decisions.find({}, ["rung"])}
    return {
        rung["_id"]
        for rung in rungs
        if rung["plan"]["role"] and rung["state"] == "completed"
        if following.get(rung["_id"], "") is not None
        if (rung["campaign_id"], following.get(rung["_id"])) not in known
    }


def decision_row(document: Document) -> dict[str, Any]:
    keys = ("ladder", "replica", "number", "after", "rung", "role", "reason")
    return {key: document[key] for key in keys}
