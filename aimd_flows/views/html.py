"""Pages from templates/pages, which escape all that they are given."""

import re
from typing import Any

from markupsafe import Markup, escape

from aimd_flows import __version__
from aimd_flows.shipped import render_template
from aimd_flows.views import formats, quantities
from aimd_flows.views.sections import OwnPages
from aimd_flows.views.standing import SILENCE_SECONDS

_STATE_SIGNS = {"waiting": "○", "running": "▶", "interrupted": "■", "completed": "●", "failed": "✕"}
_STATE_SIGNS["stopped"] = "■"  # of a campaign
_CODE = re.compile(r"`([^`]+)`")


def render_page(template: str, own: OwnPages, /, **values: Any) -> str:
    return render_template(
        f"{template}.html.j2",
        version=__version__,
        state_signs=_STATE_SIGNS,
        silence_seconds=SILENCE_SECONDS,
        with_code=with_code,
        duration=formats.duration,
        layout=quantities.layout,
        cell_text=quantities.cell_text,
        script_json=_script_json,
        own_template=own.template,
        own_links=own.links,
        **own.helpers,
        **values,
    )


def with_code(text: str) -> Markup:
    """Escaped, with what stood between backticks set as code."""
    return Markup(_CODE.sub(r"<code>\1</code>", str(escape(text))))


def _script_json(content: Any) -> Markup:
    """With no "<" in it, nothing can end the script element that holds it."""
    return Markup(formats.compact_json(content).replace("<", "\\u003c"))
