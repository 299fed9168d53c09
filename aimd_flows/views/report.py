"""A campaign as one HTML file, with its figures beside it for a paper."""

import base64
import re
from datetime import UTC, datetime
from pathlib import Path

from aimd_flows.errors import InputError
from aimd_flows.store.documents import Store
from aimd_flows.store.home import replacing
from aimd_flows.views.figures.drawing import rendered
from aimd_flows.views.html import render_page
from aimd_flows.views.sections import own_pages
from aimd_flows.views.studies import whole_campaign

_OWN_FILES = re.compile(rb'<meta name="aimd-flows-files" content="([a-z0-9. -]*)">')
# Whoever names such a file wants that format, and not a folder of that name.
_OTHER_FORMATS = re.compile(
    r"\.(pdf|e?ps|docx?|odt|rtf|tex|md|rst|txt|png|jpe?g|svg|tiff?|[ct]sv|json|xml|ya?ml|xlsx?|ods"
    r"|pptx?|ipynb|epub|zip|tar|t?gz)",
    re.IGNORECASE,
)


def write_report(store: Store, name: str, output: Path | None) -> tuple[Path, Path]:
    """The page and the folder of figures. An earlier report is replaced, and nothing else is."""
    campaign = store.campaign(name)
    page = _page_path(output or Path(), campaign["_id"])
    folder = page.with_name(f"{page.stem}-figures")
    earlier = _earlier_files(page)
    own = own_pages()
    whole = whole_campaign(store, *own.report(store, campaign))

    files = {f"{name}.csv": write().encode() for name, write in whole.tables.items()}
    images = {}
    for figure in whole.figures + whole.undrawn:
        shown = any(figure is other for other in whole.figures)
        drawn = rendered(figure, ("svg", "pdf", "png") if shown else ("pdf", "png"))
        drawn["csv"] = figure.csv().encode()
        if shown:
            images[figure.name] = base64.b64encode(drawn.pop("svg")).decode()
        files |= {f"{figure.name}.{kind}": content for kind, content in drawn.items()}
    if others := [file for file in files.keys() - earlier if (folder / file).exists()]:
        raise InputError(f"-o: {folder / min(others)} is not this report's. Name another file.")
    text = render_page(
        "pages/report",
        own,
        data=whole.content,
        images=images,
        numbers={figure.name: number for number, figure in enumerate(whole.figures, 1)},
        files=list(files),
        **whole.extras,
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


def _earlier_files(page: Path) -> set[str]:
    if not page.exists():
        return set()
    if not (page.is_file() and (found := _OWN_FILES.search(page.read_bytes()))):
        raise InputError(f"-o: {page} exists, and is no report. Name another file.")
    return {name for name in found[1].decode().split() if name[0] != "."}
