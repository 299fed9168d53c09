"""What each page shows, as the data that its JSON route gives. docs/dashboard.md lists the keys."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from werkzeug.datastructures import MultiDict

from aimd_flows.errors import InputError
from aimd_flows.spec.ranges import FILTERED, parse_ranges
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.progress import (
    PROGRESS_FIELDS,
    Standing,
    standing_of,
    standings,
)
from aimd_flows.studies.ladder.figures.curves import Analysed, dos_in_time, overlays
from aimd_flows.studies.ladder.pages.campaign import (
    SHOWN_FIELDS,
    TREE_FIELDS,
    analysed,
    campaign_figures,
    history,
    own_spec,
    shown_rows,
)
from aimd_flows.studies.ladder.pages.sources import TABLE, Sources
from aimd_flows.studies.ladder.pages.standing import campaign_summary, rung_standing
from aimd_flows.studies.ladder.pages.verdict_cache import Latest, VerdictCache
from aimd_flows.studies.ladder.results import listing
from aimd_flows.studies.ladder.results.decisions import reasons
from aimd_flows.studies.ladder.results.rows import ROW_FIELDS, rung_rows
from aimd_flows.views.figures.model import Figure

ROWS_A_PAGE, MOST_COMPARED = 100, 12
#: In the address, in place of a rung that was taken out, so that the rest keep their colours.
EMPTY_PLACE = "-"
_MOST_FAILURES_SHOWN, _LONGEST_SETTING = 5, 300
_CHOICES = ("campaign", "element", "engine", "state")
COMPARE_PARAMETERS = (*_CHOICES, *FILTERED, "sort", "page", "rung")


class Missing(InputError):
    """The address names something that is not stored."""


@dataclass
class Page:
    content: dict[str, Any]
    figures: Sequence[Figure] = ()
    all_rows: Callable[[], list[dict[str, Any]]] = field(default=list)  # for a download


def overview(store: Store, studies: VerdictCache, _: MultiDict) -> Page:
    every = standings(store)
    found = zip(every, studies.latest(store, every), strict=True)
    campaigns = [_summary(store, standing, latest) for standing, latest in found]
    return Page({"campaigns": campaigns}, all_rows=lambda: listing.rows(store, {}))


def campaign(store: Store, studies: VerdictCache, arguments: MultiDict, campaign_id: str) -> Page:
    document, why = _campaign(store, campaign_id), reasons(store, campaign_id)
    own = {"campaign": document["name"]}
    rungs = store.rungs(own, {*TREE_FIELDS, *PROGRESS_FIELDS})
    paging = _paging(arguments, len(rungs))
    shown = store.rungs(own, SHOWN_FIELDS, skip=paging["first"] - 1, limit=ROWS_A_PAGE)
    standing = standing_of(store, document, rungs)
    (latest,) = studies.latest(store, [standing])
    content = _summary(store, standing, latest) | paging
    lines = latest.study.diagram["transition_lines"] if latest.study else []
    content["transition_lines"] = lines
    content |= _table(shown_rows(store, shown, why))
    figures = campaign_figures(document, rungs, why, latest.study, latest.sources)
    return Page(content, figures, lambda: listing.rows(store, own))


def rung(store: Store, _: VerdictCache, __: MultiDict, campaign_id: str, key: str) -> Page:
    document = _campaign(store, campaign_id)
    found = _rung(store, rung_id(campaign_id, key))
    (row,) = shown_rows(store, [found], reasons(store, campaign_id))
    curves, own = store.curves(found["_id"]), analysed(store, found, row, key)
    figures = [*history(document, found, curves, own).figures()]
    for figure in overlays([own]):
        figures += [figure, dos_in_time(own)] if figure.name == "dos" else [figure]
    spec = own_spec(document, found).model_dump()
    settings = {"rung": found["plan"]} | {x: spec[x] for x in ("engine", "dynamics", "prepare")}
    settings["structure"] = spec["structure"] | {"content": None}
    settings["analysis"] = (found["analysis"] or {}).get("options")
    content = {
        "campaign_id": campaign_id,
        "row": row,
        "live": found["live"] if found["state"] == "running" else None,
        "worker": found["worker"],
        "missing": (found["analysis"] or {}).get("missing", []),
        "snapshot": curves.get("snapshot"),
        "settings": dict(_flat(settings)),
        "software": found["provenance"],
    } | rung_standing(store, document, found)
    return Page(content, [figure for figure in figures if figure], lambda: [row])


def compare(store: Store, _: VerdictCache, arguments: MultiDict) -> Page:
    typed = {name: arguments.get(name, "").strip() or None for name in (*_CHOICES, *FILTERED)}
    name, element, engine, state = (typed[choice] for choice in _CHOICES)
    ranges = parse_ranges(typed)
    query = listing.rung_query(store, name, element, engine, state, ranges)
    order = arguments.get("sort") or "campaign"
    paging = _paging(arguments, listing.count(store, query))
    shown = listing.sorted_rungs(
        store, query, order, SHOWN_FIELDS, skip=paging["first"] - 1, limit=ROWS_A_PAGE
    )
    places, notes = _overlaid(store, arguments.getlist("rung"))
    chosen = [found for found in places if found]
    rows = {row["id"]: row for row in shown_rows(store, chosen)}
    several = len({found["campaign"] for found in chosen}) > 1

    def curves(found: Document) -> Analysed:
        row = rows[found["_id"]]
        label = f"{row['campaign']}: {row['rung']}" if several else row["rung"]
        return analysed(store, found, row, label)

    content = paging | _table(shown_rows(store, shown))
    content |= {
        "chosen": list(rows.values()),
        "places": [found["_id"] if found else EMPTY_PLACE for found in places],
        "notes": notes,
        "exact": [x for x, (key, _) in FILTERED.items() if len(set(ranges[key] or ())) == 1],
    }
    figures = [x for x in overlays([curves(found) if found else None for found in places]) if x]
    return Page(
        content,
        figures,
        lambda: rung_rows(store, listing.sorted_rungs(store, query, order, ROW_FIELDS)),
    )


def _table(rows: list[dict[str, Any]]) -> dict[str, Any]:
    return {"rows": rows, "unlike": Sources(rows).warnings(TABLE)}


def _overlaid(store: Store, typed: Sequence[str]) -> tuple[list[Document | None], list[str]]:
    """The rung in each place of the overlay, and notes on those that have none."""
    stored = {found["_id"]: found for found in store.rungs({"_id": {"$in": list(typed)}})}
    places: list[Document | None] = []
    for identifier in typed[:MOST_COMPARED]:
        places.append(stored.get(identifier) if stored.get(identifier) not in places else None)
    left_out = []
    for identifier in dict.fromkeys(typed[MOST_COMPARED:]):
        if identifier not in stored or stored[identifier] in places:
            continue
        if None in places:
            places[places.index(None)] = stored[identifier]
        else:
            left_out.append(identifier)
    absent = [x for x in dict.fromkeys(typed) if x not in stored and x != EMPTY_PLACE]
    notes = [f"There is no rung {identifier[:200]!r} in this database." for identifier in absent]
    if left_out:
        notes.append(
            f"At most {MOST_COMPARED} rungs are overlaid. Remove one to make room for "
            f"{', '.join(left_out)}."
        )
    return places, notes


def _campaign(store: Store, campaign_id: str) -> Document:
    if (found := store.find_campaign(campaign_id)) is None:
        raise Missing(f"There is no campaign {campaign_id[:100]!r} in this database.")
    return found


def _rung(store: Store, identifier: str) -> Document:
    if not (found := store.rungs({"_id": identifier})):
        raise Missing(f"There is no rung {identifier[:200]!r} in this database.")
    return found[0]


def _summary(store: Store, standing: Standing, latest: Latest) -> dict[str, Any]:
    return campaign_summary(store, standing, _MOST_FAILURES_SHOWN) | {
        "models": latest.sources.models,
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
