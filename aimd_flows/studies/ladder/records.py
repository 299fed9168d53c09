"""A ladder as `aimd-flows results` lists it among other studies."""

from collections import defaultdict
from typing import Any

from aimd_flows.errors import InputError
from aimd_flows.spec.studies import LADDER
from aimd_flows.store.documents import Document, Store
from aimd_flows.studies.ladder.results import listing
from aimd_flows.studies.ladder.results.decisions import decisions
from aimd_flows.studies.ladder.results.provenance import unlike
from aimd_flows.studies.ladder.results.transitions import campaign_verdicts


def ladder_records(store: Store, campaign: Document) -> list[dict[str, Any]]:
    """Without those that only gather a surrogate's training set.

    A verdict is on a line, so ladders that share one both have it.
    """
    own, spec = {"campaign_id": campaign["_id"]}, campaign["spec"]
    rows = defaultdict(list)
    for row in listing.rows(store, own):
        rows[row["ladder"]].append(row)
    verdicts = verdicts_so_far(store, campaign)
    ended = [decision["ladder"] for decision in decisions(store, **own, rung=None)]
    records = []
    for ladder in (x for x in spec["ladders"] if not x.get("exploring_atoms")):
        name, points = ladder["name"], rows[ladder["name"]]
        searching = bool(ladder.get("search")) and ended.count(name) < spec["replicas"]
        models = dict.fromkeys(row["model"] for row in points if row["model"])
        records.append(
            {
                "kind": LADDER,
                "name": name,
                "state": _state({row["state"] for row in points}, searching),
                "warnings": _warnings(points),
                "error": next((f"{x['rung']}: {x['error']}" for x in points if x["error"]), None),
                "model": " and ".join(models) or None,
                "verdicts": [verdict for verdict in verdicts if name in verdict["ladders"]],
                "points": points,
            }
        )
    return records


def verdicts_so_far(store: Store, campaign: Document) -> list[dict[str, Any]]:
    try:
        return campaign_verdicts(store, campaign["name"])
    except InputError:  # there is no completed rung to judge yet
        return []


def _state(of_rungs: set[str], searching: bool) -> str:
    if of_rungs == {"completed"} and not searching:
        return "completed"
    return next((x for x in ("running", "failed", "interrupted") if x in of_rungs), "waiting")


def _warnings(rows: list[dict[str, Any]]) -> list[str]:
    """Each once, after the rungs that have it."""
    rungs = defaultdict(list)
    for row in rows:
        for text in row["warnings"]:
            rungs[text].append(row["rung"])
    return [*(f"{', '.join(keys)}: {text}" for text, keys in rungs.items()), *unlike(rows).values()]
