"""What the dashboard and the report both show of a campaign."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.progress import silent_seconds, steps_now
from aimd_flows.studies.ladder.figures.along import along_ladders
from aimd_flows.studies.ladder.figures.curves import Analysed
from aimd_flows.studies.ladder.figures.in_time import History
from aimd_flows.studies.ladder.figures.ladders import pressure_temperature_plane, sequence
from aimd_flows.studies.ladder.figures.phases import phase_diagram, phases_along
from aimd_flows.studies.ladder.lines.states import Measured
from aimd_flows.studies.ladder.pages.sources import ALL_ELEMENTS, DYNAMICS, Row, Sources
from aimd_flows.studies.ladder.results.rows import COLUMNS, ROW_FIELDS, csv_rows, rung_rows
from aimd_flows.studies.ladder.results.transitions import Findings
from aimd_flows.views.figures.model import Figure
from aimd_flows.views.formats import as_csv

#: All that `shown_rows` reads.
SHOWN_FIELDS = (*ROW_FIELDS, "live", "updated")
#: All that `campaign_figures` reads, which is far less.
TREE_FIELDS = (
    *("state", "summary.too_short", "summary.averages.pressure.mean"),
    *("analysis.crystallinity", "analysis.crystallinity_error"),
    *(f"plan.{name}" for name in ("key", "parent", "role", "point")),
)
# The setting on which a panel's quantity depends, besides the model.
_SETTINGS = {"coordination": "coordination", "p4_fraction": "p4_bond", "enthalpy": "energy"}


class Figures(NamedTuple):
    drawn: list[Figure]
    undrawn: list[Figure]  # each would be a bare line of dots


def shown_rows(
    store: Store, rungs: Sequence[Document], reasons: Mapping[str, str] | None = None
) -> list[dict[str, Any]]:
    rows = rung_rows(store, rungs)
    for rung, row in zip(rungs, rows, strict=True):
        row.update(id=rung["_id"], steps_now=steps_now(rung), silent_s=silent_seconds(rung))
        row["reason"] = (reasons or {}).get(row["rung"])
    return rows


def rows_csv(rows: list[dict[str, Any]]) -> str:
    """As `query --csv` gives them."""
    return as_csv(COLUMNS, csv_rows(rows))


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
        "crystallinity": _crystallinity(rung.get("analysis") or {}),
    }


def _crystallinity(analysis: Document) -> Measured | None:
    mean, error = analysis.get("crystallinity"), analysis.get("crystallinity_error")
    return None if mean is None else Measured(mean, math.nan if error is None else error)


def finding_figures(
    campaign: Document, rungs: Sequence[Document], findings: Findings, sources: Sources
) -> Figures:
    """Those that change only when a rung completes."""
    rows = {rung["plan"]["key"]: _tree_row(rung, None) for rung in rungs}
    elements = campaign["spec"]["structure"]["elements"]
    along, diagram = (
        list(along_ladders(findings, rows, elements)),
        phase_diagram(findings, elements),
    )
    figures = [*along, diagram]
    undrawn = [figure for figure in along if figure.x.name not in _varying(figure)]
    if len(varying := _varying(diagram)) < 2:
        undrawn.append(diagram)
        figures += [phases_along(findings, axis) for axis in varying]
    for figure in figures:
        shown = [panel.y.name for panel in figure.panels]
        if "coordination" in shown and len(elements) > 1:
            figure.caption += f" {ALL_ELEMENTS}"
        settings = [_SETTINGS[name] for name in shown if name in _SETTINGS]
        sources.stamp(figure, (*DYNAMICS, *settings))
    return _sorted_out(figures, undrawn)


def campaign_figures(
    rungs: Sequence[Document], reasons: Mapping[str, str], sources: Sources, found: Figures
) -> Figures:
    """The tree of rungs, and then those that `finding_figures` gave."""
    rows = [_tree_row(rung, reasons.get(rung["plan"]["key"])) for rung in rungs]
    plane = sources.stamp(pressure_temperature_plane(rows), DYNAMICS)
    in_order = sources.stamp(sequence(rows), DYNAMICS)
    # With no `sequence`, the plane is the one picture of the rungs' states.
    bare = len(_varying(plane)) < (2 if in_order else 1)
    tree = _sorted_out([plane, in_order], [plane] if bare else [])
    return Figures(tree.drawn + found.drawn, tree.undrawn + found.undrawn)


def _sorted_out(figures: list[Figure], undrawn: list[Figure]) -> Figures:
    names = {figure.name for figure in undrawn}
    return Figures([x for x in figures if x and x.name not in names], [x for x in undrawn if x])


def _varying(figure: Figure) -> list[str]:
    """The names of those axes of its first panel along which its points differ."""
    if not figure:
        return []
    panel = figure.panels[0]
    xs = {x for trace in panel.traces for x in trace.x}
    ys = {y for trace in panel.traces for y in trace.y}
    return [axis.name for axis, own in ((figure.x, xs), (panel.y, ys)) if len(own - {None}) > 1]


def analysed(store: Store, rung: Document, row: Row, label: str) -> Analysed:
    half_cell_A = (rung["analysis"] or {}).get("half_cell_A")
    return Analysed(label, row, store.analysed_curves(rung["_id"]), half_cell_A)


def own_spec(campaign: Document, rung: Document) -> CampaignSpec:
    return Rung(**rung["plan"]).own_spec(CampaignSpec(**campaign["spec"]))


def history(campaign: Document, rung: Document, curves: Document, found: Analysed) -> History:
    timestep_fs = own_spec(campaign, rung).dynamics.timestep_fs
    return History(rung, found.row, curves.get("series", {}), found.curves, timestep_fs)
