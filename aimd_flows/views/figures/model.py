"""What a figure is made of, and its numbers as a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from aimd_flows.analysis.report import keys
from aimd_flows.views.figures.style import BLUE, GREY
from aimd_flows.views.formats import as_csv

Column = Sequence[float | None]
# A curve's errors are a band, and those of points are bars. Links are (from, to, None) repeated.
CURVE, POINTS, BARS, LINKS = "curve", "points", "bars", "links"


@dataclass(frozen=True)
class Axis:
    name: str
    unit: str  # as in a key
    label: str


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


@dataclass
class Panel:
    y: Axis
    traces: list[Trace]

    @property
    def limits(self) -> list[float] | None:
        """For a fraction, and for a single value, around which a library would magnify nothing."""
        if self.y.name == "p4_fraction":
            return [-0.08, 1.08]
        values = {y for trace in self.traces for y in trace.y if y is not None}
        if len(values) > 1 or any(any(trace.y_error or ()) for trace in self.traces):
            return None
        value = values.pop()
        return [value + side * (abs(value) or 1) / 4 for side in (-1, 1)]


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

    def __post_init__(self) -> None:
        for panel in self.panels:
            panel.traces = [t for t in panel.traces if any(y is not None for y in t.y)]
        self.panels = [panel for panel in self.panels if panel.traces]

    def __bool__(self) -> bool:
        return bool(self.panels)

    def record(self) -> dict[str, Any]:
        panels = [
            {"y": vars(p.y), "limits": p.limits, "traces": [vars(t) for t in p.traces]}
            for p in self.panels
        ]
        return vars(self) | {"x": vars(self.x), "panels": panels, "spans": [*map(vars, self.spans)]}

    def csv(self) -> str:
        """A row for each point. A series that is in several panels has its values side by side."""
        series: dict[tuple[Any, ...], dict[str, Any]] = {}
        x_keys = keys(self.x.name, self.x.unit)
        for panel in self.panels:
            for trace in (trace for trace in panel.traces if trace.kind != LINKS):
                names = ("series", *x_keys, *keys(panel.y.name, panel.y.unit), "rung", "note")
                given = [trace.label] * len(trace.x), trace.x, trace.x_error, trace.y, trace.y_error
                columns = zip(names, (*given, trace.rungs, trace.notes), strict=True)
                own = series.setdefault((trace.label, *trace.x, *(trace.rungs or ())), {})
                own.update((name, column) for name, column in columns if column is not None)
        header = list(dict.fromkeys(name for own in series.values() for name in own))
        header.sort(key=lambda name: name in ("rung", "note"))
        rows = (
            dict.fromkeys(header) | dict(zip(own, row, strict=True))
            for own in series.values()
            for row in zip(*own.values(), strict=True)
        )
        return as_csv(header, rows)


AXES = {
    axis.name: axis
    for axis in (
        Axis("time", "ps", "Time (ps)"),
        Axis("temperature", "K", "Temperature (K)"),
        Axis("pressure", "GPa", "Pressure (GPa)"),
        Axis("density", "g_cm3", "Density (g/cm³)"),
        Axis("gap", "eV", "Gap (eV)"),
        Axis("p4_fraction", "", "P₄ fraction"),
        Axis("coordination", "", "Coordination"),
    )
}
