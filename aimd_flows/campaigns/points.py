"""What `points` lists: the state points of every study of every campaign, a ladder's rungs too."""

from collections.abc import Iterator, Mapping
from typing import Any

from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import keyword, suggestion
from aimd_flows.spec.ranges import FILTERED
from aimd_flows.spec.studies import LADDER
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.studies import FOR_PAGES, study_documents
from aimd_flows.studies.ladder.results import listing

Point = dict[str, Any]
# Where a point has two phases, these have a value for each.
_PAIRS = {"density_g_cm3": "densities_g_cm3", "gap_eV": "gaps_eV"}


def points(store: Store, query: Document, kind: str | None) -> list[Point]:
    """`query` is from `listing.rung_query`, and applies to all kinds."""
    campaigns = [x for x in store.campaigns() if query.get("campaign", x["name"]) == x["name"]]
    found = [point for campaign in campaigns for point in _of_studies(store, campaign)]
    if kind is not None:
        kind = keyword(str(kind))
        _require_known(kind, {LADDER, *(point["kind"] for point in found)})
    found = [point for point in found if kind in (None, point["kind"]) and _passes(point, query)]
    if kind in (None, LADDER):
        for row in listing.rows(store, query):
            found.append(
                {"campaign": row["campaign"], "study": row["ladder"], "kind": LADDER} | row
            )
    return sorted(found, key=lambda point: point["campaign"])


def _require_known(kind: str, stored: set[str]) -> None:
    if kind not in stored:
        from aimd_flows.studies.registry import KINDS  # brings ASE

        if kind not in KINDS:
            hint = suggestion(kind, sorted({*stored, *KINDS}))
            raise InputError(f"kind: no points are of {kind!r}. {hint}")


def _of_studies(store: Store, campaign: Document) -> Iterator[Point]:
    spec = campaign["spec"]
    listed = {study["name"]: study for study in spec.get("studies", ())}

    def inherited(name: str, key: str) -> Document:
        own = listed[name]
        return own[key] or (inherited(own["source"], key) if own["source"] else spec[key])

    for study in study_documents(store, [campaign["_id"]], without=FOR_PAGES) if listed else ():
        if study["name"] in listed:
            about = {"engine": inherited(study["name"], "engine")["name"]}
            about["elements"] = inherited(study["name"], "structure")["elements"]
            yield from _of_study(study, campaign["name"], study["name"], about)


def _of_study(study: Document, campaign: str, path: str, about: Point) -> Iterator[Point]:
    own = {"campaign": campaign, "study": path} | {x: study[x] for x in ("kind", "state", "model")}
    for point in study["values"].get("points") or ():
        yield own | about | point | {"warnings": study["warnings"]}
    for part in study["parts"]:
        yield from _of_study(part, campaign, f"{path}.{part['name']}", about)


def _passes(point: Point, query: Document) -> bool:
    """With two phases, one of them must pass every range."""
    if any(query.get(key, point[key]) != point[key] for key in ("engine", "state")):
        return False
    if "elements" in query and query["elements"] not in point["elements"]:
        return False
    ranges = {key: query.get(f"located_at.{name}") for name, (key, _) in FILTERED.items()}
    return any(
        all(_within(phase.get(key), ends) for key, ends in ranges.items() if ends)
        for phase in phases_of(point)
    )


def phases_of(point: Mapping[str, Any]) -> list[Point]:
    """The point itself, or one for each of its two phases, with that phase's density and gap."""
    pairs = {key: pair for key, pair in _PAIRS.items() if point.get(pair)}
    phases = []
    for place in range(2 if pairs else 1):
        phases.append(dict(point))
        for key, pair in pairs.items():
            errors = point.get(pair.replace("_", "_error_", 1)) or (None, None)
            phases[-1] |= {key: point[pair][place], key.replace("_", "_error_", 1): errors[place]}
    return phases


def _within(value: float | None, ends: Mapping[str, float]) -> bool:
    return value is not None and ends["$gte"] <= value <= ends["$lte"]
