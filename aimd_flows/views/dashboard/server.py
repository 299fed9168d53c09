"""Listen, and serve the dashboard until interrupted."""

import logging
import os
import socket
from collections.abc import Callable

from werkzeug.serving import make_server

from aimd_flows.errors import InputError
from aimd_flows.store.home import Home
from aimd_flows.views.dashboard.access import TOKEN_VARIABLE, is_loopback
from aimd_flows.views.dashboard.app import create_app

_SHORTEST_TOKEN = 16
_MAKE_ONE = f"export {TOKEN_VARIABLE}=$(python -c 'import secrets; print(secrets.token_hex())')"


def serve(home: Home, host: str, port: int, announce: Callable[[str], None]) -> None:
    """`announce` is given the address, once it answers."""
    token = os.environ.get(TOKEN_VARIABLE, "").strip() or None
    if token is None and not is_loopback(host):
        raise InputError(
            f"--host: others could read your results at {host!r}, so it needs a token. Use an SSH "
            f"tunnel instead, or first run: {_MAKE_ONE}"
        )
    if token and len(token) < _SHORTEST_TOKEN:
        raise InputError(
            f"{TOKEN_VARIABLE}: give {_SHORTEST_TOKEN} characters or more: {_MAKE_ONE}"
        )
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise InputError(
            f"--port: cannot listen on {host} at port {port} ({os.strerror(error.errno or 0)}). "
            "Check --host, or choose another port; 0 takes any free one."
        ) from None
    logging.getLogger("werkzeug").setLevel(logging.ERROR)  # an address may hold the token
    with listener:
        app = create_app(home, token)
        server = make_server(host, port, app, threaded=True, fd=listener.fileno())
        shown = socket.gethostname() if host in ("0.0.0.0", "::", "") else host
        shown = f"[{shown}]" if ":" in shown else shown
        announce(f"http://{shown}:{listener.getsockname()[1]}/")
        server.serve_forever()
