"""A table that a study hands to the pages."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass
class Table:
    """Numbers or text in rows.

    Args:
        title: What it shows.
        columns: The headings, each with its unit, as in "Pressure (GPa)".
        rows: One value for each column. None is an empty cell.
        caption: Anything that a reader needs to use it.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float | bool | None]]
    caption: str = ""
