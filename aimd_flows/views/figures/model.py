"""Figures as data. The dashboard draws them with Plotly, and the report with Matplotlib.

    strain, stress = Axis("strain"), Axis("stress", "GPa")
    traces = [Trace("xx", strains, stresses, errors, kind=POINTS)]
    Figure("response", "Stress against strain", "At 300 K.", strain, [Panel(stress, traces)])

All text is shown as it is, with no markup. Write ₄, ³ and Å as those characters.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from aimd_flows.analysis.report import keys
from aimd_flows.views.figures.style import DASHES, GREY, SHAPES, colours
from aimd_flows.views.formats import as_csv
from aimd_flows.views.quantities import unit_text

Column = Sequence[float | None]
Ranges = Sequence[tuple[float, float] | None]
CURVE, POINTS, BARS, LINKS = "curve", "points", "bars", "links"
MOST_IN_LEGEND = 60
_ROUNDING = 1e-9  # values closer than this share of their size are one value
_COLUMNS = ("x", "y", "y_error", "x_error", "hollow", "ids", "notes", "x_range", "y_range")


@dataclass(frozen=True)
class Axis:
    """A quantity to plot.

    Args:
        name: As in a key, such as `bulk_modulus`. With the unit, it heads the CSV's column.
        unit: As in a key, such as `GPa` or `eV_per_atom`.
        label: By default it is made from those two, as in "Bulk modulus (GPa)".
        never_negative: Whether error bars stop at zero.
        limits: The lowest and highest value to show. By default they follow the data.
        integer: Whether it counts something, so that its ticks are whole numbers.
        ticks: For an x axis, each tick's place and name, in place of numbers.
    """

    name: str
    unit: str = ""
    label: str = ""
    never_negative: bool = False
    limits: Sequence[float] | None = None
    integer: bool = False
    ticks: Sequence[tuple[float, str]] | None = None

    def __post_init__(self) -> None:
        if not self.label:
            words = self.name[:1].upper() + self.name[1:].replace("_", " ")
            label = f"{words} ({unit_text(self.unit)})" if self.unit else words
            object.__setattr__(self, "label", label)


@dataclass
class Trace:
    """One series. Its columns are lists or arrays of one length, with None or NaN for a gap.

    Args:
        label: For the legend and the CSV. Traces with one label share an entry and a colour.
        x: In the unit of the figure's x axis.
        y: In the unit of its panel's axis.
        y_error: Standard errors, drawn as a band around a curve, and otherwise as bars.
        x_error: Likewise, for points.
        kind: `CURVE`, `POINTS`, `BARS`, or `LINKS`, which are arrows: from, to, None, and so on.
        colour: As `#rrggbb`. By default each label gets its own.
        dash: `solid`, `dash`, `dot` or `dashdot`. None leaves points unjoined.
        marker: The shape of points: one of `style.SHAPES`.
        hollow: For each point, whether it is drawn hollow.
        ids: For each point, what a click on it opens, at `/ID_KIND/ID`.
        notes: For each point, text for the CSV and for the pointer to show.
        x_range: For each point, the ends of a bar that is drawn in place of its error, or None.
        y_range: Likewise.
        guide: Whether it is a line for the eye, which has no rows in the CSV.
        guide_key: For a level guide, a column of the CSV that gives its height.
        detail: The settings in which it differs from the others, for the legend.
        made_with: Columns for the CSV, in place of the figure's: each one value, or a list.
        id_kind: What `ids` name. It heads their column in the CSV.
    """

    label: str
    x: Column
    y: Column
    y_error: Column | None = None
    x_error: Column | None = None
    kind: str = CURVE
    colour: str = ""
    dash: str | None = "solid"
    marker: str = "circle"
    hollow: Sequence[bool] | None = None
    ids: Sequence[str | None] | None = None
    notes: Sequence[str] | None = None
    x_range: Ranges | None = None
    y_range: Ranges | None = None
    guide: bool = False
    guide_key: str | None = None
    detail: str = ""
    made_with: Mapping[str, Any] | None = None
    id_kind: str = "id"

    def __post_init__(self) -> None:
        """A fault is raised where the figure is made, and not when someone looks at it."""
        for name in _COLUMNS:
            if (column := getattr(self, name)) is None:
                continue
            if not isinstance(column, list):
                column = column.tolist() if hasattr(column, "tolist") else column
                setattr(self, name, column := [None if x != x else x for x in column])
            if len(column) != len(self.x):
                raise ValueError(
                    f"The trace {self.label!r} has {len(self.x)} of x, and {len(column)} of {name}."
                )
        choices = {"kind": (CURVE, POINTS, BARS, LINKS), "dash": (*DASHES, None), "marker": SHAPES}
        for name, known in choices.items():
            if getattr(self, name) not in known:
                raise ValueError(f"The {name} of the trace {self.label!r} must be one of {known}.")
        if self.colour and not re.fullmatch("#[0-9a-fA-F]{6}", self.colour):
            raise ValueError(f"The colour of the trace {self.label!r} must be as in '#0072b2'.")

    @property
    def legend(self) -> str:
        return f"{self.label} · {self.detail}" if self.detail else self.label

    def record(self, never_negative: bool) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "made_with"}
        own["rungs"] = own.pop("ids")  # as the routes have always called them
        for side, bars in (("x", self.bars("x")), ("y", self.bars("y", never_negative))):
            symmetric = [list(own[f"{side}_error"] or ())] * 2
            own[f"{side}_bars"] = None if bars == symmetric else bars  # or else they are the errors
        return own | {"legend": self.legend}

    def bars(self, side: str, never_negative: bool = False) -> list[Column] | None:
        """How far each point's bar or band reaches below it and above it, along "x" or "y"."""
        values, errors, ranges = (getattr(self, side + part) for part in ("", "_error", "_range"))
        if errors is None and ranges is None:
            return None
        blank = [None] * len(values)
        below: list[float | None] = []
        above: list[float | None] = []
        for value, error, ends in zip(values, errors or blank, ranges or blank, strict=True):
            down = up = None if value is None else error
            if value is not None and ends is not None:
                down, up = max(0.0, value - ends[0]), max(0.0, ends[1] - value)
            if never_negative and down is not None:
                down = min(down, max(0.0, value))
            below.append(down)
            above.append(up)
        return [below, above]

    def reach(self, side: str) -> Iterator[float]:
        """Its values along "x" or "y", and the ends of their bars."""
        values = getattr(self, side)
        yield from (value for value in values if value is not None)
        for sign, lengths in zip((-1, 1), self.bars(side) or (), strict=False):
            yield from (x + sign * bar for x, bar in zip(values, lengths, strict=True) if bar)


@dataclass
class Panel:
    """One plot of a figure.

    Args:
        y: Its vertical axis.
        traces: Drawn in this order. Those with no value are left out.
    """

    y: Axis
    traces: list[Trace]

    @property
    def limits(self) -> list[float] | None:
        """Of the y axis, where a plotting library would choose badly."""
        if self.y.limits:
            return list(self.y.limits)
        if any(trace.kind == BARS for trace in self.traces):
            heights = [0.0, *(y for trace in self.traces for y in trace.reach("y"))]
            return [1.08 * min(heights), 1.08 * max(heights)] if any(heights) else None
        return _around_one_value(y for trace in self.traces for y in trace.reach("y"))

    def record(self) -> dict[str, Any]:
        traces = [trace.record(self.y.never_negative) for trace in self.traces]
        return {"y": vars(self.y), "limits": self.limits, "traces": traces}


@dataclass
class Span:
    """A shaded band from `start` to `end` on the x axis, with a `label` for the legend."""

    label: str
    start: float
    end: float
    colour: str = GREY


@dataclass
class Figure:
    """Panels that are stacked, and share the x axis. A figure with no data is false.

    Args:
        name: For its files and its address, after the study's name.
        title: What it shows.
        caption: What a reader needs to read it.
        x: The horizontal axis.
        panels: From the top.
        spans: Bands across all panels.
        warnings: Shown with it, also on paper.
        source: The model and settings that made it, in a line. By default, the study's model.
        made_with: The same, as columns of the CSV.
        stage: If given, the CSV's `stage` names the span that holds each point, or else this.
        heading: A line above it on paper, where it may be seen without its report.
    """

    name: str
    title: str
    caption: str
    x: Axis
    panels: list[Panel]
    spans: list[Span] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    source: str = ""
    made_with: Mapping[str, Any] = field(default_factory=dict)
    stage: str | None = None
    heading: str = ""

    def __post_init__(self) -> None:
        for panel in self.panels:
            panel.traces = [t for t in panel.traces if any(y is not None for y in t.y)]
        self.panels = [panel for panel in self.panels if panel.traces]
        labels = list(dict.fromkeys(trace.label for trace in self.traces if not trace.colour))
        tints = dict(zip(labels, colours(len(labels)), strict=True))
        for trace in self.traces:
            trace.colour = trace.colour or tints[trace.label]

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Figure:
        """From what `dataclasses.asdict` gave."""
        panels = [
            Panel(_built(Axis, panel["y"]), [_built(Trace, trace) for trace in panel["traces"]])
            for panel in stored["panels"]
        ]
        spans = [_built(Span, span) for span in stored["spans"]]
        return _built(
            cls, {**stored, "x": _built(Axis, stored["x"]), "panels": panels, "spans": spans}
        )

    def __bool__(self) -> bool:
        return bool(self.panels)

    @property
    def traces(self) -> list[Trace]:
        return [trace for panel in self.panels for trace in panel.traces]

    @property
    def limits(self) -> list[float] | None:
        """Of the x axis. Counts get an empty place on either side."""
        if self.x.limits:
            return list(self.x.limits)
        places = [x for trace in self.traces for x in trace.reach("x")]
        if self.x.integer and places:
            if self.x.never_negative:
                return [max(-0.6, min(places) - 1.6), max(places) + 1.6]
            if min(places) == max(places):
                return [places[0] - 1, places[0] + 1]
        return _around_one_value([*places, *(x for s in self.spans for x in (s.start, s.end))])

    def legend(self) -> tuple[list[str], str]:
        """Its entries, and a note if there are too many series to name all."""
        labels = list(
            dict.fromkeys([*(x.legend for x in self.traces), *(x.label for x in self.spans)])
        )
        if (stride := math.ceil(len(labels) / MOST_IN_LEGEND)) <= 1:
            return labels, ""
        return labels[::stride], f"One in {stride} of the {len(labels)} series. The CSV names all."

    def record(self) -> dict[str, Any]:
        """For a page. It is worked out once, so the figure must be finished by then."""
        return self._record

    @cached_property
    def _record(self) -> dict[str, Any]:
        legend, legend_note = self.legend()
        return {x.name: getattr(self, x.name) for x in fields(self)} | {
            "legend": legend,
            "legend_note": legend_note,
            "x": vars(self.x),
            "limits": self.limits,
            "panels": [panel.record() for panel in self.panels],
            "spans": [vars(span) for span in self.spans],
        }

    def csv(self) -> str:
        """A row for each point. A series that is in several panels has its values side by side."""
        series: dict[tuple[Any, ...], dict[str, Sequence]] = {}
        contexts: dict[tuple[Any, ...], dict[str, Sequence]] = {}
        for panel in self.panels:
            for trace in panel.traces:
                if trace.kind != LINKS and not trace.guide:
                    identity = (trace.label, *trace.x, *(trace.ids or ()))
                    series.setdefault(identity, {}).update(self._values(panel, trace))
                    contexts.setdefault(identity, {}).update(self._context(panel, trace))
        header = list(dict.fromkeys(name for own in series.values() for name in own))
        last = {"note", *(trace.id_kind for trace in self.traces)}
        header.sort(key=lambda name: name in last)
        header += dict.fromkeys(name for own in contexts.values() for name in own)
        tables = (series[identity] | contexts[identity] for identity in series)
        rows = (
            dict.fromkeys(header) | dict(zip(table, row, strict=True))
            for table in tables
            for row in zip(*table.values(), strict=True)
        )
        return as_csv(header, rows)

    def _values(self, panel: Panel, trace: Trace) -> dict[str, Sequence]:
        columns: dict[str, Sequence | None] = {"series": [trace.label] * len(trace.x)}
        for axis, values, errors, ranges in (
            (self.x, trace.x, trace.x_error, trace.x_range),
            (panel.y, trace.y, trace.y_error, trace.y_range),
        ):
            value_key, error_key = keys(axis.name, axis.unit)
            columns |= {value_key: values, error_key: errors}
            for place, end in enumerate(("low", "high") if ranges else ()):
                key = keys(f"{axis.name}_{end}", axis.unit)[0]
                columns[key] = [ends[place] if ends else None for ends in ranges or ()]
        columns |= {trace.id_kind: trace.ids, "note": trace.notes}
        return {name: column for name, column in columns.items() if column is not None}

    def _context(self, panel: Panel, trace: Trace) -> dict[str, Sequence]:
        """The columns that say how to read the values."""
        columns: dict[str, Sequence] = {}
        if self.stage:
            columns["stage"] = [self._stage_at(x) for x in trace.x]
        for guide in panel.traces:
            if guide.guide_key:
                start, end = min(guide.reach("x")), max(guide.reach("x"))
                level = [guide.y[0] if _within(x, start, end) else None for x in trace.x]
                columns[guide.guide_key] = level
        made_with = self.made_with if trace.made_with is None else trace.made_with
        for name, value in made_with.items():
            columns[name] = value if isinstance(value, list) else [value] * len(trace.x)
        return columns

    def _stage_at(self, x: float | None) -> str | None:
        return next((s.label for s in self.spans if _within(x, s.start, s.end)), self.stage)


def _built(kind: Any, stored: Mapping[str, Any]) -> Any:
    """Another version may have stored other fields."""
    return kind(**{x.name: stored[x.name] for x in fields(kind) if x.name in stored})


def _within(x: float | None, start: float, end: float) -> bool:
    return x is not None and start - _ROUNDING * abs(start) <= x <= end + _ROUNDING * abs(end)


def _around_one_value(values: Iterable[float]) -> list[float] | None:
    """Left to itself, a library would magnify the rounding noise of a constant."""
    known = list(values)
    if not known or max(known) - min(known) > _ROUNDING * abs(known[0]):
        return None
    margin = (abs(known[0]) or 1) / 4
    return [known[0] - margin, known[0] + margin]
