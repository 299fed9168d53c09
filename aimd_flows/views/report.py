"""A campaign as one HTML file, with its figures beside it for a paper."""

import base64
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from aimd_flows.engines.registry import SURROGATE
from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import StatePoint
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.home import replacing
from aimd_flows.store.progress import standing_of
from aimd_flows.studies.ladder.figures.curves import Analysed, dos_in_time, overlays
from aimd_flows.studies.ladder.pages.campaign import analysed, campaign_figures, history, shown_rows
from aimd_flows.studies.ladder.pages.methods import analysis_sentences, methods_paragraph
from aimd_flows.studies.ladder.pages.notes import row_warnings
from aimd_flows.studies.ladder.pages.sources import Row, Sources
from aimd_flows.studies.ladder.pages.standing import campaign_summary
from aimd_flows.studies.ladder.results.decisions import reasons
from aimd_flows.studies.ladder.results.provenance import SETTINGS
from aimd_flows.studies.ladder.results.rows import COLUMNS, csv_rows
from aimd_flows.studies.ladder.results.transitions import findings_of
from aimd_flows.views.figures.drawing import rendered
from aimd_flows.views.figures.model import Figure
from aimd_flows.views.formats import as_csv
from aimd_flows.views.html import render_page

_OWN_FILES = re.compile(rb'<meta name="aimd-flows-files" content="([a-z0-9. -]*)">')
# Whoever names such a file wants that format, and not a folder of that name.
_OTHER_FORMATS = re.compile(
    r"\.(pdf|e?ps|docx?|odt|rtf|tex|md|rst|txt|png|jpe?g|svg|tiff?|[ct]sv|json|xml|ya?ml|xlsx?|ods"
    r"|pptx?|ipynb|epub|zip|tar|t?gz)",
    re.IGNORECASE,
)
_MOST_RUNGS_OVERLAID, _MOST_CHANGES_SHOWN = 6, 3


def write_report(store: Store, name: str, output: Path | None) -> tuple[Path, Path]:
    """The page and the folder of figures. An earlier report is replaced, and nothing else is."""
    campaign = store.campaign(name)
    page = _page_path(output or Path(), campaign["_id"])
    folder = page.with_name(f"{page.stem}-figures")
    earlier = _earlier_files(page)
    rungs, why = store.rungs({"campaign": campaign["name"]}), reasons(store, campaign["_id"])
    rows, study = shown_rows(store, rungs, why), findings_of(store, campaign)
    standing = campaign_summary(store, standing_of(store, campaign, rungs))
    sources = Sources(row for row in rows if row["state"] == "completed" and not row["exploring"])
    figures = campaign_figures(campaign, rungs, why, study, sources)
    figures.sort(key=lambda figure: figure.name in ("ladders", "sequence"))
    figures += filter(None, _rung_figures(store, campaign, rungs, rows, study.verdicts))

    files, images = {"state-points.csv": as_csv(COLUMNS, csv_rows(rows)).encode()}, {}
    for figure in figures:
        heading = _whose_figure(figure) if standing["theory"] == SURROGATE else ""
        drawn = rendered(figure, ("svg", "pdf", "png"), heading) | {"csv": figure.csv().encode()}
        images[figure.name] = base64.b64encode(drawn.pop("svg")).decode()
        files |= {f"{figure.name}.{kind}": content for kind, content in drawn.items()}
    if others := [file for file in files.keys() - earlier if (folder / file).exists()]:
        raise InputError(f"-o: {folder / min(others)} is not this report's. Name another file.")
    text = render_page(
        "report",
        standing=standing,
        description=campaign["spec"]["description"],
        verdicts=study.verdicts,
        diagram=study.diagram,
        rows=rows,
        unlike=Sources(rows).warnings(SETTINGS),
        notes=_notes(map(row_warnings, rows)),
        analysis_notes=_notes(row["analysis_warnings"] for row in rows),
        figures=figures,
        images=images,
        files=list(files),
        methods=methods_paragraph(campaign, rungs),
        analysis_methods=analysis_sentences(rows),
        written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(page) as file:
            file.write(text.encode())
        for stale in earlier - files.keys():
            (folder / stale).unlink(missing_ok=True)
        for file_name, content in files.items():
            (folder / file_name).write_bytes(content)
    except OSError as error:
        raise InputError(f"-o: cannot write {error.filename} ({error.strerror}).") from None
    return page, folder


def _page_path(output: Path, campaign_id: str) -> Path:
    if output.suffix.lower() in (".html", ".htm"):
        return output
    if _OTHER_FORMATS.fullmatch(output.suffix):
        raise InputError(
            f"-o: a report is HTML, and cannot be written as {output.suffix}. Give "
            f"{output.with_suffix('.html')}, or a folder. For a PDF, print it from a browser. "
            "Each figure is written beside it as PDF, PNG and CSV."
        )
    return output / f"{campaign_id}-report.html"


def _whose_figure(figure: Figure) -> str:
    """For the figure itself, which may be shown without its report."""
    shown = {panel.y.name for panel in figure.panels}
    if "states" in shown:
        return "DFT on frames of surrogate dynamics"
    return "Surrogate dynamics" + "; gaps from DFT" * ("gap" in shown)


def _notes(by_rung: Iterable[list[str]]) -> dict[str, list[int]]:
    """Each with the numbers of its rungs."""
    notes: dict[str, list[int]] = {}
    for number, own in enumerate(by_rung, 1):
        for note in own:
            notes.setdefault(note, []).append(number)
    return notes


def _earlier_files(page: Path) -> set[str]:
    if not page.exists():
        return set()
    if not (page.is_file() and (found := _OWN_FILES.search(page.read_bytes()))):
        raise InputError(f"-o: {page} exists, and is no report. Name another file.")
    return {name for name in found[1].decode().split() if name[0] != "."}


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
