import numpy as np
import pytest

from aimd_flows import Results
from aimd_flows.engines.protocol import Checkpoint, Segment, clock
from aimd_flows.spec.rungs import plan_rungs
from aimd_flows.store.connection import connect
from aimd_flows.store.documents import Store, rung_id
from aimd_flows.store.home import Home
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.studies.ladder.results.analyses import store_first_analysis
from aimd_flows.studies.ladder.results.documents import add_rungs
from aimd_flows.studies.ladder.results.summary import store_summary
from aimd_flows.studies.ladder.runs.start import starting_atoms


@pytest.mark.parametrize(("start", "end", "averaged"), [(1600, 2000, 1.9), (3200, 4400, 1.5)])
def test_averages_are_never_taken_across_a_transition(shared_program, load, start, end, averaged):
    """Real dynamics transforms when it will, so this rung's series is constructed."""
    spec = load(f"name=from{start}", "dynamics.equilibration=0", "dynamics.production=4 ps")
    rung, home, steps = plan_rungs(spec)[0], Home.locate(shared_program.home), np.arange(1, 4001)
    densities = np.interp(steps, [start, end], [1.5, 1.9])
    densities += np.random.default_rng(0).normal(0, 0.02, 4000)
    steady = {"temperature_K": 1500.0, "pressure_GPa": 1.0, "kinetic_energy_eV": 0.6}
    rows = [
        clock(step, 1.0)
        | steady
        | {"density_g_cm3": x, "volume_A3": 200 / x, "potential_energy_eV": -2 * x}
        for step, x in zip(steps.tolist(), densities, strict=True)
    ]
    folder = RungFolder(home.job_path(rung_id(spec.id, rung.key)))
    folder.path.mkdir(parents=True, exist_ok=True)
    folder.commit(Segment(Checkpoint(starting_atoms(spec, rung), 4000), [], rows, []), 1.0)
    store = Store(connect(home).database, home)
    store.add_campaign(spec)
    add_rungs(store, spec, [rung], {rung.key: 1.0})
    store_first_analysis(store, spec, rung, folder)
    store_summary(store, spec, rung, folder, final=True)

    with Results(home.path) as results:
        (row,) = results.rungs(spec.name)
        change = results.analysis(spec.name, rung.key)["transition"]
    assert row["density_g_cm3"] == pytest.approx(averaged, abs=0.002)
    assert "so the averages are of the time" in row["warnings"][0]
    assert change["start_step"] == pytest.approx(start, abs=60)
    if end < 4000:
        assert change["end_step"] == pytest.approx(end, abs=60)
        assert change["before"]["density_g_cm3"] == pytest.approx(1.5, abs=0.002)
    else:
        assert change["end_step"] is None
