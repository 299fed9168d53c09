"""Any study as the pages show it, from its stored summary and its jobs' documents alone."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from aimd_flows.store.documents import Document, Store
from aimd_flows.store.progress import Standing, silent_seconds, steps_now
from aimd_flows.store.studies import COMPLETED, FAILED, FOR_PAGES, study_documents
from aimd_flows.views.figures.model import Figure, Trace
from aimd_flows.views.formats import as_csv
from aimd_flows.views.quantities import flat_rows, is_pair
from aimd_flows.views.sections import Section
from aimd_flows.views.standing import campaign_summary, command, retry_advice

VALUE_COLUMNS = (
    *("campaign", "study", "kind", "state", "quantity", "value", "error", "unit"),
    *("model", "warnings"),
)
_KEPT = ("kind", "name", "state", "model", "warnings", "error", "values")
_MOST_JOBS_LISTED = 100
_PROVISIONAL = "Provisional: the study is not complete."
_FIRST_LISTED = ("running", FAILED, "interrupted", "waiting", COMPLETED)


def overview_section(store: Store, standings: Sequence[Standing]) -> Section:
    """Its content has the studies of each campaign that has any, by the campaign's id."""
    by_id = {x.campaign["_id"]: x for x in standings if x.studies}
    studies = study_documents(store, by_id, without=FOR_PAGES) if by_id else []
    content = defaultdict(list)
    for study in studies:
        failure = _failure(by_id[study["campaign_id"]], study)
        content[study["campaign_id"]].append({x: study[x] for x in _KEPT} | {"failure": failure})
    return Section(dict(content), tables={"results": partial(values_csv, studies)})


def whole_campaign(store: Store, standing: Standing, own: Section) -> Section:
    """Its summary, the section of its kind with pages of its own, and its other studies."""
    taken = [*(figure.name for figure in own.figures + own.undrawn), *own.tables]
    results = _campaign_section(store, standing, taken)
    tables = own.tables | results.tables
    if not standing.rungs:
        tables = results.tables | own.tables
    figures = {figure.name: figure for figure in results.figures}
    for figure in results.figures:
        _add_transitions(figure, own.transitions)
    return Section(
        campaign_summary(store, standing) | own.content | results.content,
        own.figures + results.figures,
        own.undrawn,
        tables,
        own.extras | {"own_figures": own.figures, "study_figures": figures},
    )


def _add_transitions(figure: Figure, transitions: Sequence[Trace]) -> None:
    own = [x for x in transitions if x.made_with == {"model": figure.made_with["model"]}]
    for panel in figure.panels:
        if (figure.x.name, panel.y.name) == ("temperature", "pressure"):
            panel.traces += own


def _campaign_section(store: Store, standing: Standing, taken: Iterable[str]) -> Section:
    """Figures and tables get names that are fit for files, and unlike any that are `taken`."""
    if not standing.studies:
        return Section({"results": []})
    studies = study_documents(store, [standing.campaign["_id"]])
    section = Section(tables={"results": partial(values_csv, studies)})
    names = {*taken, *section.tables}
    section.content["results"] = [
        _shown(study, study["name"], section, names)
        | _jobs([job for job in standing.study_jobs if job["study"] == study["name"]])
        | {"failure": _failure(standing, study)}
        for study in studies
    ]
    return section


def values_csv(studies: Iterable[Document]) -> str:
    """A row for each value of these stored studies and their parts, or one if it has none."""
    rows = (row for x in studies for row in _value_rows(x, x["campaign"], x["name"]))
    return as_csv(VALUE_COLUMNS, rows)


def _value_rows(study: Document, campaign: str, path: str) -> Iterator[dict[str, Any]]:
    about = dict.fromkeys(VALUE_COLUMNS) | {"campaign": campaign, "study": path}
    about |= {key: study[key] for key in ("kind", "state", "model", "warnings")}
    for row in list(flat_rows(study["values"])) or [{}]:
        yield about | row
    for part in study["parts"]:
        yield from _value_rows(part, campaign, f"{path}.{part['name']}")


def _shown(study: Document, path: str, section: Section, names: set[str]) -> dict[str, Any]:
    """Adds its figures and tables to the section, and refers to them by name."""
    figures, tables = [], []
    provisional = study["state"] != COMPLETED
    for stored in study["figures"]:
        if figure := Figure.from_stored(stored):
            figure.name = _new_name(f"{path}-{figure.name}", names)
            figure.source = figure.source or study["model"]
            figure.made_with = {"model": study["model"], **figure.made_with}
            if provisional:  # on the figure itself, since its files are seen without the page
                figure.warnings = [_PROVISIONAL, *figure.warnings]
                figure.made_with = {**figure.made_with, "provisional": True}
            section.figures.append(figure)
            figures.append(figure.name)
    for number, table in enumerate(study["tables"], 1):
        name = _new_name(f"{path}-table-{number}", names)
        section.tables[name] = partial(_table_csv, table, study["model"], provisional)
        tables.append(table | {"name": name})
    return {key: study[key] for key in _KEPT} | {
        "figures": figures,
        "tables": tables,
        "provisional": provisional and bool(figures or tables),
        "methods": study["methods"],
        "parts": [_shown(x, f"{path}-{x['name']}", section, names) for x in study["parts"]],
    }


def _new_name(words: str, names: set[str]) -> str:
    stem = re.sub(r"[^a-z0-9]+", "-", words.lower())[:120].strip("-") or "study"
    name, number = stem, 1
    while name in names:
        number += 1
        name = f"{stem}-{number}"
    names.add(name)
    return name


def _table_csv(table: Mapping[str, Any], model: str, provisional: bool) -> str:
    """A column of pairs becomes one of values and one of errors."""
    columns: list[list[Any]] = []
    for place, heading in enumerate(table["columns"]):
        cells = [row[place] for row in table["rows"]]
        columns.append([heading, *(x[0] if is_pair(x) else x for x in cells)])
        if any(map(is_pair, cells)):
            columns.append([f"error of {heading}", *(x[1] if is_pair(x) else None for x in cells)])
    columns.append(["model", *(model for _ in table["rows"])])
    if provisional:
        columns.append(["provisional", *(True for _ in table["rows"])])
    # The headings pass as a row, so that they are guarded as any text is, and may repeat.
    places = [str(place) for place in range(len(columns))]
    rows = (dict(zip(places, row, strict=True)) for row in zip(*columns, strict=True))
    return as_csv(places, rows).partition("\n")[2]


def _jobs(jobs: list[Document]) -> dict[str, Any]:
    """Of too many to list, those that need attention come first."""
    listed = jobs
    if len(jobs) > _MOST_JOBS_LISTED:
        listed = sorted(jobs, key=lambda job: _FIRST_LISTED.index(job["state"]))
    return {
        "jobs_planned": len(jobs),
        "jobs_completed": sum(job["state"] == COMPLETED for job in jobs),
        "jobs": [_job_row(job) for job in listed[:_MOST_JOBS_LISTED]],
    }


def _job_row(job: Document) -> dict[str, Any]:
    return {
        "id": job["_id"],
        "name": job["plan"]["name"],
        **{key: job[key] for key in ("state", "error", "planned_steps", "wall_time_s")},
        "steps_now": steps_now(job),
        "silent_s": silent_seconds(job),
    }


def _failure(standing: Standing, study: Document) -> dict[str, Any] | None:
    """Of its plan, or of its first failed job. Its other jobs may still be running."""
    failed = [x for x in standing.study_jobs if (x["study"], x["state"]) == (study["name"], FAILED)]
    if study["state"] == COMPLETED or not (failed or study["state"] == FAILED):
        return None
    retry = command("retry", standing.campaign)
    reason = (failed[0] if failed else study)["error"] or "No reason was recorded."
    return {
        "job": failed[0]["plan"]["name"] if failed else None,
        "jobs_failed": len(failed),
        "reason": reason.replace("`aimd-flows retry NAME", f"`{retry}"),
        "advice": retry_advice(standing.campaign, retry),
    }
