"""Verdicts and phase diagrams from stored rungs. They are worked out afresh each time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from aimd_flows.engines.registry import theory_of
from aimd_flows.errors import InputError
from aimd_flows.mlip.tolerances import shares_of_tolerance
from aimd_flows.store.documents import Document, Store
from aimd_flows.studies.ladder.diagram.phase_diagram import diagram_of, phase_diagram
from aimd_flows.studies.ladder.diagram.phases import numbered_crystals
from aimd_flows.studies.ladder.lines.sweeps import Line
from aimd_flows.studies.ladder.lines.tree import Row, lines_of
from aimd_flows.studies.ladder.results.decisions import decisions
from aimd_flows.studies.ladder.results.pooling import composition, require_alike
from aimd_flows.studies.ladder.results.provenance import setting_text
from aimd_flows.studies.ladder.results.rows import ROW_FIELDS, rung_rows
from aimd_flows.studies.ladder.verdicts.classify import classify_line, records_of, verdict_records

# The signals that depend on the analysis, and their settings. The gap is the dynamics' own.
_ANALYSIS_SETTINGS = {"coordination": "coordination", "p4_fraction": "p4_bond"}


class Findings(NamedTuple):
    """All that a campaign's completed rungs show together."""

    lines: list[Line]
    verdicts: list[dict[str, Any]]
    diagram: dict[str, Any]
    crystals: Mapping[str, int] = {}  # by state, where a jump parts two that have no lattice

    @classmethod
    def of(cls, lines: list[Line], source: dict[str, Any]) -> Findings:
        classified = [classify_line(line) for line in lines]
        verdicts = []
        crystals: dict[str, int] = {}
        for line, own in zip(lines, classified, strict=True):
            verdicts += records_of(line, own, source)
            crystals |= numbered_crystals(line, own)
        return cls(lines, verdicts, diagram_of(lines, classified), crystals)


def judged_rows(store: Store, query: Mapping[str, Any], spec: Document) -> list[dict[str, Any]]:
    """Rungs of one campaign, with all that a verdict or a search reads."""
    rungs = store.rungs(query, {*ROW_FIELDS, "analysis.transition", "plan.revision"})
    rows = rung_rows(store, rungs)
    for rung, row in zip(rungs, rows, strict=True):
        settings = {name: setting_text(row, kind) for name, kind in _ANALYSIS_SETTINGS.items()}
        row["analysed_with"] = {name: text for name, text in settings.items() if text}
        row["transition"] = (rung.get("analysis") or {}).get("transition")
        row["off_dft"] = _off_dft(rung, spec)
    return rows


def findings_of(store: Store, campaign: Document) -> Findings:
    return Findings.of(_lines(store, campaign), _source(campaign))


def campaign_verdicts(store: Store, name: str) -> list[dict[str, Any]]:
    campaign = store.campaign(name)
    return verdict_records(_some_lines(store, campaign), _source(campaign))


def campaigns_diagram(store: Store, names: Sequence[str]) -> dict[str, Any]:
    if not (campaigns := [store.campaign(name) for name in dict.fromkeys(names)]):
        raise InputError("campaign: name at least one.")
    require_alike(store, campaigns)
    return {
        "campaigns": [campaign["name"] for campaign in campaigns],
        "theory": theory_of(campaigns[0]["spec"]["engine"]["name"]),
        "composition": composition(store, campaigns[0]),
    } | phase_diagram([line for campaign in campaigns for line in _some_lines(store, campaign)])


def _source(campaign: Document) -> dict[str, Any]:
    return {"campaign": campaign["name"], "theory": theory_of(campaign["spec"]["engine"]["name"])}


def _lines(store: Store, campaign: Document) -> list[Line]:
    own = {"campaign_id": campaign["_id"]}
    latest = {(x["ladder"], x["replica"]): x for x in decisions(store, **own)}
    rows = judged_rows(store, own | {"state": "completed"}, campaign["spec"])
    lines = lines_of(rows, latest)
    for rung in being_extended(store, campaign["_id"]):
        for line in (line for line in lines if rung["plan"]["ladder"] in line.ladders):
            line.awaited.append(rung["plan"]["key"])
    unfinished = store.rungs(own | {"state": {"$ne": "completed"}}, ["plan.key"], limit=1)
    provisional = bool(unfinished) or _still_searching(rows, latest)
    return [replace(line, provisional=provisional) for line in lines]


def being_extended(store: Store, campaign_id: str) -> list[Document]:
    """Rungs that had completed and are being run longer, which verdicts must wait for."""
    unfinished = {"campaign_id": campaign_id, "state": {"$ne": "completed"}}
    unmarked = {"extended": {"$exists": False}, "analysis": {"$ne": None}}
    found = store.rungs(unfinished | {"$or": [{"extended": True}, unmarked]}, ["plan", "extended"])
    return [rung for rung in found if rung.get("extended") or _once_completed(store, rung["_id"])]


def _once_completed(store: Store, identifier: str) -> bool:
    """For a document from before the mark. Its analysis may also have come from `analyze`."""
    fireworks = store.database.fireworks.distinct("fw_id", {"spec.rung_id": identifier})
    launch = {"fw_id": {"$in": fireworks}, "state": "COMPLETED"}
    return store.database.launches.find_one(launch, ["_id"]) is not None


def _still_searching(rows: Sequence[Row], latest: Mapping[tuple[str, int], Row]) -> bool:
    """A search has ended once a decision names no next rung."""
    searches = {(row["ladder"], row["replica"]) for row in rows if row["role"]}
    return any(search not in latest or latest[search]["rung"] for search in searches)


def _off_dft(rung: Document, spec: Document) -> tuple[float, ...]:
    averages = rung["summary"]["averages"]
    if "dft_force_difference" not in averages:
        return ()
    engine = [*spec["earlier"], spec][rung["plan"]["revision"]]["engine"]
    return tuple(shares_of_tolerance({name: x["mean"] for name, x in averages.items()}, engine))


def _some_lines(store: Store, campaign: Document) -> list[Line]:
    if not (lines := _lines(store, campaign)):
        raise InputError(
            f"campaign: {campaign['name']} has no completed NPT or NVT rung with a pressure. "
            "Run it first, with an engine that gives the stress."
        )
    return lines
