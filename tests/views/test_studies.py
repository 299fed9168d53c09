"""A study's values, tables and figures, laid out from their keys and stored form alone."""

import csv
import io
import json
from dataclasses import asdict

import numpy as np
import pytest

from aimd_flows.store.progress import Standing
from aimd_flows.views.figures.drawing import rendered
from aimd_flows.views.figures.model import BARS, MOST_IN_LEGEND, Axis, Figure, Panel, Trace
from aimd_flows.views.quantities import flat_rows, layout
from aimd_flows.views.table import Table
from aimd_flows.views.terminal import campaigns_table, progress_lines


@pytest.mark.parametrize(
    ("values", "line"),
    [
        ({"energy_eV_per_atom": -3.5}, ("energy", "-3.5 eV/atom")),
        ({"energy_J_m2": 1.234, "energy_error_J_m2": 0.05}, ("energy", "1.234 ± 0.050 J/m²")),
        (
            {"rate_per_m3_s": 2.5e30, "rate_error_per_m3_s": 4e29},
            ("rate", "(2.50 ± 0.40)e30 1/(m³ s)"),
        ),
        ({"cell_A": [3.0, 4.0], "cell_error_A": [0.1, None]}, ("cell", "3.00 ± 0.10, 4 ± ? Å")),
        ({"critical_size": 120}, ("critical size", "120")),
        ({"force_error_eV_per_A": 0.2}, ("force error", "0.2 eV/Å")),
        ({"viscosity_mPa_s": 2.0}, ("viscosity", "2 mPa s")),
        ({"points": [{"stable": False}]}, ("stable", "no")),
        ({"critical_point": {"temperature_K": 900}}, ("critical point: temperature", "900 K")),
    ],
)
def test_a_value_is_read_from_its_key(values, line):
    assert layout(values).lines == [line]


def test_points_and_matrices_keep_each_error_with_its_value():
    first = {"pressure_GPa": 0, "c_GPa": [[170.123, 5]], "c_error_GPa": [[0.25, 0]]}
    values = {"points": [first, {"pressure_GPa": 10}]}
    (points,), (matrix,) = layout(values).tables, layout(values).matrices
    assert (points.columns, points.rows) == (["#", "pressure (GPa)"], [["1", "0"], ["2", "10"]])
    assert matrix.rows == [["1", "170.12 ± 0.25", "5"]]
    in_full = {"quantity": "points.1.c.1.1", "value": 170.123, "error": 0.25, "unit": "GPa"}
    assert in_full in flat_rows(values)


def test_a_figure_of_arrays_comes_back_from_its_stored_form():
    traces = [Trace(x, np.arange(2), np.array([-1.0, np.nan]), kind=BARS) for x in "ab"]
    made = Figure("f", "F", "", Axis("strain"), [Panel(Axis("bulk_modulus", "GPa"), traces)])
    figure = Figure.from_stored(json.loads(json.dumps(asdict(made), allow_nan=False)))
    assert figure == made and traces[0].colour != traces[1].colour
    assert figure.panels[0].y.label == "Bulk modulus (GPa)" and figure.panels[0].limits[0] < -1
    first = next(csv.DictReader(io.StringIO(figure.csv())))
    assert first == {"series": "a", "strain": "0", "bulk_modulus_GPa": "-1.0"}


def test_an_author_s_mistake_is_raised_where_it_is_made():
    for mistake in ({"y_error": [1, 2]}, {"marker": "o"}, {"colour": "red"}):
        with pytest.raises(ValueError, match="the trace 'a'|The trace 'a'"):
            Trace("a", [1], [1], **mistake)
    with pytest.raises(ValueError, match="1 cells, for 2 columns"):
        Table("t", ["a", "b"], [[1]])


def test_many_series_have_a_legend():
    def figure(count):
        traces = [Trace(f"{n} K", [0, 1], [n, n]) for n in range(count)]
        return Figure("f", "F", "", Axis("x"), [Panel(Axis("y"), traces)])

    assert b"<!-- 24 K -->" in rendered(figure(25), ["svg"])["svg"]
    named, note = figure(200).legend()
    assert 24 < len(named) <= MOST_IN_LEGEND and "200 series" in note


@pytest.mark.parametrize(
    ("study", "state"), [("waiting", "waiting"), ("failed", "failed"), ("completed", "completed")]
)
def test_a_campaign_whose_jobs_are_done_stands_as_its_studies_do(study, state):
    spec = {"engine": {"name": "lammps"}, "replicas": 1, "ladders": []}
    spec["studies"] = [{"engine": None, "source": None}]
    job = {"_id": "c/studies/s/j", "campaign_id": "c", "plan": {"parent": None}, "live": None}
    job |= {"state": "completed", "steps": 2, "planned_steps": 2, "estimated_seconds_per_step": 0}
    record = Standing({"name": "c", "spec": spec}, [], 0, [job], [{"state": study}]).record
    assert (record["state"], record["rungs"], record["jobs_completed"]) == (state, 0, 1)
    assert "rung" not in campaigns_table([record]) and "1/1 jobs" in progress_lines([job])[0]
