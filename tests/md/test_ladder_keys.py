"""A campaign's `dynamics.thermostat` and `dynamics.cell` reach its engine."""

import numpy as np
import pytest
from ase.build import bulk

from aimd_flows.engines.protocol import Checkpoint, Resources
from aimd_flows.engines.registry import engine_class, resolve_block
from aimd_flows.errors import InputError
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.spec.campaign import CampaignSpec, StructureSpec
from aimd_flows.spec.campaign_file import campaign_file
from aimd_flows.spec.resolve import Timescales, resolve_schedule
from aimd_flows.spec.rungs import plan_rungs

ENGINES = {
    "ase": {"name": "ase", "calculator": "ase.calculators.emt.EMT"},
    "lammps": {"name": "lammps", "pair_style": "lj/smooth/linear 5", "pair_coeff": "* * 0.4 2.3"},
}


def conditions_of(**dynamics):
    """Those of the productions of two rungs."""
    ladder = {"temperature": "900 K", "pressure": ["1 GPa", "2 GPa"]}
    tree = {"name": "a", "structure": {"file": "a.xyz"}, "dynamics": dynamics, "ladders": [ladder]}
    structure = StructureSpec.model_construct(density_g_cm3=9.0)
    dynamics, ladders = resolve_schedule(campaign_file(tree), Timescales(2, 20, 400), structure)
    spec = CampaignSpec.model_construct(seed=1, replicas=1, dynamics=dynamics, ladders=ladders)
    return [rung.stages(dynamics)[-1][1] for rung in plan_rungs(spec)]


def test_the_defaults_leave_a_checkpoints_text_as_it_was():
    assert conditions_of()[0].model_dump_json() == (
        '{"ensemble":"npt","temperature_K":900.0,"pressure_GPa":1.0,"timestep_fs":2.0,'
        '"thermostat_time_fs":20.0,"barostat_time_fs":400.0,"frame_interval_steps":1,'
        '"levels_interval_steps":50}'
    )


def test_each_rung_has_its_own_noise_and_langevin_a_gentle_friction():
    first, second = conditions_of(thermostat="Langevin")
    assert first.seed != second.seed and first.thermostat_time_fs == 1000
    with pytest.raises(InputError, match="dynamics.thermostat: 'bussi' is not known"):
        conditions_of(thermostat="bussi")


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize(
    ("thermostat", "cell"), [("csvr", "flexible"), ("langevin", "anisotropic")]
)
def test_a_rung_takes_the_keys_and_resumes_with_its_noise(name, thermostat, cell, tmp_path):
    if name == "lammps":
        pytest.importorskip("lammps", reason="needs the lammps extra")
    atoms = bulk("Cu", cubic=True)
    atoms.rattle(0.05, seed=1)
    draw_velocities(atoms, 900, np.random.default_rng(0))
    settings = resolve_block(ENGINES[name], atoms, tmp_path)
    conditions = conditions_of(thermostat=thermostat, cell=cell)[0]

    def advance(start, steps, conditions=conditions):
        engine = engine_class(name)(settings, Resources(1, 1.0))
        return engine.advance(start, conditions, steps, tmp_path, lambda row: None, lambda: False)

    unbroken = advance(Checkpoint(atoms), 20)
    resumed = advance(advance(Checkpoint(atoms), 10).checkpoint, 10)
    assert resumed.series[-1] == pytest.approx(unbroken.series[-1], rel=1e-9)
    reseeded = advance(Checkpoint(atoms), 20, conditions.model_copy(update={"seed": 1}))
    assert abs(reseeded.series[-1]["temperature_K"] - unbroken.series[-1]["temperature_K"]) > 1
    end = unbroken.checkpoint.atoms.cell
    assert np.ptp(end.lengths()) > 1e-5
    assert np.allclose(end.angles(), 90, rtol=0, atol=1e-9) == (cell == "anisotropic")
