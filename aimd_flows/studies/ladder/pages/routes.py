"""A rung's page, and that which compares rungs. docs/dashboard.md lists the keys of their JSON."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from werkzeug.datastructures import MultiDict

from aimd_flows.engines.registry import ENGINES
from aimd_flows.errors import InputError
from aimd_flows.spec.ranges import FILTERED, parse_ranges
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.progress import STATES
from aimd_flows.studies.ladder.figures.curves import Analysed, dos_in_time, overlays
from aimd_flows.studies.ladder.pages.campaign import (
    SHOWN_FIELDS,
    analysed,
    history,
    own_spec,
    rows_csv,
    shown_rows,
)
from aimd_flows.studies.ladder.pages.failures import rung_standing
from aimd_flows.studies.ladder.pages.sources import TABLE, Sources
from aimd_flows.studies.ladder.results import listing
from aimd_flows.studies.ladder.results.decisions import reasons
from aimd_flows.studies.ladder.results.rows import ROW_FIELDS, rung_rows
from aimd_flows.views.sections import Missing, Section, stored_campaign

ROWS_A_PAGE, MOST_COMPARED = 100, 12
#: In the address, in place of a rung that was taken out, so that the rest keep their colours.
EMPTY_PLACE = "-"
_LONGEST_SETTING = 300
_CHOICES = ("campaign", "element", "engine", "state")
COMPARE_PARAMETERS = (*_CHOICES, *FILTERED, "sort", "page", "rung")


def rung(store: Store, _: MultiDict, campaign_id: str, key: str) -> Section:
    document = stored_campaign(store, campaign_id)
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
    figures = [figure for figure in figures if figure]
    return Section(content, figures, tables={"rungs": partial(rows_csv, [row])})


def compare(store: Store, arguments: MultiDict) -> Section:
    page = _comparison(store, arguments)
    if page.content["notes"] and not page.content["chosen"]:
        raise Missing(page.content["notes"][0])  # none of the named rungs is stored
    return page


def compare_with_form(store: Store, arguments: MultiDict) -> Section:
    """A filter that cannot be read is refused under the form, where it can be corrected."""
    try:
        page, refusal = _comparison(store, arguments), None
    except InputError as error:
        page, refusal = Section(status=400), str(error)
    campaigns = store.campaigns()
    elements = {x for found in campaigns for x in found["spec"]["structure"]["elements"]}
    choices = {
        "campaign": [found["name"] for found in campaigns if found["spec"]["ladders"]],
        "element": sorted(elements),
        "engine": list(ENGINES),
        "state": list(STATES),
    }
    for name, options in choices.items():
        # The form must describe the rows, also if the address was typed by hand.
        if arguments.get(name, "") not in ("", *options):
            options.append(arguments[name])
    toggled = partial(_toggled, page.content.get("places", []))
    page.extras = {"choices": choices, "refusal": refusal, "toggled": toggled}
    return page


def _toggled(places: list[str], identifier: str) -> list[str]:
    """The overlay with a rung taken out of it, or put into its first empty place."""
    places = [*places, EMPTY_PLACE]
    if identifier in places:
        places[places.index(identifier)] = EMPTY_PLACE
    else:
        places[places.index(EMPTY_PLACE)] = identifier
    while places and places[-1] == EMPTY_PLACE:
        places.pop()
    return places


def _comparison(store: Store, arguments: MultiDict) -> Section:
    typed = {name: arguments.get(name, "").strip() or None for name in (*_CHOICES, *FILTERED)}
    name, element, engine, state = (typed[choice] for choice in _CHOICES)
    ranges = parse_ranges(typed)
    query = listing.rung_query(store, name, element, engine, state, ranges)
    order = arguments.get("sort") or "campaign"
    pages = paging(arguments, listing.count(store, query))
    shown = listing.sorted_rungs(
        store, query, order, SHOWN_FIELDS, skip=pages["first"] - 1, limit=ROWS_A_PAGE
    )
    places, notes = _overlaid(store, arguments.getlist("rung"))
    chosen = [found for found in places if found]
    rows = {row["id"]: row for row in shown_rows(store, chosen)}
    several = len({found["campaign"] for found in chosen}) > 1

    def curves(found: Document) -> Analysed:
        row = rows[found["_id"]]
        label = f"{row['campaign']}: {row['rung']}" if several else row["rung"]
        return analysed(store, found, row, label)

    content = pages | table(shown_rows(store, shown))
    content |= {
        "chosen": list(rows.values()),
        "places": [found["_id"] if found else EMPTY_PLACE for found in places],
        "notes": notes,
        "exact": [x for x, (key, _) in FILTERED.items() if len(set(ranges[key] or ())) == 1],
    }
    figures = [x for x in overlays([curves(found) if found else None for found in places]) if x]

    def all_rows() -> str:
        return rows_csv(rung_rows(store, listing.sorted_rungs(store, query, order, ROW_FIELDS)))

    return Section(content, figures, tables={"rungs": all_rows})


def table(rows: list[dict[str, Any]]) -> dict[str, Any]:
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


def _rung(store: Store, identifier: str) -> Document:
    if not (found := store.rungs({"_id": identifier})):
        raise Missing(f"There is no rung {identifier[:200]!r} in this database.")
    return found[0]


def paging(arguments: Mapping[str, str], total: int) -> dict[str, int]:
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
