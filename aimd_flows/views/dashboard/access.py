"""Who may see the dashboard: this machine alone, or whoever has the token."""

import hashlib
import hmac
import ipaddress
from urllib.parse import urlencode, urlsplit

from flask import abort, redirect, request
from werkzeug import Response

TOKEN_VARIABLE = "AIMD_FLOWS_DASHBOARD_TOKEN"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def guard(token: str | None) -> Response | None:
    """Runs before each request."""
    if token is None:
        # Another site can point its own name at this machine, and would then be let in.
        if not is_loopback(urlsplit(f"//{request.host}").hostname or ""):
            abort(403, "Open this page as localhost, or start the dashboard with a token.")
        return None
    if request.endpoint == "static":
        return None
    digest = _digest(token)
    cookie = f"aimd-flows-{_digest(digest)[:8]}"  # browsers share cookies between ports
    if hmac.compare_digest(_digest(request.args.get("token", "")), digest):
        rest = urlencode([pair for pair in request.args.items(multi=True) if pair[0] != "token"])
        response = redirect(f"{request.base_url}?{rest}" if rest else request.base_url)
        response.set_cookie(cookie, digest, httponly=True, samesite="Lax")
        return response
    bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
    offered = _digest(bearer), request.cookies.get(cookie, "")
    if not any(hmac.compare_digest(each.encode(), digest.encode()) for each in offered):
        abort(401, "This dashboard needs its token. Add ?token=YOUR-TOKEN to the address once.")
    return None


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
