"""All that ladders add to the dashboard and the report. See `views/sections.py`."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

from aimd_flows.store.documents import Document, Store
from aimd_flows.store.progress import PROGRESS_FIELDS, Standing, standing_of
from aimd_flows.studies.ladder.figures.phases import stability_limits
from aimd_flows.studies.ladder.pages import notes, routes
from aimd_flows.studies.ladder.pages.campaign import (
    SHOWN_FIELDS,
    TREE_FIELDS,
    campaign_figures,
    rows_csv,
    shown_rows,
)
from aimd_flows.studies.ladder.pages.columns import filled_columns, model_marks
from aimd_flows.studies.ladder.pages.failures import failures_of
from aimd_flows.studies.ladder.pages.report import report_section
from aimd_flows.studies.ladder.pages.sources import neighbour_rule
from aimd_flows.studies.ladder.pages.transitions import transition_line, verdict_parts
from aimd_flows.studies.ladder.pages.verdict_cache import Latest, VerdictCache
from aimd_flows.studies.ladder.results import listing
from aimd_flows.studies.ladder.results.decisions import reasons
from aimd_flows.views.learning import SURROGATE_NOTE
from aimd_flows.views.sections import Route, Section

_MOST_FAILURES_SHOWN = 5


class LadderPages:
    template = "pages/ladder/sections.html.j2"
    links: Mapping[str, str] = {"/compare": "Compare and query"}
    helpers: Mapping[str, Any] = {
        "surrogate_note": SURROGATE_NOTE,
        "filled_columns": filled_columns,
        "model_marks": model_marks,
        "neighbour_rule": neighbour_rule,
        "row_warnings": notes.row_warnings,
        "analysis_note": notes.analysis_note,
        "verdict_parts": verdict_parts,
        "transition_line": transition_line,
    }

    def routes(self) -> Mapping[str, Route]:
        return {
            "/rung/<campaign_id>/<key>": Route("pages/ladder/rung", routes.rung),
            "/compare": Route(
                "pages/ladder/compare",
                routes.compare,
                routes.COMPARE_PARAMETERS,
                routes.compare_with_form,
            ),
        }

    def overview(self, store: Store, standings: Sequence[Standing]) -> Section:
        found = zip(standings, self._verdicts.latest(store, standings), strict=True)
        campaigns = [_summary(store, standing, latest) for standing, latest in found]
        return Section({"campaigns": campaigns}, tables={"rungs": partial(_rungs_csv, store, {})})

    def campaign(
        self, store: Store, campaign: Document, arguments: Mapping[str, str]
    ) -> tuple[Standing, Section]:
        own, why = {"campaign": campaign["name"]}, reasons(store, campaign["_id"])
        rungs = store.rungs(own, {*TREE_FIELDS, *PROGRESS_FIELDS})
        paging = routes.paging(arguments, len(rungs))
        shown = store.rungs(own, SHOWN_FIELDS, skip=paging["first"] - 1, limit=routes.ROWS_A_PAGE)
        standing = standing_of(store, campaign, rungs)
        (latest,) = self._verdicts.latest(store, [standing])
        lines = latest.findings.diagram["transition_lines"] if latest.findings else []
        content = _summary(store, standing, latest) | paging | {"transition_lines": lines}
        content |= routes.table(shown_rows(store, shown, why))
        figures, undrawn = campaign_figures(rungs, why, latest.sources, latest.figures)
        tables = {"rungs": partial(_rungs_csv, store, own)}
        limits = stability_limits(latest.findings, latest.sources.models)
        return standing, Section(content, figures, undrawn, dict(tables), transitions=limits)

    def report(self, store: Store, campaign: Document) -> tuple[Standing, Section]:
        return report_section(store, campaign)

    @cached_property
    def _verdicts(self) -> VerdictCache:
        return VerdictCache()


def _summary(store: Store, standing: Standing, latest: Latest) -> dict[str, Any]:
    return {
        "searched": any(ladder["search"] for ladder in standing.campaign["spec"]["ladders"]),
        "failures": failures_of(store, standing, _MOST_FAILURES_SHOWN),
        "models": latest.sources.models,
        "verdicts": latest.findings.verdicts if latest.findings else [],
        "verdicts_note": latest.note,
    }


def _rungs_csv(store: Store, query: Document) -> str:
    return rows_csv(listing.rows(store, query))
