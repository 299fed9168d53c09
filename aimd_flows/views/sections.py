"""What a page is made of, and how a kind of study with a stored form of its own adds to the pages.

Ladders are that kind. Their pages are imported by name, as their driver is. Every other kind is
shown from its stored summary, by `views/studies.py`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any, NamedTuple, Protocol

from aimd_flows.errors import InputError
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.progress import Standing
from aimd_flows.views.figures.model import Figure, Trace

_OWN_PAGES = "aimd_flows.studies.ladder.pages.sections:LadderPages"


class Missing(InputError):
    """The address names something that is not stored."""


@dataclass
class Section:
    """A page, or a part of one."""

    content: dict[str, Any] = field(default_factory=dict)  # its JSON, and its template's `data`
    figures: list[Figure] = field(default_factory=list)
    #: Figures that are left off the page. Their files can still be had.
    undrawn: list[Figure] = field(default_factory=list)
    #: What gives each table as CSV, by name. The first is a page's own.
    tables: dict[str, Callable[[], str]] = field(default_factory=dict)
    extras: dict[str, Any] = field(default_factory=dict)  # for its template alone
    status: int = 200
    #: Pressures against temperature, which other studies on their `model` show in such a figure.
    transitions: list[Trace] = field(default_factory=list)


class Route(NamedTuple):
    template: str
    #: Called with the store, the query's arguments, and the names in the address.
    function: Callable[..., Section]
    parameters: tuple[str, ...] = ()
    #: For the HTML, if that needs more than the JSON does.
    html_function: Callable[..., Section] | None = None


class OwnPages(Protocol):
    #: A template with the macros `overview`, `notices`, `failures`, `campaign` and `report`.
    template: str
    #: What its templates may call.
    helpers: Mapping[str, Any]
    #: The address and the words of each link for the top of every page.
    links: Mapping[str, str]

    def routes(self) -> Mapping[str, Route]:
        """Further pages, by address."""

    def overview(self, store: Store, standings: Sequence[Standing]) -> Section:
        """Its content has `campaigns`, with more keys for the summary of each."""

    def campaign(
        self, store: Store, campaign: Document, arguments: Mapping[str, str]
    ) -> tuple[Standing, Section]:
        """It gives the standing too, so that thousands of jobs are read only once."""

    def report(self, store: Store, campaign: Document) -> tuple[Standing, Section]:
        """Likewise."""


def own_pages() -> OwnPages:
    return resolve_name(_OWN_PAGES)()


def stored_campaign(store: Store, campaign_id: str) -> Document:
    if (found := store.find_campaign(campaign_id)) is None:
        raise Missing(f"There is no campaign {campaign_id[:100]!r} in this database.")
    return found
