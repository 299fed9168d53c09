"""Pages from templates/pages, which escape all that they are given."""

from collections.abc import Mapping, Sequence
from typing import Any

from markupsafe import Markup

from aimd_flows import __version__
from aimd_flows.shipped import render_template
from aimd_flows.studies.ladder.pages import notes
from aimd_flows.studies.ladder.pages.columns import filled_columns
from aimd_flows.studies.ladder.pages.sources import neighbour_rule
from aimd_flows.studies.ladder.pages.standing import SILENCE_SECONDS
from aimd_flows.studies.ladder.pages.transitions import transition_line, verdict_parts
from aimd_flows.views import formats
from aimd_flows.views.learning import SURROGATE_NOTE

_STATE_SIGNS = {"waiting": "○", "running": "▶", "interrupted": "■", "completed": "●", "failed": "✕"}
_STATE_SIGNS["stopped"] = "■"  # of a campaign


def render_page(name: str, /, **values: Any) -> str:
    return render_template(
        f"pages/{name}.html.j2",
        version=__version__,
        surrogate_note=SURROGATE_NOTE,
        state_signs=_STATE_SIGNS,
        silence_seconds=SILENCE_SECONDS,
        filled_columns=filled_columns,
        model_marks=_model_marks,
        neighbour_rule=neighbour_rule,
        row_warnings=notes.row_warnings,
        analysis_note=notes.analysis_note,
        with_code=notes.with_code,
        verdict_parts=verdict_parts,
        transition_line=transition_line,
        duration=formats.duration,
        script_json=_script_json,
        **values,
    )


def _script_json(content: Any) -> Markup:
    """With no "<" in it, nothing can end the script element that holds it."""
    return Markup(formats.compact_json(content).replace("<", "\\u003c"))


def _model_marks(rows: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """A mark for each model in a table, by which its rows refer to the key below it."""
    labels = dict.fromkeys(row["model"] for row in rows if row["model"])
    return {label: f"M{number}" for number, label in enumerate(labels, 1)}
