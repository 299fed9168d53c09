"""After a rung of a search: decide what follows, and store that. Doing so again adds nothing."""

from pathlib import Path
from typing import Any

from aimd_flows.spec.campaign import CampaignSpec, LadderSpec, SearchSpec
from aimd_flows.spec.rungs import Rung, in_role, rung_of
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.rung_file import read_rung_file, update_rung_file
from aimd_flows.studies.ladder.lines.search import Move, decide
from aimd_flows.studies.ladder.lines.settings import unlike_signals, without_signals
from aimd_flows.studies.ladder.lines.states import State
from aimd_flows.studies.ladder.lines.tree import final_state
from aimd_flows.studies.ladder.results.decisions import add_decision, decisions
from aimd_flows.studies.ladder.results.documents import add_searched_rung
from aimd_flows.studies.ladder.results.transitions import judged_rows


def plan_next_rung(store: Store, identifier: str, folder: Path) -> None:
    """The decision goes into the rung's folder first, and the one that is there stands."""
    if (document := store.rung(identifier))["state"] == "waiting":
        return  # it has just been set aside, with the potential that it ran on
    spec = CampaignSpec.model_validate(store.campaign(document["campaign"])["spec"])
    if not (known := decisions(store, _id=identifier)):
        decision = read_rung_file(folder).get("decision") or _decide(store, spec, document)
        update_rung_file(folder, decision=decision)
        known = [add_decision(store, identifier, decision | {"campaign_id": spec.id})]
    if plan := known[0]["plan"]:
        add_searched_rung(store, spec, Rung.model_validate(plan), document)


def _decide(store: Store, spec: CampaignSpec, document: Document) -> dict[str, Any]:
    last = Rung.model_validate(document["plan"])
    ladder = spec.ladder(last.ladder)
    assert ladder.search is not None
    search: dict[str, Any] = {
        "campaign_id": spec.id,
        "ladder": last.ladder,
        "replica": last.replica,
    }
    # From the states as they were then seen: a rung may have been analysed again since.
    earlier = decisions(store, **search)
    seen = [State.model_validate(each["seen"]) for each in earlier]
    seen.append(_newly_seen(store, document, [state.name for state in seen]))
    move, reason, set_aside, replicas = decide(ladder, seen)
    spent_s = document["wall_time_s"] + (earlier[-1]["spent_s"] if earlier else 0.0)
    if move and (limit := _exhausted(ladder.search, last.index, spent_s)):
        move, reason = None, f"The budget is spent ({limit}). Left undone: {reason}"
    rung = move and _rung_for(move, spec, ladder, last)
    return search | {
        "order": int(document["order"]),
        "number": last.index,
        "after": last.key,
        "seen": seen[-1].model_dump(),
        "spent_s": spent_s,
        "direction": ladder.direction(),
        "set_aside": set_aside,
        "replicas": replicas,
        "reason": reason,
        "rung": rung and rung.key,
        "role": rung and rung.role,
        "plan": rung and rung.model_dump(),
    }


def _newly_seen(store: Store, document: Document, earlier: list[str]) -> State:
    """Without any signal that was analysed otherwise than in most of the search's rungs."""
    key = document["plan"]["key"]
    query = {"campaign_id": document["campaign_id"], "plan.key": {"$in": [*earlier, key]}}
    rows = judged_rows(store, query, store.campaign(document["campaign"])["spec"])
    (row,) = (row for row in rows if row["rung"] == key)
    return final_state(without_signals(row, unlike_signals(rows)[0].get(key, [])))


def _exhausted(rules: SearchSpec, rungs: int, spent_s: float) -> str | None:
    if rungs >= rules.max_rungs:
        return f"max_rungs is {rules.max_rungs}"
    if rules.max_time_s is not None and spent_s + spent_s / rungs > rules.max_time_s:
        return f"max_time is {rules.max_time_s:g} s, and {spent_s:.0f} s are used"
    return None


def _rung_for(move: Move, spec: CampaignSpec, ladder: LadderSpec, last: Rung) -> Rung:
    point = ladder.point_at(move.value)
    rung = rung_of(spec, ladder, last.index + 1, point, last.replica, move.parent)
    return in_role(rung, ladder, move.role)
