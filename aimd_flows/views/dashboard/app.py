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

from aimd_flows.errors import InputError, RunError
from aimd_flows.shipped import shipped_folder
from aimd_flows.spec.blocks import suggestion
from aimd_flows.store.connection import DatabaseError, connect
from aimd_flows.store.documents import Store
from aimd_flows.store.home import Home
from aimd_flows.views import formats
from aimd_flows.views.dashboard.access import guard
from aimd_flows.views.dashboard.pages import routes
from aimd_flows.views.html import render_page
from aimd_flows.views.sections import Missing, OwnPages, Route, Section, own_pages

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
            except InputError, RunError, OSError:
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
    database, own = _Database(home), own_pages()
    pages = routes(own)

    def answer(route: Route, form: str, **names: str) -> Response:
        known = (*route.parameters, "figure", "table") if form == "csv" else route.parameters
        for name in request.args.keys() - known:
            raise InputError(f"{name[:40]!r} is no parameter here. {suggestion(name, known)}")

        def respond(store: Store) -> Response:
            if form == "html":
                function = route.html_function or route.function
                return _html(route.template, own, function(store, request.args, **names))
            page = route.function(store, request.args, **names)
            return _json(page.content, page) if form == "api" else _csv(page)

        return database.read(respond)

    for address, route in pages.items():
        for form, prefix in (("html", ""), ("api", "/api"), ("csv", "/csv")):
            app.add_url_rule(prefix + address, prefix + address, partial(answer, route, form))
    app.add_url_rule("/", "/", partial(answer, pages["/overview"], "html"))
    app.add_url_rule("/plotly.js", "plotly", lambda: send_file(_plotly_file()))
    app.before_request(partial(guard, token))
    app.after_request(_with_headers)
    for kind in (InputError, _Lost, HTTPException):
        app.register_error_handler(kind, partial(_refusal, own))
    return app


def _html(template: str, own: OwnPages, page: Section) -> Response:
    extras = page.extras | {"arguments": request.args, "address": _address}
    text = render_page(template, own, data=page.content, figures=page.figures, **extras)
    return Response(text, page.status)


def _address(prefix: str = "", **changes: Any) -> str:
    """This page's own, with some parameters changed or, for None, dropped."""
    given = request.args.to_dict(flat=False) | changes
    query = urlencode({k: v for k, v in given.items() if v not in (None, [], [""])}, doseq=True)
    path = prefix + ("/overview" if request.path == "/" else request.path)
    return f"{path}?{query}" if query else path


def _json(content: dict[str, Any], page: Section | None = None, status: int = 200) -> Response:
    figures = {"figures": [x.record() for x in page.figures + page.undrawn]} if page else {}
    return Response(formats.compact_json(content | figures), status, mimetype="application/json")


def _csv(page: Section) -> Response:
    kind, writers = "table", page.tables
    if "figure" in request.args:
        kind, writers = "figure", {x.name: x.csv for x in page.figures + page.undrawn}
    name = request.args.get(kind, next(iter(page.tables)))
    if name not in writers:
        raise Missing(f"{kind}: there is no {name[:40]!r}. {suggestion(name, writers)}")
    text = writers[name]()
    # Ids and the names of figures and tables hold only safe characters.
    stem = "-".join([*(request.view_args or {}).values(), name])
    headers = {"Content-Disposition": f'attachment; filename="{stem}.csv"'}
    return Response(text, mimetype="text/csv", headers=headers)


def _refusal(own: OwnPages, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        status, message = error.code or 500, str(error.description)
    elif isinstance(error, _Lost):
        status, message = 503, _LOST
    else:
        status, message = 404 if isinstance(error, Missing) else 400, str(error)
    if request.path.startswith(("/api/", "/csv/")):
        return _json({"error": message}, status=status)
    return Response(render_page("pages/refusal", own, status=status, message=message), status)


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
