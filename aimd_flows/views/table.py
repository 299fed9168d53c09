"""A table that a study hands to the terminal, the dashboard and the report."""

from collections.abc import Sequence
from dataclasses import dataclass

Cell = str | float | bool | tuple[float, float | None] | None


@dataclass
class Table:
    """Numbers or text in rows.

    Args:
        title: What it shows.
        columns: The headings, each with its unit, as in "Pressure (GPa)".
        rows: One cell for each column: text, a number, a `(value, error)` pair, which is rounded
            to its error, or None. Any rows of numbers will do, such as a NumPy matrix.
        caption: Anything that a reader needs to use it.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    caption: str = ""

    def __post_init__(self) -> None:
        self.columns, self.rows = list(self.columns), [list(row) for row in self.rows]
        for number, row in enumerate(self.rows, 1):
            if len(row) != len(self.columns):
                raise ValueError(
                    f"Row {number} of the table {self.title!r} has {len(row)} cells, for "
                    f"{len(self.columns)} columns."
                )
