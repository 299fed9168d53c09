"""What a figure is made of, and its numbers as a table."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from aimd_flows.analysis.report import keys
from aimd_flows.views.figures.style import BLUE, GREY
from aimd_flows.views.formats import as_csv

Column = Sequence[float | None]
Ranges = Sequence[tuple[float, float] | None]
# A curve's errors are a band, and those of points are bars. Links are (from, to, None) repeated.
CURVE, POINTS, BARS, LINKS = "curve", "points", "bars", "links"
_ROUNDING = 1e-9  # values closer than this share of their size are one value


@dataclass(frozen=True)
class Axis:
    name: str
    unit: str  # as in a key
    label: str
    never_negative: bool = False  # so errors are not drawn below zero


@dataclass
class Trace:
    label: str
    x: Column
    y: Column
    y_error: Column | None = None
    x_error: Column | None = None
    kind: str = CURVE
    colour: str = BLUE
    dash: str | None = "solid"  # None leaves points unjoined
    marker: str = "circle"
    hollow: Sequence[bool] | None = None
    rungs: Sequence[str | None] | None = None  # the id behind each point
    notes: Sequence[str] | None = None
    # A bar from low to high, as for a bracket. It is drawn in place of the error.
    x_range: Ranges | None = None
    y_range: Ranges | None = None
    # A line for the eye is no data, and has no rows in the CSV. A level one may name a column.
    guide: bool = False
    guide_key: str | None = None
    detail: str = ""  # the settings in which it differs from the others, for the legend
    # Columns for the CSV, in place of the figure's: one value for all points, or a list.
    made_with: Mapping[str, Any] | None = None

    @property
    def legend(self) -> str:
        return f"{self.label} · {self.detail}" if self.detail else self.label

    def record(self, never_negative: bool) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "made_with"}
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
    y: Axis
    traces: list[Trace]

    @property
    def limits(self) -> list[float] | None:
        """Of the y axis, where a plotting library would choose badly."""
        if self.y.name == "p4_fraction":
            return [-0.08, 1.08]
        if any(trace.kind == BARS for trace in self.traces):
            return [0.0, 1.08 * max(y for trace in self.traces for y in trace.reach("y"))]
        return _around_one_value(y for trace in self.traces for y in trace.reach("y"))

    def record(self) -> dict[str, Any]:
        traces = [trace.record(self.y.never_negative) for trace in self.traces]
        return {"y": vars(self.y), "limits": self.limits, "traces": traces}


@dataclass
class Span:
    """A stretch of the x axis."""

    label: str
    start: float
    end: float
    colour: str = GREY


@dataclass
class Figure:
    """Panels are stacked, and share the x axis."""

    name: str
    title: str
    caption: str
    x: Axis
    panels: list[Panel]
    spans: list[Span] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    source: str = ""  # the model and settings that made it, in a line
    made_with: Mapping[str, Any] = field(default_factory=dict)  # the same, as columns of the CSV
    # If given, the CSV's `stage` column names the span that holds each point, or else this.
    stage: str | None = None

    def __post_init__(self) -> None:
        for panel in self.panels:
            panel.traces = [t for t in panel.traces if any(y is not None for y in t.y)]
        self.panels = [panel for panel in self.panels if panel.traces]

    def __bool__(self) -> bool:
        return bool(self.panels)

    @property
    def traces(self) -> list[Trace]:
        return [trace for panel in self.panels for trace in panel.traces]

    @property
    def limits(self) -> list[float] | None:
        """Of the x axis. Counts get an empty place on either side."""
        places = [x for trace in self.traces for x in trace.reach("x")]
        if self.x.name == "neighbours":
            return [max(-0.6, min(places) - 1.6), max(places) + 1.6]
        if not self.x.unit and min(places) == max(places):
            return [places[0] - 1, places[0] + 1]
        return _around_one_value([*places, *(x for s in self.spans for x in (s.start, s.end))])

    def record(self) -> dict[str, Any]:
        return vars(self) | {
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
                    identity = (trace.label, *trace.x, *(trace.rungs or ()))
                    series.setdefault(identity, {}).update(self._values(panel, trace))
                    contexts.setdefault(identity, {}).update(self._context(panel, trace))
        header = list(dict.fromkeys(name for own in series.values() for name in own))
        header.sort(key=lambda name: name in ("rung", "note"))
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
        columns |= {"rung": trace.rungs, "note": trace.notes}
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


def _within(x: float | None, start: float, end: float) -> bool:
    return x is not None and start - _ROUNDING * abs(start) <= x <= end + _ROUNDING * abs(end)


def _around_one_value(values: Iterable[float]) -> list[float] | None:
    """Left to itself, a library would magnify the rounding noise of a constant."""
    known = list(values)
    if not known or max(known) - min(known) > _ROUNDING * abs(known[0]):
        return None
    margin = (abs(known[0]) or 1) / 4
    return [known[0] - margin, known[0] + margin]


AXES = {
    axis.name: axis
    for axis in (
        Axis("time", "ps", "Time (ps)"),
        Axis("temperature", "K", "Temperature (K)"),
        Axis("pressure", "GPa", "Pressure (GPa)"),
        Axis("density", "g_cm3", "Density (g/cm³)"),
        Axis("gap", "eV", "Gap (eV)", never_negative=True),
        Axis("p4_fraction", "", "P₄ fraction", never_negative=True),
        Axis("coordination", "", "Coordination", never_negative=True),
    )
}
