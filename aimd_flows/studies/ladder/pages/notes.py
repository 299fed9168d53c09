"""Stored warnings as a page shows them. They are written for a terminal, with the keys of JSON."""

import re
from collections.abc import Mapping
from typing import Any

_WORDS = {
    "q3": "q₃",
    "q6": "q₆",
    "q3_correlation": "q₃ correlation",
    "q6_correlation": "q₆ correlation",
    "global_q6": "global Q₆",
    "p4_fraction": "P₄ fraction",
    "heat_capacity_p": "heat capacity at constant pressure",
    "heat_capacity_v": "heat capacity at constant volume",
    "dos_at_fermi": "DoS at the Fermi level",
    "homo_participation": "HOMO participation",
    "lumo_participation": "LUMO participation",
    "largest_cluster_atoms": "size of the largest cluster",
}
_KNOWN = re.compile(rf"(?<![\w/.-])({'|'.join(_WORDS)})(?![\w/-]|\.\w)")
_OF_AN_ELEMENT = re.compile(r"\b(coordination|diffusion)_([A-Z][a-z]?)\b")
# One of several names after a colon, as in "only a guide: second_neighbours, lone_atoms."
_LISTED = re.compile(r"(?<=[:,] )[a-z]+(?:_[a-z]+)+(?=, |\.$|\. | and \d+ more)")


def row_warnings(row: Mapping[str, Any]) -> list[str]:
    """Those that fit its state: a rung with no means cannot be too short for them."""
    if row["production_ps"]:
        return row["warnings"]
    return [warning for warning in row["warnings"] if not warning.startswith("Too short")]


def analysis_note(note: str) -> str:
    """With the names of quantities in words."""
    note = _KNOWN.sub(lambda name: _WORDS[name[0]], note)
    note = _OF_AN_ELEMENT.sub(r"\1 of \2", note)
    return _LISTED.sub(lambda name: name[0].replace("_", " "), note)
