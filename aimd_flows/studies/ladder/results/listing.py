"""Rungs across campaigns: filtered, sorted and in pages. Users' words only ever become values."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.ranges import FILTERED, Range
from aimd_flows.store.documents import RUNG_ORDER, Document, Store
from aimd_flows.store.progress import STATES
from aimd_flows.studies.ladder.results.rows import ROW_FIELDS, rung_rows

_SORTED_AS_WORDS = ("campaign", "state", "engine")
_AVERAGED = (*FILTERED, "enthalpy", "dft_force_difference", "dft_pressure_difference")
SORTED_BY = {
    **{name: name for name in _SORTED_AS_WORDS},
    **{name: f"summary.averages.{name}.mean" for name in _AVERAGED},
    "diffusion": "analysis.diffusion_cm2_s",
    **{name: f"analysis.{name}" for name in ("coordination", "p4_fraction")},
}


def rung_query(
    store: Store,
    campaign: str | None,
    element: str | None,
    engine: str | None,
    state: str | None,
    ranges: Mapping[str, Range | None],
) -> Document:
    query: Document = {}
    if campaign is not None:
        query["campaign"] = store.campaign(campaign)["name"]
    if element is not None:
        query["elements"] = _element(element)
    if engine is not None:
        query["engine"] = str(engine).lower()
    if state is not None:
        query["state"] = str(state).lower()
        if query["state"] not in STATES:
            raise InputError(f"state: {state!r} is not known. {suggestion(str(state), STATES)}")
    for name, (key, _) in FILTERED.items():
        if (bounds := ranges.get(key)) is not None:
            query[f"located_at.{name}"] = _between(name, bounds)
    return query


def rows(store: Store, query: Document, **paging: Any) -> list[dict[str, Any]]:
    return rung_rows(store, store.rungs(query, ROW_FIELDS, **paging))


def count(store: Store, query: Document) -> int:
    return store.database.rungs.count_documents(query)


def sorted_rungs(
    store: Store, query: Document, choice: str, fields: Iterable[str], skip: int = 0, limit: int = 0
) -> list[Document]:
    """`choice` is a quantity's name, with a minus in front for the largest first.

    Rungs that have no such value come last either way. A `limit` of 0 is none.
    """
    name, direction = choice.removeprefix("-"), -1 if choice.startswith("-") else 1
    if name not in SORTED_BY:
        raise InputError(f"sort: {choice[:40]!r} is not known. {suggestion(name, SORTED_BY)}")
    order = [(SORTED_BY[name], direction), *(pair for pair in RUNG_ORDER if pair[0] != name)]
    if name in _SORTED_AS_WORDS:
        return store.rungs(query, fields, sort=order, skip=skip, limit=limit)
    measured: Document = {SORTED_BY[name]: {"$gte": -math.inf}}
    if name == "diffusion":  # a solid's slope is that of its vibrations
        measured["analysis.matter"] = {"$in": [None, "liquid"]}
    valued = {"$and": [query, measured]}
    found = store.rungs(valued, fields, sort=order, skip=skip, limit=limit)
    if limit and len(found) == limit:
        return found
    skip = 0 if found else max(0, skip - count(store, valued))
    limit = limit - len(found) if limit else 0
    return found + store.rungs(query | {"$nor": [measured]}, fields, skip=skip, limit=limit)


def _element(given: str) -> str:
    from ase.data import chemical_symbols

    symbol = str(given).capitalize()
    if symbol not in chemical_symbols[1:]:
        raise InputError(f"element: {given!r} is not a chemical symbol, such as P or C.")
    return symbol


def _between(name: str, bounds: Range) -> dict[str, float]:
    try:
        low, high = () if isinstance(bounds, str) else bounds  # "12" would unpack as 1 to 2
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except TypeError, ValueError:
        raise InputError(f"{name}: give a range as (low, high), with None for no end.") from None
    if not low <= high:
        raise InputError(f"{name}: the range from {low:g} to {high:g} is empty. Put the low first.")
    return {"$gte": low, "$lte": high}
