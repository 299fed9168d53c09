"""Studies, campaigns and progress, as text for a terminal."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from aimd_flows.store.documents import RUNGS, Document, collection_of
from aimd_flows.store.progress import progress, steps_now
from aimd_flows.views.formats import duration, table
from aimd_flows.views.quantities import cell_text, layout

# What a job that runs dynamics reports of its latest step.
_LIVE = {
    "temperature_K": "{:.0f} K",
    "pressure_GPa": "{:.2f} GPa",
    "density_g_cm3": "{:.3f} g/cm3",
    "gap_eV": "gap {:.2f} eV",
}
_POINT_COLUMNS = {
    "T (K)": ("temperature", "K"),
    "P (GPa)": ("pressure", "GPa"),
    "density (g/cm3)": ("density", "g_cm3"),
    "gap (eV)": ("gap", "eV"),
}
_BAR_WIDTH, _VALUES_OF_A_PART = 24, 4
_IN_ASCII = str.maketrans("Å²³", "A23")  # as units are typed


def studies_text(studies: Iterable[Document]) -> str:
    """Of stored studies, as `study_documents` gives them. Their figures are not needed."""
    return "\n\n".join(_study_text(study) for study in studies)


def _study_text(study: Document) -> str:
    body = [*_summary_lines(study), *_remarks(study)]
    for part in study["parts"]:
        body += _part_lines(part, study)
    left_out = study["parts"] or (study.get("tables") and layout(study["values"]).matrices)
    if left_out and study["values"]:
        body.append("`aimd-flows results --json` has every value, and those of any parts.")
    title = f"{study['campaign']}: {_title(study)}, with {study['model']}"
    return "\n".join([title, *(textwrap.indent(text, "  ") for text in body)])


def _title(study: Document) -> str:
    kind = "" if study["kind"] == study["name"] else f" ({study['kind']})"
    return f"{study['name']}{kind}: {study['state']}"


def _summary_lines(study: Document) -> Iterator[str]:
    """A study's own tables stand in for its matrices."""
    values, own_tables = layout(study["values"]), study.get("tables", [])
    details = [line for line in values.lines if " #" in line[0]]  # of the rows of a table
    yield from _aligned([line for line in values.lines if line not in details])
    yield from map(_table_text, own_tables)
    for found in values.tables if own_tables else values.tables + values.matrices:
        yield _table_text(vars(found)).translate(_IN_ASCII)
    yield from _aligned(details)


def _aligned(lines: list[tuple[str, str]]) -> Iterator[str]:
    width = max((len(name) for name, _ in lines), default=0)
    for name, text in lines:
        yield f"{name:<{width}}  {text.translate(_IN_ASCII)}"


def _remarks(study: Document) -> Iterator[str]:
    yield from (f"warning: {warning}" for warning in study["warnings"])
    if study["error"]:
        yield f"Failed: {study['error']}"


def _part_lines(part: Document, whole: Document) -> Iterator[str]:
    """Its first few values, and any warning that the whole does not repeat."""
    model = "" if part["model"] == whole["model"] else f", with {part['model']}"
    yield f"part {_title(part)}{model}"
    if values := layout(part["values"]).lines[:_VALUES_OF_A_PART]:
        yield "  " + "; ".join(f"{name} {text}" for name, text in values).translate(_IN_ASCII)
    yield from (f"  warning: {x}" for x in part["warnings"] if x not in whole["warnings"])
    for inner in part["parts"]:
        yield from (f"  {line}" for line in _part_lines(inner, part))


def _table_text(found: Mapping[str, Any]) -> str:
    body = table(found["columns"], ([cell_text(x) for x in row] for row in found["rows"]))
    below = f"{body}\n{found['caption']}".rstrip()
    return f"{found['title']}:\n{textwrap.indent(below, '  ')}"


def points_table(points: Sequence[Mapping[str, Any]]) -> str:
    """Each line is one phase at one state. The models are numbered below."""
    models = list(dict.fromkeys(point["model"] for point in points))
    rows = []
    for point in points:
        rows.append([point["campaign"], point["study"], point["kind"]])
        for name, unit in _POINT_COLUMNS.values():
            value, error = point.get(f"{name}_{unit}"), point.get(f"{name}_error_{unit}")
            rows[-1].append(cell_text(value if error is None else (value, error)))
        rows[-1] += [models.index(point["model"]) + 1, len(point["warnings"]) or "-"]
    header = ["campaign", "study", "kind", *_POINT_COLUMNS, "model", "warnings"]
    lines = [f"model {number}: {model}" for number, model in enumerate(models, 1)]
    if any(point["warnings"] for point in points):
        lines.append("`aimd-flows results NAME` has the warnings, and all other values.")
    return "\n".join([table(header, rows), "", *lines])


def campaigns_table(campaigns: Sequence[Mapping[str, Any]]) -> str:
    """Of the records of `status --json`. It counts rungs where all jobs are rungs."""
    studies = any(campaign["studies"] for campaign in campaigns)
    rows = [_campaign_cells(campaign, studies) for campaign in campaigns]
    if not any(campaign["rungs"] for campaign in campaigns):
        for row in rows:
            del row["too short"]
    return table(list(rows[0]) if rows else ["campaign"], (list(row.values()) for row in rows))


def _campaign_cells(campaign: Mapping[str, Any], studies: bool) -> dict[str, Any]:
    cells = {key: campaign[key] for key in ("campaign", "engine", "theory", "state")}
    if studies:
        done = f"{campaign['studies_completed']}/{campaign['studies']}"
        cells["studies done"] = done if campaign["studies"] else "-"
    jobs_done = f"{campaign['jobs_completed']}/{campaign['jobs']}"
    cells["jobs done" if studies else "rungs done"] = jobs_done
    return cells | {
        "too short": campaign["rungs_too_short"],
        "failed": campaign["jobs_failed"],
        "steps": f"{campaign['steps']}/{campaign['planned_steps']}",
        "time left": _time_left(campaign),
    }


def _time_left(campaign: Mapping[str, Any]) -> str:
    if campaign["state"] in ("completed", "failed"):
        return "-"
    left = duration(campaign["time_left_s"])
    if campaign["studies_completed"] < campaign["studies"]:  # they plan more as they go
        return f"more than {left}" if campaign["time_left_s"] >= 1 else "unknown"
    return f"more than {left}" if campaign["searching"] else left


def progress_lines(jobs: list[Document]) -> list[str]:
    """A bar for the whole, and the latest step of each running job."""
    whole = progress(jobs)
    filled = _BAR_WIDTH * whole["steps"] // max(1, whole["planned_steps"])
    only_rungs = whole["rungs"] == whole["jobs"]
    line = (
        f"[{'#' * filled:.<{_BAR_WIDTH}}] {whole['jobs_completed']}/{whole['jobs']} "
        f"{'rungs' if only_rungs else 'jobs'}, {whole['steps']}/{whole['planned_steps']} steps"
    )
    if whole["state"] not in ("completed", "failed"):
        if only_rungs:
            line += f", about {duration(whole['time_left_s'])} left"
        elif whole["time_left_s"] >= 1:
            line += f", more than {duration(whole['time_left_s'])} left"
    return [line, *(_running(job) for job in jobs if job["state"] == "running")]


def _running(job: Document) -> str:
    name = job["plan"]["key"]
    if collection_of(job["_id"]) != RUNGS:
        name = f"{job['study']}: {job['plan']['name']}"
    line = f"  {name}: step {steps_now(job)}/{job['planned_steps']}"
    live = job["live"] or {}
    now = [form.format(live[key]) for key, form in _LIVE.items() if key in live]
    return f"{line}, now {', '.join(now)}" if now else line
