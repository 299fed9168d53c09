"""What the dashboard and the report both show of a campaign."""

from collections.abc import Mapping, Sequence
from typing import Any

from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.progress import silent_seconds, steps_now
from aimd_flows.studies.ladder.figures.along import along_ladders
from aimd_flows.studies.ladder.figures.curves import Analysed
from aimd_flows.studies.ladder.figures.in_time import History
from aimd_flows.studies.ladder.figures.ladders import pressure_temperature_plane, sequence
from aimd_flows.studies.ladder.figures.phases import phase_diagram
from aimd_flows.studies.ladder.pages.sources import ALL_ELEMENTS, DYNAMICS, Row, Sources
from aimd_flows.studies.ladder.results.rows import ROW_FIELDS, rung_rows
from aimd_flows.studies.ladder.results.transitions import Findings
from aimd_flows.views.figures.model import Figure

#: All that `shown_rows` reads.
SHOWN_FIELDS = (*ROW_FIELDS, "live", "updated")
#: All that `campaign_figures` reads, which is far less.
TREE_FIELDS = (
    *("state", "summary.too_short", "summary.averages.pressure.mean"),
    *(f"plan.{name}" for name in ("key", "parent", "role", "point")),
)
# The setting on which a panel's quantity depends, besides the model.
_SETTINGS = {"coordination": "coordination", "p4_fraction": "p4_bond", "enthalpy": "energy"}


def shown_rows(
    store: Store, rungs: Sequence[Document], reasons: Mapping[str, str] | None = None
) -> list[dict[str, Any]]:
    rows = rung_rows(store, rungs)
    for rung, row in zip(rungs, rows, strict=True):
        row.update(id=rung["_id"], steps_now=steps_now(rung), silent_s=silent_seconds(rung))
        row["reason"] = (reasons or {}).get(row["rung"])
    return rows


def campaign_sources(store: Store, campaign_id: str) -> Sources:
    """Of the rungs from which its verdicts are drawn."""
    rungs = store.rungs({"campaign_id": campaign_id, "state": "completed"}, SHOWN_FIELDS)
    return Sources([row for row in shown_rows(store, rungs) if not row["exploring"]])


def _tree_row(rung: Document, reason: str | None) -> dict[str, Any]:
    plan, summary = rung["plan"], rung["summary"]
    return {
        "id": rung["_id"],
        "rung": plan["key"],
        "parent": plan["parent"],
        "role": plan["role"],
        "reason": reason,
        "state": rung["state"],
        "too_short": summary["too_short"],
        "targets": plan["point"],
        "pressure_GPa": summary["averages"].get("pressure", {}).get("mean"),
    }


def campaign_figures(
    campaign: Document,
    rungs: Sequence[Document],
    reasons: Mapping[str, str],
    study: Findings | None,
    sources: Sources,
) -> list[Figure]:
    rows = [_tree_row(rung, reasons.get(rung["plan"]["key"])) for rung in rungs]
    figures = [pressure_temperature_plane(rows), sequence(rows)]
    elements = campaign["spec"]["structure"]["elements"]
    if study:
        figures += along_ladders(study, {row["rung"]: row for row in rows}, elements)
        figures.append(phase_diagram(study, elements))
    for figure in figures:
        shown = [panel.y.name for panel in figure.panels]
        if "coordination" in shown and len(elements) > 1:
            figure.caption += f" {ALL_ELEMENTS}"
        settings = [_SETTINGS[name] for name in shown if name in _SETTINGS]
        sources.stamp(figure, (*DYNAMICS, *settings))
    return [figure for figure in figures if figure]


def analysed(store: Store, rung: Document, row: Row, label: str) -> Analysed:
    half_cell_A = (rung["analysis"] or {}).get("half_cell_A")
    return Analysed(label, row, store.analysed_curves(rung["_id"]), half_cell_A)


def own_spec(campaign: Document, rung: Document) -> CampaignSpec:
    return Rung(**rung["plan"]).own_spec(CampaignSpec(**campaign["spec"]))


def history(campaign: Document, rung: Document, curves: Document, found: Analysed) -> History:
    timestep_fs = own_spec(campaign, rung).dynamics.timestep_fs
    return History(rung, found.row, curves.get("series", {}), found.curves, timestep_fs)
