"""The routes: every page as HTML, as JSON under /api, and its numbers under /csv."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from threading import Lock
from typing import Any
from urllib.parse import urlencode

from flask import Flask, Response, request, send_file
from werkzeug.exceptions import HTTPException

from aimd_flows.engines.registry import ENGINES
from aimd_flows.errors import InputError, RunError
from aimd_flows.shipped import shipped_folder
from aimd_flows.spec.blocks import suggestion
from aimd_flows.store.connection import DatabaseError, connect
from aimd_flows.store.documents import Store
from aimd_flows.store.home import Home
from aimd_flows.store.progress import STATES
from aimd_flows.studies.ladder.pages import routes as pages
from aimd_flows.studies.ladder.pages.verdict_cache import VerdictCache
from aimd_flows.studies.ladder.results.rows import COLUMNS, csv_rows
from aimd_flows.views import formats
from aimd_flows.views.dashboard.access import guard
from aimd_flows.views.html import render_page

# Each page's address, its function, and the parameters that it takes.
_PAGES: dict[str, tuple[Callable[..., pages.Page], tuple[str, ...]]] = {
    "/overview": (pages.overview, ()),
    "/campaign/<campaign_id>": (pages.campaign, ("page",)),
    "/rung/<campaign_id>/<key>": (pages.rung, ()),
    "/compare": (pages.compare, pages.COMPARE_PARAMETERS),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; frame-ancestors 'none'; base-uri 'none'; form-action 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}
_LOST = "The database cannot be reached. This page will carry on by itself once it is back."


class _Lost(Exception):
    pass


class _Database:
    """Connects again after a loss, which also starts the embedded server again."""

    def __init__(self, home: Home) -> None:
        self._home, self._lock = home, Lock()
        self._store: Store | None = self._connected()

    def read(self, reader: Callable[[Store], Response]) -> Response:
        with self._lock:
            try:
                store = self._store = self._store or self._connected()
            except (InputError, RunError, OSError):
                raise _Lost from None
        try:
            return reader(store)
        except DatabaseError:
            self._store = None
            raise _Lost from None

    def _connected(self) -> Store:
        return Store(connect(self._home, patience_seconds=3.0).database, self._home)


def create_app(home: Home, token: str | None = None) -> Flask:
    app = Flask(__name__, static_folder=shipped_folder("templates") / "pages" / "static")
    database, studies = _Database(home), VerdictCache()

    def answer(address: str, form: str, **names: str) -> Response:
        function, parameters = _PAGES[address]
        known = (*parameters, "figure") if form == "csv" else parameters
        for name in request.args.keys() - known:
            raise InputError(f"{name[:40]!r} is no parameter here. {suggestion(name, known)}")

        def respond(store: Store) -> Response:
            if form == "html" and function is pages.compare:
                return _compare_html(store, studies)
            page = function(store, studies, request.args, **names)
            if form == "html":
                return Response(_html(function.__name__, page))
            if page.content.get("notes") and not page.content["chosen"]:
                raise pages.Missing(page.content["notes"][0])  # none of the named rungs is stored
            return _json(page.content, page) if form == "api" else _csv(page)

        return database.read(respond)

    for address in _PAGES:
        for form, prefix in (("html", ""), ("api", "/api"), ("csv", "/csv")):
            app.add_url_rule(prefix + address, prefix + address, partial(answer, address, form))
    app.add_url_rule("/", "/", partial(answer, "/overview", "html"))
    app.add_url_rule("/plotly.js", "plotly", lambda: send_file(_plotly_file()))
    app.before_request(partial(guard, token))
    app.after_request(_with_headers)
    for kind in (InputError, _Lost, HTTPException):
        app.register_error_handler(kind, _refusal)
    return app


def _html(name: str, page: pages.Page, **extras: Any) -> str:
    extras |= {"arguments": request.args, "address": _address}
    return render_page(name, data=page.content, figures=page.figures, **extras)


def _compare_html(store: Store, studies: VerdictCache) -> Response:
    """A filter that cannot be read is refused under the form, where it can be corrected."""
    try:
        page, refusal = pages.compare(store, studies, request.args), None
    except InputError as error:
        page, refusal = pages.Page({}), str(error)
    campaigns = store.campaigns()
    elements = {x for found in campaigns for x in found["spec"]["structure"]["elements"]}
    choices = {
        "campaign": [found["name"] for found in campaigns],
        "element": sorted(elements),
        "engine": list(ENGINES),
        "state": list(STATES),
    }
    for name, options in choices.items():
        # The form must describe the rows, also if the address was typed by hand.
        if request.args.get(name, "") not in ("", *options):
            options.append(request.args[name])
    places = page.content.get("places", [])
    text = _html(
        "compare", page, choices=choices, refusal=refusal, toggled=partial(_toggled, places)
    )
    return Response(text, 400 if refusal else 200)


def _toggled(places: list[str], identifier: str) -> str:
    """The address with a rung taken out of the overlay, or put into its first empty place."""
    places = [*places, pages.EMPTY_PLACE]
    if identifier in places:
        places[places.index(identifier)] = pages.EMPTY_PLACE
    else:
        places[places.index(pages.EMPTY_PLACE)] = identifier
    while places and places[-1] == pages.EMPTY_PLACE:
        places.pop()
    return _address(rung=places)


def _address(prefix: str = "", **changes: Any) -> str:
    """This page's own, with some parameters changed or, for None, dropped."""
    given = request.args.to_dict(flat=False) | changes
    query = urlencode({k: v for k, v in given.items() if v not in (None, [], [""])}, doseq=True)
    path = prefix + ("/overview" if request.path == "/" else request.path)
    return f"{path}?{query}" if query else path


def _json(content: dict[str, Any], page: pages.Page | None = None, status: int = 200) -> Response:
    figures = {"figures": [figure.record() for figure in page.figures]} if page else {}
    return Response(formats.compact_json(content | figures), status, mimetype="application/json")


def _csv(page: pages.Page) -> Response:
    figures = {figure.name: figure for figure in page.figures}
    if (name := request.args.get("figure")) is None:
        text = formats.as_csv(COLUMNS, csv_rows(page.all_rows()))
    elif name in figures:
        text = figures[name].csv()
    else:
        raise pages.Missing(f"figure: there is no {name[:40]!r}. {suggestion(name, figures)}")
    # Ids and figures' names hold only safe characters.
    stem = "-".join([*(request.view_args or {}).values(), name or "rungs"])
    headers = {"Content-Disposition": f'attachment; filename="{stem}.csv"'}
    return Response(text, mimetype="text/csv", headers=headers)


def _refusal(error: Exception) -> Response:
    if isinstance(error, HTTPException):
        status, message = error.code or 500, str(error.description)
    elif isinstance(error, _Lost):
        status, message = 503, _LOST
    else:
        status, message = 404 if isinstance(error, pages.Missing) else 400, str(error)
    if request.path.startswith(("/api/", "/csv/")):
        return _json({"error": message}, status=status)
    return Response(render_page("refusal", status=status, message=message), status)


def _with_headers(response: Response) -> Response:
    response.headers.update(_HEADERS)
    if response.status_code == 200 and not response.direct_passthrough:
        response.add_etag()  # so that a page that has not changed is not sent again
        response.make_conditional(request)
    return response


def _plotly_file() -> Path:
    package = find_spec("plotly")
    assert package and package.origin
    return Path(package.origin).parent / "package_data" / "plotly.min.js"
