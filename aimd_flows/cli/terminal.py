"""Progress and results, as the commands that run campaigns print them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from aimd_flows.campaigns.display import Display
from aimd_flows.campaigns.study_records import study_records
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.studies import study_documents
from aimd_flows.studies.ladder.pages.terminal import results_tables
from aimd_flows.studies.ladder.results import listing
from aimd_flows.views import formats
from aimd_flows.views.terminal import progress_lines, studies_text


class Terminal(Display):
    def __init__(self, as_json: bool = False) -> None:
        super().__init__()
        self._as_json = as_json

    @contextmanager
    def progress(self) -> Iterator[Callable[[list[Document]], None]]:
        """Redrawn in place, if standard error is a terminal."""
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        if not (console := Console(stderr=True)).is_terminal:
            with super().progress() as log:
                yield log
            return
        with Live(console=console, auto_refresh=False, redirect_stdout=False) as live:
            yield lambda jobs: live.update(Text("\n".join(progress_lines(jobs))), refresh=True)

    def results(self, store: Store, campaign_ids: list[str], to_the_end: bool) -> None:
        if self._as_json:
            print(_results_json(store, campaign_ids), flush=True)
        elif to_the_end and (text := results_text(store, campaign_ids)):
            print(text, flush=True)


def results_text(store: Store, campaign_ids: list[str]) -> str:
    rows = listing.rows(store, {"campaign_id": {"$in": campaign_ids}})
    parts = [results_tables(rows)] if rows else []
    if studies := study_documents(store, campaign_ids, without=["figures"]):
        parts.append(studies_text(studies))
    return "\n\n".join(parts)


def _results_json(store: Store, campaign_ids: list[str]) -> str:
    """As `query` prints them if there are only ladders, and otherwise as `results` does."""
    campaigns = list(filter(None, map(store.find_campaign, campaign_ids)))
    studies = [study for campaign in campaigns for study in campaign["spec"].get("studies", ())]
    if not all(study.get("added") for study in studies):
        return formats.as_json([x for each in campaigns for x in study_records(store, each)])
    return formats.as_json_rows(listing.rows(store, {"campaign_id": {"$in": campaign_ids}}))
