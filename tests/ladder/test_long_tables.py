"""The work on a table grows with its rows, and many rows make no verdict by chance."""

import time

import numpy as np
import pytest

from aimd_flows.studies.ladder.lines.table import lines_in
from aimd_flows.studies.ladder.verdicts.loops import deepest_loop


def isotherm(models, rows, ensemble):
    x, noise = np.linspace(0, 10, rows), np.random.default_rng(rows).normal(size=rows)
    if ensemble == "npt":
        density = 1.5 + 0.03 * x + 0.4 * (x > 5) + 0.005 * noise
        columns = {"pressure_GPa": x, "density_g_cm3": density, "density_error_g_cm3": 0.005}
    else:
        columns = {"pressure_GPa": x + noise, "pressure_error_GPa": 1, "density_g_cm3": 1 + x}
    return models.entries(ensemble, temperature_K=1500, **columns)


@pytest.mark.parametrize("ensemble", ["npt", "nvt"])
def test_a_long_isotherm(models, verdicts, ensemble):
    seconds = []
    for rows in (500, 8000):
        entries, start = isotherm(models, rows, ensemble), time.process_time()
        found = [x["bracket"] for x in verdicts(entries) if x["verdict"] == "first-order"]
        seconds.append(time.process_time() - start)
        expected = [{"pressure_GPa": pytest.approx([5, 5], abs=10 / rows)}]
        assert found == (expected if ensemble == "npt" else [])
    assert seconds[1] < 100 * seconds[0]  # 16 times if linear, and 256 if quadratic


def test_the_deepest_loop_is_that_of_a_search_of_all_pairs(models):
    ((sweep,),) = (line.sweeps for line in lines_in(isotherm(models, 700, "nvt")))
    pressures, deepest = sweep.column("pressure")[0], 0
    for count in (1, 2, 3):
        means = np.convolve(pressures, np.ones(count) / count, "valid")
        falls = np.triu(means[:, None] - means, count)
        deepest = max(deepest, falls.max() / np.sqrt(2 / count))
    assert deepest_loop(sweep).fall.sigmas == pytest.approx(deepest)
