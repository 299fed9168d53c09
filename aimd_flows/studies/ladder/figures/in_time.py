"""One rung against time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ase.units import kB

from aimd_flows.store.documents import Document
from aimd_flows.studies.ladder.figures.axes import AXES, COMPOUND_COORDINATION
from aimd_flows.studies.ladder.lines.states import key_of
from aimd_flows.studies.ladder.pages.sources import ALL_ELEMENTS, DYNAMICS, STRUCTURE, Row, Sources
from aimd_flows.views.figures.model import POINTS, Axis, Figure, Panel, Span, Trace
from aimd_flows.views.figures.style import BLACK, ORANGE, VERMILION

_CONSERVED = Axis("conserved_energy_change", "meV_per_atom", "ΔE conserved (meV/atom)")
_VOLUME = Axis("volume", "A3_per_atom", "Volume (Å³/atom)")
_FEWEST_FOR_A_CURVE = 20


@dataclass
class History:
    rung: Document
    row: Row
    series: Mapping[str, list]  # as stored: thinned, and up to a checkpoint
    analysed: Mapping[str, Mapping[str, list]]
    timestep_fs: float

    def figures(self) -> Iterator[Figure]:
        yield self.thermodynamics()
        yield self.gap()
        yield self.structure()

    def thermodynamics(self) -> Figure:
        panels = [self._held("temperature"), self._held("pressure")]
        if self._fixed_density is None:
            panels.append(self._held("density"))
        energies = self.series.get("conserved_energy_eV", [])
        if (zero := next((x for x in energies if x is not None), None)) is not None:
            scale = 1000 / self.rung["atoms"]
            panels.append(Panel(_CONSERVED, self._traces("conserved_energy_eV", scale, zero)))
        caption = "Instantaneous values, at up to 1000 of the steps."
        if "pulay_GPa" in self.series:
            caption += " The pressure here has no Pulay correction."
        if self._fixed_density is None:
            return self._figure("thermodynamics", "Thermodynamics", caption, panels)
        caption += f" The density is fixed at {self._fixed_density:.4g} g/cm³."
        figure = self._figure("thermodynamics", "Thermodynamics", caption, panels)
        figure.made_with = {"density_g_cm3": self._fixed_density, **figure.made_with}
        return figure

    def gap(self) -> Figure:
        traces = self._traces("gap_eV")
        settings: tuple[str, ...] = DYNAMICS
        if not traces[0].y and "time_ps" in (sampled := self.analysed.get("gap", {})):
            traces = [_sampled("evaluated frames", sampled["time_ps"], sampled["gap_eV"])]
            settings = (*DYNAMICS, "levels_model")
        panels = []
        if any(trace.y for trace in traces):
            kT = self._level("kT", "kT_eV", kB * self.rung["plan"]["point"]["temperature_K"])
            volume = self._traces("volume_A3", 1 / self.rung["atoms"])
            panels = [Panel(AXES["gap"], [*traces, kT])]
            if self._fixed_density is None:
                panels.append(Panel(_VOLUME, volume))
        caption = "The Kohn-Sham HOMO-LUMO gap, with kT for scale."
        if self._fixed_density is None:
            return self._figure("gap", "Gap and volume", caption, panels, settings)
        figure = self._figure("gap", "Gap", caption, panels, settings)
        volume_A3 = self.series["volume_A3"][0] / self.rung["atoms"]
        figure.made_with = {"volume_A3_per_atom": volume_A3, **figure.made_with}
        return figure

    def structure(self) -> Figure:
        columns = self.analysed.get("structure_series", {})
        compound = len(self.row["elements"]) > 1
        axes = AXES | {"coordination": COMPOUND_COORDINATION} if compound else AXES
        panels = [
            Panel(axes[name], [_sampled("frames", columns["time_ps"], columns[name])])
            for name in ("p4_fraction", "coordination")
            if name in columns and "time_ps" in columns
        ]
        caption = "Of each production frame."
        if compound:
            caption += f" {ALL_ELEMENTS}"
        figure = self._figure("structure", "Structure", caption, panels, STRUCTURE)
        figure.spans = list(self._transition())
        return figure

    def _figure(
        self,
        name: str,
        title: str,
        caption: str,
        panels: list[Panel],
        settings: tuple[str, ...] = DYNAMICS,
    ) -> Figure:
        spans = list(self._transition())
        if discarded_ps := min(self._discarded_ps, self._end_ps):
            spans.insert(0, Span("equilibration", 0, discarded_ps))
        figure = Figure(name, title, caption, AXES["time"], panels, spans, stage="production")
        return Sources([self.row]).stamp(figure, settings)

    def _held(self, name: str) -> Panel:
        traces, plan = self._traces(key_of(name)), self.rung["plan"]
        target = plan["point"][key_of(name)]
        thermostat = name != "temperature" or plan["ensemble"] in ("nvt", "npt")
        if target is not None and thermostat and name != "density" and any(t.y for t in traces):
            traces.append(self._level("target", f"target_{key_of(name)}", target))
        return Panel(AXES[name], traces)

    def _traces(self, key: str, scale: float = 1.0, zero: float = 0.0) -> list[Trace]:
        """What is saved, and the step that a running rung has reached since."""
        pairs = zip(self.series.get("time_fs", ()), self.series.get(key, ()), strict=False)
        known = [
            (time / 1000, (value - zero) * scale) for time, value in pairs if value is not None
        ]
        traces = [_sampled("saved steps", [x for x, _ in known], [y for _, y in known])]
        if key in self._live:
            now = [self._end_ps], [(self._live[key] - zero) * scale]
            traces.append(Trace("latest step", *now, kind=POINTS, colour=VERMILION, dash=None))
        return traces

    def _level(self, label: str, key: str, value: float) -> Trace:
        """It starts after any melt, which has a temperature of its own and a fixed volume."""
        start = self.rung["plan"]["melt_steps"] * self.timestep_fs / 1000
        y = [value, value] if start < self._end_ps else []
        x = [start, self._end_ps]
        return Trace(label, x, y, colour=BLACK, dash="dash", guide=True, guide_key=key)

    def _transition(self) -> Iterator[Span]:
        if change := (self.rung["analysis"] or {}).get("transition"):
            start, end = change["start_ps"] or self._discarded_ps, change["end_ps"] or self._end_ps
            yield Span("transition", start, end, ORANGE)

    @cached_property
    def _fixed_density(self) -> float | None:
        """In g/cm3, if the volume has been the same at every saved step."""
        if (
            self.rung["plan"]["ensemble"] == "npt"
            or len(set(self.series.get("volume_A3", ()))) != 1
        ):
            return None
        return self.series["density_g_cm3"][0]

    @cached_property
    def _live(self) -> Mapping[str, Any]:
        return (self.rung["state"] == "running" and self.rung["live"]) or {}

    @property
    def _discarded_ps(self) -> float:
        plan = self.rung["plan"]
        return (plan["melt_steps"] + plan["equilibration_steps"]) * self.timestep_fs / 1000

    @property
    def _end_ps(self) -> float:
        last = max(self._live.get("step", 0), *self.series.get("step", [0])[-1:])
        return last * self.timestep_fs / 1000


def _sampled(label: str, times_ps: list, values: list) -> Trace:
    trace = Trace(label, times_ps, values)
    if len(values) < _FEWEST_FOR_A_CURVE:
        trace.kind, trace.marker = POINTS, "dot"
    return trace
