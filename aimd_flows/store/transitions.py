"""Verdicts and phase diagrams from stored rungs. They are worked out afresh each time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from aimd_flows.engines.registry import theory_of
from aimd_flows.errors import InputError
from aimd_flows.ladder.diagram import phase_diagram
from aimd_flows.ladder.judging import verdict_records
from aimd_flows.ladder.sweeps import Line
from aimd_flows.ladder.tree import Row, lines_of
from aimd_flows.store.averages import TOLERANCES, shares_of_tolerance
from aimd_flows.store.decisions import decisions
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.rows import ROW_FIELDS, rung_row

_SHARED_BY_A_DIAGRAM = ("name", "xc", "dispersion", "pair_style", "pair_coeff", "files")


class Study(NamedTuple):
    """All that a campaign's completed rungs show together."""

    lines: list[Line]
    verdicts: list[dict[str, Any]]
    diagram: dict[str, Any]


def judged_row(document: Document) -> dict[str, Any]:
    return rung_row(document) | {"transition": (document.get("analysis") or {}).get("transition")}


def study_of(store: Store, campaign: Document) -> Study:
    lines = _lines(store, campaign)
    return Study(lines, verdict_records(lines, _source(campaign)), phase_diagram(lines))


def campaign_verdicts(store: Store, name: str) -> list[dict[str, Any]]:
    campaign = store.campaign(name)
    return verdict_records(_some_lines(store, campaign), _source(campaign))


def campaigns_diagram(store: Store, names: Sequence[str]) -> dict[str, Any]:
    if not (campaigns := [store.campaign(name) for name in dict.fromkeys(names)]):
        raise InputError("campaign: name at least one.")
    for other in campaigns[1:]:
        first, second = _model(campaigns[0]), _model(other)
        if differing := [key for key in first if first[key] != second[key]]:
            raise InputError(
                f"campaign: {campaigns[0]['name']} and {other['name']} differ in their "
                f"{differing[0]}, so they share no phase diagram. Leave one out."
            )
    return {
        "campaigns": [campaign["name"] for campaign in campaigns],
        "theory": theory_of(campaigns[0]["spec"]["engine"]["name"]),
    } | phase_diagram([line for campaign in campaigns for line in _some_lines(store, campaign)])


def _source(campaign: Document) -> dict[str, Any]:
    return {"campaign": campaign["name"], "theory": theory_of(campaign["spec"]["engine"]["name"])}


def _model(campaign: Document) -> dict[str, Any]:
    spec = campaign["spec"]
    surface = spec["engine"].get("teacher", spec["engine"])  # surrogates of one teacher share it
    engine = {f"engine.{key}": surface.get(key) for key in _SHARED_BY_A_DIAGRAM}
    fixed_K = spec["engine"]["electronic_temperature_K"] if "teacher" in spec["engine"] else None
    engine["electronic temperature"] = fixed_K
    return {
        "elements": spec["structure"]["elements"],
        "theory": _source(campaign)["theory"],
    } | engine


def _lines(store: Store, campaign: Document) -> list[Line]:
    own = {"campaign_id": campaign["_id"]}
    latest = {(x["ladder"], x["replica"]): x for x in decisions(store, **own)}
    fields = [*ROW_FIELDS, "analysis.transition", "plan.revision"]
    rungs = store.rungs(own | {"state": "completed"}, fields)
    rows = [judged_row(rung) | {"off_dft": _off_dft(rung, campaign["spec"])} for rung in rungs]
    lines = lines_of(rows, latest)
    # Of our own rungs, only one that had been completed has an analysis.
    extended = own | {"state": {"$ne": "completed"}, "analysis": {"$ne": None}}
    for rung in [] if "origin" in campaign else store.rungs(extended, ["plan"]):
        for line in (line for line in lines if rung["plan"]["ladder"] in line.ladders):
            line.awaited.append(rung["plan"]["key"])
    unfinished = bool(store.rungs(own | {"state": {"$ne": "completed"}}, ["plan.key"]))
    provisional = unfinished or _still_searching(rows, latest)
    return [replace(line, provisional=provisional) for line in lines]


def _still_searching(rows: Sequence[Row], latest: Mapping[tuple[str, int], Row]) -> bool:
    """A search has ended once a decision names no next rung."""
    searches = {(row["ladder"], row["replica"]) for row in rows if row["role"]}
    return any(search not in latest or latest[search]["rung"] for search in searches)


def _off_dft(rung: Document, spec: Document) -> tuple[float, ...]:
    averages = rung["summary"]["averages"]
    if not TOLERANCES.keys() <= averages.keys():
        return ()
    engine = [*spec["earlier"], spec][rung["plan"]["revision"]]["engine"]
    return tuple(shares_of_tolerance({name: averages[name]["mean"] for name in TOLERANCES}, engine))


def _some_lines(store: Store, campaign: Document) -> list[Line]:
    if not (lines := _lines(store, campaign)):
        raise InputError(
            f"campaign: {campaign['name']} has no completed NPT or NVT rung to judge. Run it first."
        )
    return lines
