"""What each page shows, as the data that its JSON route gives. docs/dashboard.md lists the keys."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from werkzeug.datastructures import MultiDict

from aimd_flows.errors import InputError
from aimd_flows.spec.ranges import FILTERED, parse_ranges
from aimd_flows.store import listing
from aimd_flows.store.decisions import reasons
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.progress import PROGRESS_FIELDS, Standing, silent_seconds, standings
from aimd_flows.views.campaign import (
    SHOWN_FIELDS,
    TREE_FIELDS,
    analysed,
    campaign_figures,
    history,
    own_spec,
    shown_row,
)
from aimd_flows.views.dashboard.studies import Latest, Studies
from aimd_flows.views.figures.curves import dos_in_time, overlays
from aimd_flows.views.figures.model import Figure

ROWS_A_PAGE, MOST_COMPARED = 100, 12
_MOST_FAILURES_SHOWN, _LONGEST_SETTING = 5, 300
_CHOICES = ("campaign", "element", "engine", "state")
COMPARE_PARAMETERS = (*_CHOICES, *FILTERED, "sort", "page", "rung")


class Missing(InputError):
    """The address names something that is not stored."""


@dataclass
class Page:
    content: dict[str, Any]
    figures: Sequence[Figure] = ()
    all_rows: Callable[[], Sequence[Mapping[str, Any]]] = field(default=list)  # for a download


def overview(store: Store, studies: Studies, _: MultiDict) -> Page:
    every = standings(store)
    found = zip(every, studies.latest(store, every), strict=True)
    campaigns = [_summary(store, standing, latest) for standing, latest in found]
    return Page({"campaigns": campaigns}, all_rows=lambda: listing.rows(store, {}))


def campaign(store: Store, studies: Studies, arguments: MultiDict, campaign_id: str) -> Page:
    document, why = _campaign(store, campaign_id), reasons(store, campaign_id)
    own = {"campaign": document["name"]}
    rungs = store.rungs(own, {*TREE_FIELDS, *PROGRESS_FIELDS})
    paging = _paging(arguments, len(rungs))
    shown = store.rungs(own, SHOWN_FIELDS, skip=paging["first"] - 1, limit=ROWS_A_PAGE)
    (latest,) = studies.latest(store, [Standing(document, rungs)])
    content = _summary(store, Standing(document, rungs), latest) | paging
    lines = latest.study.diagram["transition_lines"] if latest.study else []
    content["transition_lines"] = lines
    content["rows"] = [shown_row(rung, why.get(rung["plan"]["key"])) for rung in shown]
    figures = campaign_figures(document, rungs, why, latest.study)
    return Page(content, figures, lambda: listing.rows(store, own))


def rung(store: Store, _: Studies, __: MultiDict, campaign_id: str, key: str) -> Page:
    document = _campaign(store, campaign_id)
    found = _rung(store, rung_id(campaign_id, key))
    curves, own = store.curves(found["_id"]), analysed(store, found, key)
    figures = [*history(document, found, curves, own).figures(), *overlays([own])]
    figures.insert([x.name for x in figures].index("dos") + 1, dos_in_time(own))
    row, spec = (
        shown_row(found, reasons(store, campaign_id).get(key)),
        own_spec(document, found).model_dump(),
    )
    settings = {"rung": found["plan"]} | {x: spec[x] for x in ("engine", "dynamics", "prepare")}
    settings["structure"] = spec["structure"] | {"content": None}
    content = {
        "campaign_id": campaign_id,
        "row": row,
        "live": found["live"] if found["state"] == "running" else None,
        "worker": found["worker"],
        "missing": (found["analysis"] or {}).get("missing", []),
        "snapshot": curves.get("snapshot"),
        "settings": dict(_flat(settings)),
        "software": found["provenance"],
    }
    return Page(content, [figure for figure in figures if figure], lambda: [row])


def compare(store: Store, _: Studies, arguments: MultiDict) -> Page:
    typed = {name: arguments.get(name, "").strip() or None for name in (*_CHOICES, *FILTERED)}
    name, element, engine, state = (typed[choice] for choice in _CHOICES)
    query = listing.rung_query(store, name, element, engine, state, parse_ranges(typed))
    order = listing.sort_order(arguments.get("sort") or "campaign")
    paging = _paging(arguments, listing.count(store, query))
    shown = store.rungs(
        query, SHOWN_FIELDS, sort=order, skip=paging["first"] - 1, limit=ROWS_A_PAGE
    )
    if len(ids := list(dict.fromkeys(arguments.getlist("rung")))) > MOST_COMPARED:
        raise InputError(f"rung: {len(ids)} are chosen. Choose at most {MOST_COMPARED}.")
    chosen = [_rung(store, identifier) for identifier in ids]
    several = len({found["campaign"] for found in chosen}) > 1
    curves = [analysed(store, x, f"{x['campaign']}: " * several + x["plan"]["key"]) for x in chosen]
    content = paging | {"rows": [*map(shown_row, shown)], "chosen": [*map(shown_row, chosen)]}
    figures = [figure for figure in overlays(curves) if figure]
    return Page(content, figures, lambda: listing.rows(store, query, sort=order))


def _campaign(store: Store, campaign_id: str) -> Document:
    if (found := store.find_campaign(campaign_id)) is None:
        raise Missing(f"There is no campaign {campaign_id[:100]!r} in this database.")
    return found


def _rung(store: Store, identifier: str) -> Document:
    if not (found := store.rungs({"_id": identifier})):
        raise Missing(f"There is no rung {identifier[:200]!r} in this database.")
    return found[0]


def _summary(store: Store, standing: Standing, latest: Latest) -> dict[str, Any]:
    document, record = standing.campaign, standing.record
    spec, failed = document["spec"], []
    if record["rungs_failed"]:
        query = {"campaign_id": document["_id"], "state": "failed"}
        failed = store.rungs(query, ["plan.key", "error"], limit=_MOST_FAILURES_SHOWN)
    silences = (silent_seconds(rung) for rung in standing.rungs)
    return record | {
        "id": document["_id"],
        "description": spec["description"],
        "elements": spec["structure"]["elements"],
        "atoms": spec["structure"]["atoms"],
        "searched": any(ladder["search"] for ladder in spec["ladders"]),
        "silent_s": max(filter(None, silences), default=None),
        "failures": [
            {"id": x["_id"], "rung": x["plan"]["key"], "error": x["error"]} for x in failed
        ],
        "verdicts": latest.study.verdicts if latest.study else [],
        "verdicts_note": latest.note,
    }


def _paging(arguments: MultiDict, total: int) -> dict[str, int]:
    typed, pages = arguments.get("page") or "1", max(1, -(-total // ROWS_A_PAGE))
    if not (typed.isascii() and typed.isdecimal() and len(typed) < 10 and int(typed)):
        raise InputError(f"page: give a number from 1 to {pages}, not {typed[:40]!r}.")
    page = min(int(typed), pages)
    return {"total": total, "page": page, "pages": pages, "first": (page - 1) * ROWS_A_PAGE + 1}


def _flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif isinstance(value, str) and len(value) > _LONGEST_SETTING:
            yield prefix + key, f"(a file of {len(value)} characters)"
        elif value is not None and value != []:
            yield prefix + key, value
