"""After a rung of a search: decide what follows, and store that. Doing so again adds nothing."""

from typing import Any

from aimd_flows.ladder.search import Move, decide
from aimd_flows.ladder.states import State
from aimd_flows.ladder.tree import final_state
from aimd_flows.spec.campaign import CampaignSpec, LadderSpec, SearchSpec
from aimd_flows.spec.rungs import PROLONG, Rung, rung_of
from aimd_flows.store.decisions import add_decision, decisions
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.transitions import judged_row


def steer(store: Store, identifier: str) -> str | None:
    """The id of the rung that follows, or None at the search's end."""
    document = store.rung(identifier)
    spec = CampaignSpec.model_validate(store.campaign(document["campaign"])["spec"])
    known = decisions(store, _id=identifier)
    decision = (
        known[0] if known else add_decision(store, identifier, _decide(store, spec, document))
    )
    if decision["plan"] is None:
        return None
    rung = Rung.model_validate(decision["plan"])
    store.add_searched_rung(spec, rung, document)
    return rung_id(spec.id, rung.key)


def _decide(store: Store, spec: CampaignSpec, document: Document) -> dict[str, Any]:
    last = Rung.model_validate(document["plan"])
    ladder = next(ladder for ladder in spec.ladders if ladder.name == last.ladder)
    assert ladder.search is not None
    search: dict[str, Any] = {
        "campaign_id": spec.id,
        "ladder": last.ladder,
        "replica": last.replica,
    }
    # From the states as they were then seen: a rung may have been analysed again since.
    earlier = decisions(store, **search)
    seen = [State.model_validate(each["seen"]) for each in earlier]
    seen.append(final_state(judged_row(document)))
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


def _exhausted(rules: SearchSpec, rungs: int, spent_s: float) -> str | None:
    if rungs >= rules.max_rungs:
        return f"max_rungs is {rules.max_rungs}"
    if rules.max_time_s is not None and spent_s + spent_s / rungs > rules.max_time_s:
        return f"max_time is {rules.max_time_s:g} s, and {spent_s:.0f} s are used"
    return None


def _rung_for(move: Move, spec: CampaignSpec, ladder: LadderSpec, last: Rung) -> Rung:
    assert ladder.search is not None
    point = ladder.point_at(move.value)
    rung = rung_of(spec, ladder, last.index + 1, point, last.replica, move.parent)
    changes: dict[str, Any] = {"role": move.role}
    if move.role == PROLONG:
        changes |= {"equilibration_steps": 0, "production_steps": ladder.search.prolong_steps}
    return rung.model_copy(update=changes)
