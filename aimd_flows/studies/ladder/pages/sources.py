"""What made the numbers in a figure or a table: the model, and the settings of the analysis."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from aimd_flows.analysis.options import FIRST_MINIMUM, SMOOTH
from aimd_flows.studies.ladder.results.provenance import SETTINGS, setting_text, unlike
from aimd_flows.views.figures.model import Figure

Row = Mapping[str, Any]
# The settings on which each kind of result depends.
DYNAMICS = ("model",)
STRUCTURE = ("model", "coordination", "p4_bond")
DOS = ("model", "levels_model", "broadening", "frames")
TABLE = ("model", "energy", "coordination", "p4_bond")
ALL_ELEMENTS = "Coordination is counted over all elements. The means give each one's own."
_COLUMNS = {
    "model": ("model",),
    "energy": ("energy_includes_TS",),
    "levels_model": ("levels_model",),
    "broadening": ("broadening_eV",),
    "frames": ("level_frames",),
    "coordination": ("coordination_rule", "coordination_radius_A"),
    "p4_bond": ("p4_bond_A",),
}
_KEPT = ("id", "campaign", "rung", *(key for keys in _COLUMNS.values() for key in keys))


def columns_of(row: Row, settings: Iterable[str]) -> dict[str, Any]:
    """For a CSV, under the names that `query` gives them."""
    return {key: row[key] for setting in settings for key in _COLUMNS[setting]}


class Sources:
    """Of rungs that are shown together. Its answers are kept, since there may be thousands."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self._rows = [{key: row.get(key) for key in _KEPT} for row in rows]
        self._by_id = {row["id"]: row for row in self._rows}

    @property
    def models(self) -> list[str]:
        return self._values["model"]

    def line(self, settings: Sequence[str]) -> str:
        """The settings that all the rungs share."""
        shared = {x: self._phrases[x] for x in settings if x not in self._unlike}
        if shared.get("model") and "levels_model" in settings and self._phrases["levels_model"]:
            shared["model"] = f"dynamics by {shared['model']}"
        return " · ".join(filter(None, shared.values()))

    def warnings(self, settings: Iterable[str]) -> list[str]:
        """A sentence for each setting in which they differ."""
        return [self._unlike[setting] for setting in settings if setting in self._unlike]

    def detail(self, row: Row, settings: Iterable[str]) -> str:
        """What sets one of the rungs apart, for a legend."""
        parts: list[str | None] = []
        for setting in settings:
            if setting in ("model", "levels_model"):
                parts.append(_own_words(row[setting], self._values[setting]))
            elif setting == "coordination" and setting not in self._unlike:
                if len(self._values["coordination_radius_A"]) > 1:  # each has its first minimum
                    parts.append(f"within {row['coordination_radius_A']:.2f} Å")
            elif any(len(self._values[key]) > 1 for key in _COLUMNS[setting]):
                parts.append(_phrase([row], setting))
        return ", ".join(dict.fromkeys(filter(None, parts)))

    def stamp(self, figure: Figure, settings: Sequence[str]) -> Figure:
        """Give a figure of these rungs its source, its warnings and its columns for the CSV."""
        figure.source = self.line(settings)
        figure.warnings += self.warnings(settings)
        known = {key: self._values[key] for x in settings for key in _COLUMNS[x]}
        shared = {key: _one_cell(values) for key, values in known.items() if values}
        figure.made_with = {**figure.made_with, **shared}
        varied = [key for key, values in known.items() if len(values) > 1]
        for trace in figure.traces:
            if varied and trace.ids and trace.made_with is None:
                rows = [self._by_id.get(identifier, {}) for identifier in trace.ids]
                own = {key: [row.get(key) for row in rows] for key in varied}
                trace.made_with = {**figure.made_with, **own}
        return figure

    @cached_property
    def _values(self) -> dict[str, list]:
        """The different values in each column."""
        return {
            key: list(dict.fromkeys(row[key] for row in self._rows if row[key] is not None))
            for keys in _COLUMNS.values()
            for key in keys
        }

    @cached_property
    def _unlike(self) -> dict[str, str]:
        return unlike(self._rows, SETTINGS)

    @cached_property
    def _phrases(self) -> dict[str, str | None]:
        phrases = {setting: _phrase(self._rows, setting) for setting in _COLUMNS}
        if self._values["levels_model"] == self.models:
            phrases["levels_model"] = None
        return phrases


def neighbour_rule(rows: Sequence[Row]) -> str | None:
    """How rungs that share a rule count neighbours, as in "within 3.04 Å"."""
    rule = next(filter(None, (row["coordination_rule"] for row in rows)), None)
    if rule is None:
        return None
    radii = _span((row["coordination_radius_A"] for row in rows), ".2f")
    if rule == SMOOTH:
        return f"counted smoothly to {radii} Å"
    return f"within {radii} Å" + (", the first minimum of g(r)" if rule == FIRST_MINIMUM else "")


def _phrase(rows: Sequence[Row], setting: str) -> str | None:
    """For rungs that are alike in this setting."""
    if setting == "frames":
        frames = _span((row["level_frames"] for row in rows), "d")
        return {"": None, "1": "1 frame"}.get(frames, f"{frames} frames")
    if setting == "coordination":
        rule = neighbour_rule(rows)
        return f"neighbours {rule}" if rule else None
    text = next(filter(None, (setting_text(row, setting) for row in rows)), None)
    if text is None or text == "E":
        return None
    forms = {
        "levels_model": "eigenvalues by {}",
        "broadening": "broadening {}",
        "energy": "energies are {}",
        "p4_bond": "P₄ {}",
    }
    return forms.get(setting, "{}").format(text)


def _own_words(label: str | None, labels: Sequence[str]) -> str:
    """The parts of a model's label that the others do not all have."""
    if label is None or len(labels) < 2:
        return ""
    shared = set.intersection(*(set(other.split(", ")) for other in labels))
    return ", ".join(part for part in label.split(", ") if part not in shared) or label


def _span(values: Iterable[float | None], form: str) -> str:
    known = [value for value in values if value is not None]
    ends = [format(min(known), form), format(max(known), form)] if known else []
    return " to ".join(dict.fromkeys(ends))


def _one_cell(values: Sequence[Any]) -> Any:
    if len(values) == 1:
        return values[0]
    return " | ".join(values) if isinstance(values[0], str) else None
