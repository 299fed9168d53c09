"""The ladders' section of a report."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from aimd_flows.engines.registry import SURROGATE
from aimd_flows.spec.campaign import StatePoint
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.progress import Standing, standing_of
from aimd_flows.studies.ladder.figures.curves import Analysed, dos_in_time, overlays
from aimd_flows.studies.ladder.figures.phases import stability_limits
from aimd_flows.studies.ladder.pages.campaign import (
    analysed,
    campaign_figures,
    finding_figures,
    history,
    rows_csv,
    shown_rows,
)
from aimd_flows.studies.ladder.pages.failures import failures_of
from aimd_flows.studies.ladder.pages.methods import analysis_sentences, methods_paragraph
from aimd_flows.studies.ladder.pages.notes import row_warnings
from aimd_flows.studies.ladder.pages.references import references
from aimd_flows.studies.ladder.pages.sources import Row, Sources
from aimd_flows.studies.ladder.results.decisions import reasons
from aimd_flows.studies.ladder.results.provenance import SETTINGS
from aimd_flows.studies.ladder.results.transitions import findings_of
from aimd_flows.views.figures.model import Figure
from aimd_flows.views.sections import Section

_MOST_RUNGS_OVERLAID, _MOST_CHANGES_SHOWN = 6, 3


def report_section(store: Store, campaign: Document) -> tuple[Standing, Section]:
    rungs, why = store.rungs({"campaign": campaign["name"]}), reasons(store, campaign["_id"])
    standing = standing_of(store, campaign, rungs)
    if not campaign["spec"]["ladders"]:
        return standing, Section({"failures": [], "models": []})
    rows, findings = shown_rows(store, rungs, why), findings_of(store, campaign)
    sources = Sources(row for row in rows if row["state"] == "completed" and not row["exploring"])
    found = finding_figures(campaign, rungs, findings, sources)
    figures, undrawn = campaign_figures(rungs, why, sources, found)
    figures.sort(key=lambda figure: figure.name in ("ladders", "sequence"))
    figures += filter(None, _rung_figures(store, campaign, rungs, rows, findings.verdicts))
    if campaign["spec"]["engine"]["name"] == SURROGATE:
        for figure in figures + undrawn:
            figure.heading = _whose_figure(figure)
    methods = methods_paragraph(campaign, rungs)
    content = {
        "failures": failures_of(store, standing),
        "models": sources.models,
        "verdicts": findings.verdicts,
        "transition_lines": findings.diagram["transition_lines"],
        "rows": rows,
        "unlike": Sources(rows).warnings(SETTINGS),
        "notes": _notes(map(row_warnings, rows)),
        "analysis_notes": _notes(row["analysis_warnings"] for row in rows),
        "methods": methods,
        "references": references(methods),
        "analysis_methods": analysis_sentences(rows),
    }
    section = Section(content, figures, undrawn, {"state-points": partial(rows_csv, rows)})
    section.transitions = stability_limits(findings, sources.models)
    return standing, section


def _whose_figure(figure: Figure) -> str:
    """For the figure itself, which may be shown without its report."""
    shown = {panel.y.name for panel in figure.panels}
    if "states" in shown:
        return "DFT on frames of surrogate dynamics"
    return "Surrogate dynamics; gaps from DFT" if "gap" in shown else "Surrogate dynamics"


def _notes(by_rung: Iterable[list[str]]) -> dict[str, list[int]]:
    """Each with the numbers of its rungs."""
    notes: dict[str, list[int]] = {}
    for number, own in enumerate(by_rung, 1):
        for note in own:
            notes.setdefault(note, []).append(number)
    return notes


def _rung_figures(
    store: Store,
    campaign: Document,
    rungs: Sequence[Document],
    rows: Sequence[Row],
    verdicts: Sequence[dict[str, Any]],
) -> Iterator[Figure]:
    """Both sides of each transition, or else a few rungs along the way, and changes in time."""

    def curves(place: int) -> Analysed:
        point = StatePoint.model_validate(rungs[place]["plan"]["point"])
        label = f"{point.label().replace('cm3', 'cm³')} (rung {place + 1})"
        return analysed(store, rungs[place], rows[place], label)

    done = [n for n, rung in enumerate(rungs) if rung["state"] == "completed" and rung["analysis"]]
    done = [n for n in done if not rows[n]["exploring"]]
    sides = {x[side]["from"] for x in verdicts for side in ("before", "after") if x[side]}
    chosen = [n for n in done if rows[n]["rung"] in sides][:_MOST_RUNGS_OVERLAID]
    if len(chosen) < 2:
        chosen = [done[i] for i in sorted({0, len(done) // 2, len(done) - 1})] if done else []
    for figure in overlays([curves(n) for n in chosen]):
        if any(rows[n]["too_short"] for n in chosen):
            figure.caption += " Some runs are short or drifting."
        yield figure
    changing = [n for n in done if rungs[n]["analysis"].get("transition")]
    for number, n in enumerate(changing[:_MOST_CHANGES_SHOWN], 1):
        found = curves(n)
        past = history(campaign, rungs[n], store.curves(rungs[n]["_id"]), found)
        for figure in (past.gap() or past.thermodynamics(), past.structure(), dos_in_time(found)):
            title = f"{figure.title}: {found.label}"
            yield replace(figure, name=f"change-{number}-{figure.name}", title=title)
